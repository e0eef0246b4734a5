"""Modules with options: storing them, making them learnable, and setting them for one call."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self, cast

import torch
from torch import Tensor, nn

from ..contract.broadcast import per_image
from ..contract.masks import each_with_mask
from ..contract.modules import KeepsValues
from ..kernels.tracing import can_read
from .context import Context, current
from .options import Option


class CallOption(NamedTuple):
    """An option that a call may set, although it cannot be learned."""

    parse: Callable[[Any], Any]  # checks a value that is not a tensor
    ndim: int = 0  # of the value for one image


def _options_of(module: nn.Module) -> list[Option]:
    """By name, which is the order of their parameters in an optimizer's state."""
    classes = (kind for kind in reversed(type(module).__mro__) if kind is not nn.Module)
    members = {name: member for kind in classes for name, member in vars(kind).items()}
    return [members[name] for name in sorted(members) if isinstance(members[name], Option)]


class Tunable(KeepsValues):
    """A module whose constructor arguments can be read back as attributes of the same names."""

    _version = 3  # of the state_dict, which records it
    _call_options: ClassVar[Mapping[str, CallOption]] = {}
    _call_options_checked = False
    learnable = False

    def __init__(self) -> None:
        super().__init__()
        self._given: dict[str, float] = {}
        self._stored: dict[str, Any] = {}

    def _frozen(self) -> dict[Option, float]:
        options = (option for option in _options_of(self) if option.raw in self._buffers)
        return {option: option._read(self) for option in options}

    def __getstate__(self) -> dict[str, Any]:
        given = self._given | {option.name: value for option, value in self._frozen().items()}
        return super().__getstate__() | {"_given": given, "_stored": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_given": {}, "_stored": {}} | state)
        for option in _options_of(self):
            if option.raw in state:  # pickled as a number, up to 0.4.0
                self._given[option.name] = vars(self).pop(option.raw)
                option._write(self, next(self.parameters(), torch.empty(0)).device)
            elif option.raw in self._buffers:
                option._freeze(self, self._given[option.name])
            elif "_given" not in state:  # pickled by 0.1.0
                self._given[option.name] = getattr(self, option.name).item()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A frozen option follows the device, and keeps its precision."""
        frozen = self._frozen()
        super()._apply(fn, recurse)
        for option, value in frozen.items():
            if not option._is_unchanged(self, getattr(self, option.raw)):
                option._freeze(self, value)
        return self

    def _after_loading(self) -> None:
        for option, value in self._frozen().items():
            option._freeze(self, value)
        for option in _options_of(self):
            option._leave_bound(self)

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        for option in _options_of(self):
            option._migrate(self, state, prefix, metadata.get("version", 1))
        super()._load_from_state_dict(state, prefix, metadata, *rest)
        self._after_loading()

    def reset_parameters(self) -> None:
        """Reset this module's own options to the values that it was given, as FSDP expects.

        Example:
            >>> hazetorch.DarkChannel(learnable=True).reset_parameters()
        """
        for name, value in self._given.items():
            setattr(self, name, value)

    def options(self) -> dict[str, Any]:
        """The constructor arguments that describe this module in its present state.

        Returns:
            A dict, with learned options as plain numbers. An argument that the module does not keep as an
            attribute is left out.

        Example:
            >>> hazetorch.DarkChannel(omega=0.9).options()["omega"]
            0.9
        """
        names = inspect.signature(type(self)).parameters
        values = {name: getattr(self, name) for name in names if hasattr(self, name)}
        values |= {option.name: value for option, value in self._frozen().items() if option.name in values}
        return {name: v.item() if isinstance(v, Tensor) and v.ndim == 0 else v for name, v in values.items()}

    def extra_repr(self) -> str:
        if any(parameter.is_meta for parameter in self.parameters()):
            return ""
        shown = {name: v for name, v in self.options().items() if not isinstance(v, nn.Module | Tensor)}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())


def _tunables(layer: nn.Module) -> dict[str, Tunable]:
    return {path: module for path, module in layer.named_modules() if isinstance(module, Tunable)}


def make_learnable(layer: nn.Module) -> None:
    """Turn the options of a layer and of its refiner into parameters."""
    for module in _tunables(layer).values():
        module.learnable = True
        for option in _options_of(module):
            option._learn(module)


def freeze(layer: nn.Module, *, as_constants: bool = False) -> None:
    """Turn learned options back into plain numbers, and stop all gradients.

    Export makes a graph's input of each buffer. `as_constants` hides those of the options from it.
    """
    for module in _tunables(layer).values():
        module.learnable = False
        for option in _options_of(module):
            value = getattr(module, option.name)
            option._freeze(module, value.item() if isinstance(value, Tensor) else value)
            if as_constants:
                vars(module)[option.raw] = module._given[option.name]
                del module._buffers[option.raw]
    layer.requires_grad_(False)


def weights_of(layer: nn.Module) -> Iterator[Tensor]:
    """Its parameters and its buffers, without those of frozen options."""
    yield from layer.parameters()
    options = {id(x._buffers.get(f"raw_{name}")) for x in _tunables(layer).values() for name in x._given}
    yield from (buffer for buffer in layer.buffers() if id(buffer) not in options)


def find_option(layer: nn.Module, path: str) -> tuple[Tunable, Option | CallOption] | None:
    """The option that a call may set under a name such as `omega` or `refine.eps`, and its module."""
    *owners, name = path.split(".")
    module: Any = layer
    for owner in owners:
        module = getattr(module, owner, None)
    if not isinstance(module, Tunable):
        return None
    if name in module._call_options:
        return module, module._call_options[name]
    option = getattr(type(module), name, None)
    return (module, option) if isinstance(option, Option) else None


def _require_option(layer: nn.Module, path: str) -> tuple[Tunable, Option | CallOption]:
    if found := find_option(layer, path):
        return found
    known = [
        f"{owner}.{name}".lstrip(".")
        for owner, module in _tunables(layer).items()
        for name in (*(option.name for option in _options_of(module)), *module._call_options)
    ]
    raise TypeError(f"a call of {type(layer).__name__} cannot set {path}; it can set {', '.join(known)}")


def context_for(layer: Tunable, image: Any, options: Mapping[str, Any]) -> Context:
    """The context of a call of this layer, with these options checked and shaped for `image`."""
    context = current()
    if context.layer not in (None, layer) and layer not in context.layer.modules():  # type: ignore[union-attr]
        context = Context(options=context.options)
    if not options:
        return context
    given = []
    for path, value in options.items():
        module, option = _require_option(layer, path)
        if not isinstance(value, Tensor):
            checked = option.parse(value) if isinstance(option, CallOption) else option._checked(value)
        elif isinstance(option, CallOption):
            checked = value if option.ndim else per_image(value, image, path)
        else:
            values = cast(Tensor, per_image(value, image, path))
            checked = option._clamped(values)
            _check_bounds_once(layer, path, values, checked)
        given.append((module, path.rpartition(".")[2], checked))
    if can_read(image):
        layer._call_options_checked = True
    return replace(context, options=(*context.options, *given))


def _check_bounds_once(layer: Tunable, name: str, values: Tensor, clamped: Tensor) -> None:
    """Only once, because it synchronises with the device."""
    if can_read(values) and not layer._call_options_checked and not torch.equal(values, clamped):
        warnings.warn(f"{name} is NaN, or outside its range and clamped to it", stacklevel=4)


def each_call(
    layer: nn.Module, images: Sequence[Any], mask: Any, options: Mapping[str, Any]
) -> list[tuple[Any, Any, dict[str, Any]]]:
    """Each image of a list with its mask and its options. A tensor's first axis may run over the images."""
    calls = [(*masked, dict(options)) for masked in each_with_mask(images, mask)]
    for path, value in options.items():
        found = find_option(layer, path)
        ndim = found[1].ndim if found and isinstance(found[1], CallOption) else 0
        if isinstance(value, Tensor) and value.ndim > ndim and len(value) > 1:
            if len(value) != len(images):
                raise ValueError(f"{path} has {len(value)} values, but there are {len(images)} images")
            for (_, _, own), one in zip(calls, value, strict=True):
                own[path] = one
    return calls
