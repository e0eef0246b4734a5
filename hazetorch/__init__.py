"""Single-image haze removal as batched, differentiable PyTorch operations.

Names are imported on first use, so a process that only decodes files never waits for torch.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from .moved import install_aliases

if TYPE_CHECKING:
    from . import functional
    from .api import VideoDehazer, dehaze
    from .export import export_onnx
    from .functional.matting import ConvergenceWarning
    from .kernels import fused
    from .layer.base import Dehazer
    from .layer.haze import Haze, Scene
    from .layer.normalized import Normalized
    from .layer.options import Option
    from .layer.refiners import GuidedFilter, SoftMatting
    from .methods import (
        Adaptive,
        BrightnessMap,
        ColorAttenuation,
        DarkChannel,
        Visibility,
        WhiteBalance,
        register_method,
    )
    from .models import load, save

__version__ = "0.5.0"
__all__ = [
    "Adaptive",
    "BrightnessMap",
    "ColorAttenuation",
    "ConvergenceWarning",
    "DarkChannel",
    "Dehazer",
    "GuidedFilter",
    "Haze",
    "Normalized",
    "Option",
    "Scene",
    "SoftMatting",
    "VideoDehazer",
    "Visibility",
    "WhiteBalance",
    "dehaze",
    "export_onnx",
    "functional",
    "fused",
    "load",
    "register_method",
    "save",
]
_MODULES = {
    ".api": ("VideoDehazer", "dehaze"),
    ".export": ("export_onnx",),
    ".functional.matting": ("ConvergenceWarning",),
    ".models": ("load", "save"),
    ".kernels": ("fused",),
    ".layer.base": ("Dehazer",),
    ".layer.haze": ("Haze", "Scene"),
    ".layer.normalized": ("Normalized",),
    ".layer.options": ("Option",),
    ".layer.refiners": ("GuidedFilter", "SoftMatting"),
    ".methods": (
        "Adaptive",
        "BrightnessMap",
        "ColorAttenuation",
        "DarkChannel",
        "Visibility",
        "WhiteBalance",
        "register_method",
    ),
}

install_aliases()


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(import_module(module, __name__), name)
            return globals()[name]
    if name.isidentifier() and not name.startswith("_") and find_spec(f".{name}", __name__):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
