"""The stages of every method, as batched, differentiable functions of `(..., C, H, W)` tensors."""

from .airlight import estimate_airlight
from .attenuation import attenuation_depth
from .balance import enhance_transmission, split_light, top_airlight, white_balance
from .box import box_mean
from .brightness import brightness_map, fuse_transmission, multiscale_guided_filter, unsharp_mask
from .color import luma
from .guided import guided_filter
from .histogram import first_trough
from .matting import matting_energy, soft_matting
from .priors import bright_channel, dark_channel, estimate_transmission
from .scattering import add_haze, depth_from_transmission, recover_radiance, transmission_from_depth
from .visibility import Attenuation, estimate_attenuation
from .windows import max_pool, min_pool

__all__ = [
    "Attenuation",
    "add_haze",
    "attenuation_depth",
    "box_mean",
    "bright_channel",
    "brightness_map",
    "dark_channel",
    "depth_from_transmission",
    "enhance_transmission",
    "estimate_airlight",
    "estimate_attenuation",
    "estimate_transmission",
    "first_trough",
    "fuse_transmission",
    "guided_filter",
    "luma",
    "matting_energy",
    "max_pool",
    "min_pool",
    "multiscale_guided_filter",
    "recover_radiance",
    "soft_matting",
    "split_light",
    "top_airlight",
    "transmission_from_depth",
    "unsharp_mask",
    "white_balance",
]
