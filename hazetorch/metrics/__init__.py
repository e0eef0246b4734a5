"""Image quality, one value per image of a `(..., C, H, W)` batch."""

from .blind import Visibility, contrast, entropy, visibility
from .haziness import haze
from .reference import ciede2000, psnr, ssim

__all__ = ["Visibility", "ciede2000", "contrast", "entropy", "haze", "psnr", "ssim", "visibility"]
