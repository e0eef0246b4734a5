"""The fused stages as `torch.library` operators, so that a compiled model keeps the kernels.

Only `torch.compile` uses them, and it imports this file. An eager call skips the dispatcher, whose overhead
would slow small images. Export sees the stages' torch bodies.

A stage's argument may be a tensor in one call, and a number or None in the next. So every operator has one
schema: the tensors, the integers, the floats, and a layout that says how they form the arguments.
"""

import inspect
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .backends import Function, choose, fused_here
from .dispatch import STAGES, run_kernel, run_kernel_backward

_ARGUMENTS = "Tensor[] tensors, SymInt[] integers, float[] floats, str layout"
# The compiler fuses these with their neighbours.
_TRIVIAL = ("from_uint8", "to_uint8", "to_planar", "interleaved", "whole_box", "open_gate")
_CONSTANTS = {"n": None, "y": True, "x": False}
_DTYPES = {"8": torch.uint8, "h": torch.float16, "b": torch.bfloat16, "s": torch.float32}
_library = torch.library.Library("hazetorch", "FRAGMENT")


def pack(value: Any, tensors: list[Tensor], integers: list[int], floats: list[float]) -> str:
    """Append the parts of an argument to the lists, and return its layout."""
    if isinstance(value, tuple):
        return "(" + "".join([pack(item, tensors, integers, floats) for item in value]) + ")"
    if isinstance(value, Tensor):
        tensors.append(value)
        return "t"
    if value is None or isinstance(value, (bool, torch.dtype)):
        return next(code for code, constant in (_CONSTANTS | _DTYPES).items() if constant is value)
    if isinstance(value, float):
        floats.append(value)
        return "f"
    integers.append(value)
    return "i"


def _unpack_tuple(layout: Iterator[str], parts: dict[str, Iterator[Any]]) -> tuple[Any, ...]:
    items: list[Any] = []
    while (code := next(layout)) != ")":
        if code == "(":
            items.append(_unpack_tuple(layout, parts))
        else:
            items.append(next(parts[code]) if code in parts else (_CONSTANTS | _DTYPES)[code])
    return tuple(items)


@cache
def _annotations(body: Function) -> list[Any]:
    return [parameter.annotation for parameter in inspect.signature(body).parameters.values()]


def _unpack(
    body: Function, tensors: Sequence[Any], integers: list[int], floats: list[float], layout: str
) -> list[Any]:
    args = list(_unpack_tuple(iter(layout[1:]), {"t": iter(tensors), "i": iter(integers), "f": iter(floats)}))
    for index, kind in enumerate(_annotations(body)):
        if isinstance(kind, type) and issubclass(kind, tuple):  # a named tuple
            args[index] = kind(*args[index])
    return args


def _is_size(value: Any) -> bool:
    """In a graph of dynamic shapes, a window's size is a tensor."""
    return isinstance(value, Tensor) and value.ndim == 0 and value.dtype == torch.int64


def _with_sizes(args: Sequence[Any]) -> list[Any]:
    nested: Iterator[Any] = (tuple(_with_sizes(x)) if type(x) is tuple else x for x in args)
    return [int(x) if _is_size(x) else x for x in nested]


def _as_list(result: Tensor | tuple[Tensor, ...]) -> list[Tensor]:
    return [result] if isinstance(result, Tensor) else list(result)


def _own(results: list[Tensor], inputs: list[Tensor]) -> list[Tensor]:
    """An operator's results must be contiguous, as the fake ones are, and share no memory."""
    taken = {x.untyped_storage().data_ptr() for x in inputs}
    own = []
    for x in results:
        own.append((x.clone() if x.untyped_storage().data_ptr() in taken else x).contiguous())
        taken.add(x.untyped_storage().data_ptr())
    return own


