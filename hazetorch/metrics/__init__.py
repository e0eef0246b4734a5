"""Image quality, one value per image of a `(..., C, H, W)` batch."""

from .blind import Visibility, contrast, entropy, visibility
from .haziness import haze
from .reference import ciede2000, psnr, ssim
from .removal import HazeRemoval, haze_removal

__all__ = [
    "HazeRemoval",
    "Visibility",
    "ciede2000",
    "contrast",
    "entropy",
    "haze",
    "haze_removal",
    "psnr",
    "ssim",
    "visibility",
]
