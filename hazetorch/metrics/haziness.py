"""How hazy a picture is.

A veil brings the darkest colour of each patch up toward the brightest. But plain walls and snow look
the same. So the default network says whether there is haze, and the patches say how much.
"""

from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract.checks import check_image
from ..contract.layout import flat, planar
from ..contract.masks import Mask, blank, image_mean, mask_for
from ..contract.precision import full_precision, widened
from ..contract.steady import unchanged
from ..functional.coarse import cell_ranges
from ..methods.adaptive.network import HazeNet
from ..methods.adaptive.parts import Sight

_PATCH = 8  # pixels of the thumbnail
_SURE = 0.25  # the mean veil from which the network leaves no doubt


@cache
def _network(device: torch.device) -> HazeNet:
    with torch.inference_mode(False):  # it outlives the call
        return HazeNet.shipped().requires_grad_(False).to(device)


def haze_in_sight(sight: Sight) -> Tensor:
    """`haze` of a flat batch, from what the shipped network saw in it."""
    small, cover, reading = sight
    removed = image_mean(1 - reading.transmission.clamp(max=1), reading.scene)
    _, lows, highs = cell_ranges(small, _PATCH).chunk(3, 1)
    scene = None if cover is None else F.avg_pool2d(cover, _PATCH) > 0.5
    flatness = image_mean(lows.amin(1, keepdim=True) / (highs.amax(1, keepdim=True) + 0.01), scene)
    return (flatness * (removed / _SURE).clamp(max=1)).flatten()


def haze_in_thumbnail(means: Tensor, channels: int) -> Tensor:
    """`haze` from the `cell_means` of pictures that have so many channels."""
    sight = _network(means.device).view(flat(means), channels, unchanged)
    return haze_in_sight(sight).reshape(means.shape[:-3])


@torch.no_grad()
def haze(image: Tensor, *, mask: Mask = None) -> Tensor:
    """From 0 for clear air to 1 for fog that hides everything."""
    check_image(image)
    mask = mask_for(image, mask)
    with full_precision(image):
        _, means = _network(image.device).glance(planar(widened(blank(image, mask))), mask)
        return haze_in_thumbnail(means, image.shape[-3])
