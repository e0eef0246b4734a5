"""Layers within other people's models: their weights, their mode and their precision."""

import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Self

import torch
from torch import Tensor, nn

from .precision import as_float

_LOADED = "_is_hf_initialized"  # Transformers sets it on each tensor that it loads, and then on each module
_evaluating = Counter[nn.Module]()  # how many calls have taken each module out of training mode
_lock = threading.Lock()


def real_device() -> torch.device:
    """The default device, or the CPU in place of `meta`."""
    device = torch.empty(0).device
    return torch.device("cpu") if device.type == "meta" else device


def add_parameter(module: nn.Module, name: str, values: Tensor, requires_grad: bool = True) -> None:
    """Accelerate patches `register_parameter` to move it to `meta`."""
    module._parameters[name] = nn.Parameter(values, requires_grad)


class KeepsValues(nn.Module):
    """A module whose own tensors keep their values, unless a checkpoint has others.

    Loaders build a model on `meta`, give it uninitialised memory, and initialise only the kinds of module
    that they know. Our tensors are small, so they have memory and values from the start.
    """

    @torch.no_grad()
    def _put_back(self, earlier: dict[str, Tensor]) -> None:
        for name, values in earlier.items():
            if not values.is_meta:
                getattr(self, name).copy_(values)

    def _after_loading(self) -> None:
        pass

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        own = self._parameters | self._buffers if "to_empty" in getattr(fn, "__qualname__", "") else {}
        earlier = {name: values.detach() for name, values in own.items() if values is not None}
        super()._apply(fn, recurse)
        self._put_back(earlier)
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        if name == _LOADED:
            replaced = vars(self).pop("_replaced", {})
            self._put_back(
                {key: x for key, x in replaced.items() if not hasattr(getattr(self, key), _LOADED)}
            )
            for key, earlier in replaced.items():  # it makes frozen parameters trainable
                getattr(self, key).requires_grad_(earlier.requires_grad)
            self._after_loading()
        elif isinstance(value, Tensor) and not torch.compiler.is_compiling():
            # Only the caller tells a placeholder for a missing key from a user's own values.
            is_loader = sys._getframe(1).f_globals.get("__name__", "").startswith("transformers.")
            if is_loader and isinstance(getattr(self, name, None), Tensor):
                vars(self).setdefault("_replaced", {}).setdefault(name, getattr(self, name))
        super().__setattr__(name, value)


def is_built_in(module: nn.Module) -> bool:
    """Whether it holds no code of a user's, and no module that has a training mode."""
    parts = [*module.modules(), *filter(callable, vars(module).values())]
    if any(part._forward_hooks or part._forward_pre_hooks for part in module.modules()):
        return False
    containers = nn.ModuleList, nn.Sequential, nn.SiLU
    return all(type(part).__module__.startswith("hazetorch.") or type(part) in containers for part in parts)


@contextmanager
def evaluating(layer: nn.Module) -> Iterator[None]:
    """Put a layer in evaluation mode. Each module gets its own mode back when the last thread leaves."""
    with _lock:
        modules = [module for module in layer.modules() if module.training or module in _evaluating]
        _evaluating.update(modules)
        for module in modules:
            module.training = False
    try:
        yield
    finally:
        with _lock:
            _evaluating.subtract(modules)
            for module in modules:
                if not _evaluating[module]:
                    module.training = True
                    del _evaluating[module]


def in_evaluation_mode(layer: nn.Module) -> AbstractContextManager[None]:
    """`evaluating`, where the mode matters. `torch.compile` cannot trace its lock."""
    if torch.compiler.is_compiling() and not any(module.training for module in layer.modules()):
        return nullcontext()
    return nullcontext() if is_built_in(layer) else evaluating(layer)


def like_weights(module: object, values: Tensor) -> Tensor:
    """`values` in the dtype of a user's convolutions and linear layers, if that is not the working one."""
    for part in module.modules() if isinstance(module, nn.Module) else ():
        if type(part).__module__.startswith("hazetorch."):
            continue
        for weight in part.parameters(recurse=False):
            if weight.ndim > 1 and weight.is_floating_point():
                is_usual = weight.dtype == torch.float32 and values.dtype == torch.uint8
                return values if is_usual else as_float(values).to(weight.dtype)
    return values
