"""The built-in methods, the registry of user methods, and building a method by name."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from ..defaults import DEFAULT_METHOD, check_method
from ..layer.base import Dehazer
from ..layer.normalized import Normalized
from ..layer.refiners import REFINERS
from .adaptive import Adaptive
from .brightness_map import BrightnessMap
from .color_attenuation import ColorAttenuation
from .dark_channel import DarkChannel
from .known_depth import KnownDepth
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
REGISTERED: dict[str, type[Dehazer]] = {}
Method = TypeVar("Method", bound=type[Dehazer])


def register_method(name: str) -> Callable[[Method], Method]:
    """Register a subclass of `Dehazer` under a name, so that it can be saved, loaded and built by name.

    A model file stores the name, the constructor arguments and the `state_dict`. The class must keep each
    argument as an attribute of the same name, and be registered before `load` is called.

    Args:
        name: A name that no other class has.

    Returns:
        A class decorator.

    Example:
        >>> @hazetorch.register_method("uniform")
        ... class Uniform(hazetorch.Dehazer):
        ...     def estimate(self, image, *, mask=None):
        ...         return hazetorch.Haze(torch.full_like(image[..., :1, :, :], 0.5), airlight=0.8)
        >>> hazetorch.dehaze(torch.full((3, 4, 4), 0.65), "uniform").mean()
        tensor(0.5000)
    """
    if not isinstance(name, str):
        raise TypeError('register_method takes a name, as in @register_method("my_method")')

    def register(kind: Method) -> Method:
        if not (isinstance(kind, type) and issubclass(kind, Dehazer)):
            raise TypeError(f"only a subclass of hazetorch.Dehazer can be registered, not {kind!r}")
        known = {**METHODS, **REFINERS, **REGISTERED}.get(name)
        # A notebook cell that runs again defines the same class again.
        if known and (known.__module__, known.__qualname__) != (kind.__module__, kind.__qualname__):
            raise ValueError(f"the name {name!r} is taken by {known.__module__}.{known.__qualname__}")
        REGISTERED[name] = kind
        return kind

    return register


def build_for_depth(method: str | Dehazer, /, **options: Any) -> Dehazer:
    """The layer that restores from measured depth, in place of the default."""
    if method != DEFAULT_METHOD:
        raise TypeError("depth takes the place of a method; give only one of them")
    known = inspect.signature(KnownDepth).parameters
    if unknown := sorted(options.keys() - known.keys()):
        raise TypeError(f"with depth there is no option {unknown[0]!r}; there are {', '.join(known)}")
    return KnownDepth(**options)


def build(method: str | Dehazer, /, **options: Any) -> Dehazer:
    """The layer for a method's name and options. A layer passes through."""
    if isinstance(method, Dehazer):
        if options:
            raise TypeError(
                f"{', '.join(options)} cannot be combined with a ready layer; set it on the layer"
            )
        return method
    if isinstance(method, Normalized):
        raise TypeError("a Normalized layer takes normalised tensors: call it directly, or pass its .layer")
    if isinstance(method, str) and method in REGISTERED:
        return REGISTERED[method](**options)
    check_method(method, tuple(REGISTERED))
    known = {name: inspect.signature(kind).parameters for name, kind in METHODS.items()}
    for option in options.keys() - known[method].keys():
        owners = [name for name in known if option in known[name]]
        remedy = f"it has {', '.join(known[method])}"
        if owners:
            remedy = f"it belongs to method {' or '.join(owners)}"
        raise TypeError(f"method {method} has no option {option!r}; {remedy}")
    return METHODS[method](**options)