def _register_forward(name: str, body: Function) -> None:
    def forward(tensors: list[Tensor], *rest: Any) -> list[Tensor]:
        args = _with_sizes(_unpack(body, tensors, *rest))
        with torch.no_grad():
            result = run_kernel(body, args)
            return _own(_as_list(body(*args) if result is NotImplemented else result), tensors)

    def fake(tensors: list[Tensor], *rest: Any) -> list[Tensor]:
        with torch.no_grad(), fused_here(False):
            return [x.new_empty(x.shape) for x in _as_list(body(*_unpack(body, tensors, *rest)))]

    _library.define(f"{name}({_ARGUMENTS}) -> Tensor[]")
    _library.impl(name, forward, "CompositeExplicitAutograd")
    torch.library.register_fake(f"hazetorch::{name}", fake, lib=_library)


def _register_backward(name: str, body: Function) -> None:
    def backward(grad: Tensor, needs: list[int], tensors: list[Tensor], *rest: Any) -> list[Tensor]:
        positions = _unpack(body, [(index,) for index in range(len(tensors))], *rest)
        wanted = [positions.index((index,)) for index in needs]
        args = _with_sizes(_unpack(body, tensors, *rest))
        return _own(run_kernel_backward(body, grad, wanted, args), [grad, *tensors])

    def fake(grad: Tensor, needs: list[int], tensors: list[Tensor], *rest: Any) -> list[Tensor]:
        return [tensors[index].new_empty(tensors[index].shape) for index in needs]

    def setup(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        tensors, *ctx.rest = inputs
        ctx.needs = [index for index, x in enumerate(tensors) if x.requires_grad]
        ctx.save_for_backward(*tensors)

    def gradients(ctx: Any, grads: list[Tensor]) -> tuple[Any, ...]:
        tensors = list(ctx.saved_tensors)
        found = getattr(torch.ops.hazetorch, f"{name}_backward")(grads[0], ctx.needs, tensors, *ctx.rest)
        by_index = dict(zip(ctx.needs, found, strict=True))
        # Autograd takes an empty list for a list of tensors, and wants one back.
        others: list[Any] = [[] if value == [] else None for value in ctx.rest]
        return [by_index.get(index) for index in range(len(tensors))], *others

    _library.define(f"{name}_backward(Tensor grad, int[] needs, {_ARGUMENTS}) -> Tensor[]")
    _library.impl(f"{name}_backward", backward, "CompositeExplicitAutograd")
    torch.library.register_fake(f"hazetorch::{name}_backward", fake, lib=_library)
    torch.library.register_autograd(f"hazetorch::{name}", gradients, setup_context=setup, lib=_library)


@cache
def register(name: str) -> None:
    """Define `torch.ops.hazetorch.<name>` and its backward pass."""
    _register_forward(name, STAGES[name])
    _register_backward(name, STAGES[name])


@torch.compiler.assume_constant_result
def _has_operator(name: str, device: torch.device, dtypes: tuple[torch.dtype, ...], needs_grad: bool) -> bool:
    backend = choose(device, dtypes)
    kernel = backend.kernels.get(name) if backend and name not in _TRIVIAL else None
    has_one_result = inspect.signature(STAGES[name]).return_annotation is Tensor
    if kernel is None or (needs_grad and not (kernel.backward and has_one_result)):
        return False
    register(name)
    return True


def compiled_call(body: Function, args: tuple[Any, ...]) -> Any:
    """What `torch.compile` traces for a stage: its operator if it has a kernel, and otherwise its body."""
    tensors: list[Tensor] = []
    integers: list[int] = []
    floats: list[float] = []
    given = [x for x in args if isinstance(x, Tensor)]
    device = given[0].device
    is_plain = all(type(x) in (Tensor, torch.nn.Parameter) and x.device == device for x in given)
    # Reading a size from a GPU would synchronise.
    is_supported = is_plain and (device.type == "cpu" or not any(_is_size(x) for x in given))
    needs_grad = torch.is_grad_enabled() and any(x.requires_grad for x in given)
    dtypes = tuple([x.dtype for x in given])
    if not (is_supported and _has_operator(body.__name__, device, dtypes, needs_grad)):
        return body(*args)
    layout = pack(args, tensors, integers, floats)
    results = getattr(torch.ops.hazetorch, body.__name__)(tensors, integers, floats, layout)
    return results[0] if len(results) == 1 else tuple(results)
