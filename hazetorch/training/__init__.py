"""Making hazy training data, and training the methods."""

from .descent import fit_pairs
from .losses import dark_channel_loss, matting_loss
from .synthesis import Synthetic, synthesize

__all__ = ["Synthetic", "dark_channel_loss", "fit_pairs", "matting_loss", "synthesize"]
