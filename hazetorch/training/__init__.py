"""Making hazy training data, and training the methods."""

from .descent import fit_pairs
from .losses import dark_channel_loss, matting_loss
from .synthesis import Synthetic, synthesize
from .unsupervised import HazyFit, fit_hazy
from .veil import veil_loss

__all__ = [
    "HazyFit",
    "Synthetic",
    "dark_channel_loss",
    "fit_hazy",
    "fit_pairs",
    "matting_loss",
    "synthesize",
    "veil_loss",
]
