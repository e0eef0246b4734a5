"""How hazy an image is."""

from functools import cache

import torch
from torch import Tensor

from ..contract.checks import check_image
from ..contract.layout import flatten_batch, planar
from ..contract.masks import Mask, fill_masked, mask_for
from ..contract.precision import full_precision, upcast
from ..contract.smoothing import NO_SMOOTHING
from ..functional.thumbnail import haze_score, rgb_thumbnail
from ..networks.base import Network
from ..networks.hazenet import Gate, gated
from ..networks.pretrained import load_network


@cache
def _network(device: torch.device) -> Network:
    with torch.inference_mode(False):  # the cached network outlives this call
        return load_network().requires_grad_(False).to(device)


@torch.no_grad()
def haze(image: Tensor, *, mask: Mask = None) -> Tensor:
    """A no-reference score of haze, for sorting and filtering images. It is not a physical quantity.

    On a grid of 16×16 patches it is `mean(darkest / brightest) · min(mean(1 − t) / 0.25, 1)`, where t is the
    transmission that the default pretrained network predicts.

    Args:
        image: `(..., C, H, W)`, uint8 or floats in [0, 1].
        mask: Bool `(..., 1, H, W)`. Only pixels where it is true count.

    Returns:
        One value per image, from 0 for clear air to 1 for fog that hides everything.

    Example:
        >>> clear = torch.rand(3, 256, 256)
        >>> bool(metrics.haze(HF.add_haze(clear, 0.3, 0.9)) > 0.5)
        True
    """
    check_image(image)
    mask = mask_for(image, mask)
    net = _network(image.device)
    with full_precision(image):
        means, _ = net.thumbnail(planar(upcast(fill_masked(image, mask))), mask)
        small, valid_fraction = rgb_thumbnail(flatten_batch(means))
        prediction = net(small, valid_fraction, NO_SMOOTHING)
        assert prediction.logit is not None
        prediction = gated(prediction, Gate()(prediction.logit, NO_SMOOTHING))
        score = haze_score(small, valid_fraction, prediction.transmission, prediction.valid)
    return score.reshape(image.shape[:-3])
