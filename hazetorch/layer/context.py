"""What one call of a layer is given besides its image."""

import threading
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor, nn

from ..contract.smoothing import NO_SMOOTHING, Smoother

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Context:
    """Built-in code passes it as an argument.

    Hooks and the methods of a user's subclass have no such argument. `run` holds the context while they
    execute, and any layer that they call takes it from `current`.
    """

    smoother: Smoother = NO_SMOOTHING
    panorama: bool = False  # whether the left and right edges of the image meet
    score: bool = False  # whether a coarse estimate is to hold the score of `metrics.haze`
    is_measured: bool = False  # whether the image is measured data, whose light is left as it is by default
    depth: Tensor | None = None  # from a sensor, for the method that restores from it
    layer: nn.Module | None = None  # the above are for this layer and its submodules
    estimates: list[Any] | None = None  # receives each outermost estimate, with the shape of its image
    options: tuple[tuple[object, str, Any], ...] = ()  # each is a module, a name, and its value in this call

    def options_for(self, module: object) -> dict[str, Any]:
        return {name: value for owner, name, value in self.options if owner is module}

    def option(self, module: object, name: str) -> Any:
        """The value that this call was given, or else the module's own."""
        given = self.options_for(module) if self.options else {}
        return given[name] if name in given else getattr(module, name)

    def run(self, function: Callable[..., T], /, *args: Any, **keywords: Any) -> T:
        if self is current():
            return function(*args, **keywords)
        token = _held.set(self)
        was_running = _thread.is_running
        _thread.is_running = True
        try:
            return function(*args, **keywords)
        finally:
            _thread.is_running = was_running
            _held.reset(token)


class _Thread(threading.local):
    """`torch.compile` can read this flag within a graph, but not a context variable."""

    def __init__(self) -> None:
        self.is_running = False


_DEFAULT = Context()
_held = ContextVar("hazetorch_context", default=_DEFAULT)
_thread = _Thread()


def current() -> Context:
    return _held.get() if _thread.is_running else _DEFAULT
