"""The methods, and building one by name."""

import inspect
from typing import Any

from ..defaults import check_method
from ..layer.base import Dehazer
from .adaptive import Adaptive
from .brightness_map import BrightnessMap
from .color_attenuation import ColorAttenuation
from .dark_channel import DarkChannel
from .visibility import Visibility
from .white_balance import WhiteBalance

METHODS: dict[str, type[Dehazer]] = {
    "adaptive": Adaptive,
    "visibility": Visibility,
    "dark_channel": DarkChannel,
    "color_attenuation": ColorAttenuation,
    "brightness_map": BrightnessMap,
    "white_balance": WhiteBalance,
}


def build(method: str | Dehazer, /, **options: Any) -> Dehazer:
    """The layer for a method's name and options. A layer passes through."""
    if isinstance(method, Dehazer):
        if options:
            raise TypeError(
                f"{', '.join(options)} cannot be combined with a ready layer; set it on the layer"
            )
        return method
    check_method(method)
    known = {name: inspect.signature(kind).parameters for name, kind in METHODS.items()}
    for option in options.keys() - known[method].keys():
        owners = [name for name in known if option in known[name]]
        remedy = f"it has {', '.join(known[method])}"
        if owners:
            remedy = f"it belongs to method {' or '.join(owners)}"
        raise TypeError(f"method {method} has no option {option!r}; {remedy}")
    return METHODS[method](**options)
