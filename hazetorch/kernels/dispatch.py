"""`accelerated`: the only place where a kernel replaces a stage.

A call runs the stage's torch body unless a back end supports its tensors and has a kernel of the same name.
If gradients are needed, the kernel must also have a backward pass. A kernel may decline any call by returning
`NotImplemented`, and the body then runs.

A stage's `*weights` get their gradients only from its body. If a stage has several results, its kernel's
backward pass takes their gradients `joined`.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial, wraps
from operator import attrgetter
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .backends import Function, Gradients, Kernel, WithSaved, choose_for, fused_here
from .tracing import is_compiled, is_exporting, is_plain, traced
from .verification import Arguments, Sampler, verified_call

Stage = TypeVar("Stage", bound=Callable[..., Any])
STAGES: dict[str, Function] = {}
_substitutes: dict[str, Function] = {}
_requires_grad = attrgetter("requires_grad")


def accelerated(body: Stage) -> Stage:
    """Let a back end's kernel of the same name compute this stage, which takes its arguments by position."""
    known = STAGES.get(body.__name__)
    if known and known.__module__ != body.__module__:  # reloading a module defines its stages again
        raise ValueError(f"{known.__module__} already has a stage named {body.__name__}")
    STAGES[body.__name__] = body

    parameters = inspect.signature(body).parameters.values()
    numbers = [index for index, parameter in enumerate(parameters) if parameter.annotation is float]

    @wraps(body)
    def stage(*args: Any) -> Any:
        for index in numbers:
            if isinstance(args[index], Tensor):  # a kernel takes only a number here
                return body(*args)
        if not traced():
            result = run_kernel(body, args)
            return body(*args) if result is NotImplemented else result
        if is_compiled():
            from .library import compiled_call  # it imports the compiler, which is slow

            return compiled_call(body, args)
        if is_exporting():
            return _substitutes.get(body.__name__, body)(*args)
        return body(*args)

    return cast(Stage, stage)


@contextmanager
def substituting(bodies: dict[str, Function]) -> Iterator[None]:
    """Let export trace these functions in place of the stages of those names."""
    _substitutes.update(bodies)
    try:
        yield
    finally:
        _substitutes.clear()


@cache
def _names(body: Function) -> tuple[str, ...]:
    """Without that of any `*weights`."""
    parameters = inspect.signature(body).parameters
    return tuple(name for name, known in parameters.items() if known.kind is not known.VAR_POSITIONAL)


def _weights(body: Function, args: Sequence[Any]) -> Sequence[Tensor]:
    """The `*weights` among the arguments. A stage that has them saves nothing for its backward pass."""
    return args[len(_names(body)) :] if body.__code__.co_flags & inspect.CO_VARARGS else ()


def joined(result: Tensor | Sequence[Tensor]) -> Tensor:
    """Several results as one row for each image."""
    return result if isinstance(result, Tensor) else torch.cat([part.flatten(1) for part in result], 1)


def _find(body: Function, tensors: list[Tensor]) -> "_KernelCall | None":
    backend = choose_for(tensors)
    kernel = backend.kernels.get(body.__name__) if backend else None
    if backend is None or kernel is None or kernel.failed:
        return None
    return _KernelCall(kernel, body, _names(body), backend.verify)


def has_kernel(stage: Function, *tensors: Tensor) -> bool:
    """Whether an eager call of a stage on such tensors would run a kernel."""
    return _find(STAGES[stage.__name__], list(tensors)) is not None


def reads_in_place(image: Tensor) -> bool:
    """Whether the kernels read this image as it is, in a half type or interleaved too."""
    backend = None if traced() else choose_for([image])
    return backend is not None and backend.reads_interleaved and bool(backend.kernels)


def run_kernel_backward(body: Function, grad: Tensor, positions: list[int], args: list[Any]) -> list[Tensor]:
    """The gradients of some arguments, for a caller outside autograd that kept only the arguments."""
    args = [
        x.detach().requires_grad_(i in positions) if isinstance(x, Tensor) else x for i, x in enumerate(args)
    ]
    needs = [_names(body)[index] for index in positions]
    call = _find(body, [x for x in args if isinstance(x, Tensor)])
    with torch.no_grad():
        found: Any = NotImplemented
        if call and call.kernel.backward and (result := call.forward(tuple(args))) is not NotImplemented:
            found = call.kernel_backward(grad, needs, [*args, *_saved(result)])
        if found is NotImplemented:
            found = _gradients_by_vjp(body, grad, needs, *args)
    return [found[name] for name in needs]


def _saved(result: Any) -> tuple[Tensor, ...]:
    return result.saved if isinstance(result, WithSaved) else ()


def _gradients_by_vjp(body: Function, grad: Tensor, needs: list[str], *args: Any) -> Gradients:
    """Unlike `torch.autograd.grad`, it also works inside an operator, where autograd is off."""
    given = {
        name: x.detach() if isinstance(x, Tensor) else x for name, x in zip(_names(body), args, strict=False)
    }
    _, pull_back = torch.func.vjp(  # type: ignore[misc]
        lambda inputs: joined(body(*(given | inputs).values(), *_weights(body, args))),
        {name: given[name] for name in needs},
    )
    found = pull_back(grad)[0]
    return {name: found[name] for name in needs}


def run_kernel(body: Function, args: Sequence[Any]) -> Any:
    """The stage's result by its kernel, or `NotImplemented`."""
    tensors = [x for x in args if isinstance(x, Tensor)]
    call = _find(body, tensors)
    if call is None:
        return NotImplemented
    if not (torch.is_grad_enabled() and any(map(_requires_grad, tensors))):
        result = call.forward(args)
        return result.value if isinstance(result, WithSaved) else result
    if call.kernel.backward is None or any(map(_requires_grad, _weights(body, args))):
        return NotImplemented
    with torch.no_grad():
        result = call.forward(args)
    if result is NotImplemented:
        return NotImplemented
    # The result is wrapped in a tuple, or autograd would treat it as an input.
    saving = result if isinstance(result, WithSaved) else WithSaved(result, ())
    return _Fused.apply(call, saving, *args)


@dataclass
class _KernelCall:
    """A kernel and the stage that it replaces."""

    kernel: Kernel
    body: Function
    names: tuple[str, ...]  # of the stage's arguments
    needs_verification: bool

    def forward(self, args: Sequence[Any]) -> Any:
        if self.needs_verification:
            return verified_call(self.kernel, self.kernel.forward, self.body, tuple(args))
        return self.kernel.forward(*args)

    def backward(self, grad: Tensor, needs: list[str], args: list[Any]) -> Gradients:
        """`args` are the stage's, followed by what the kernel saved."""
        recorded = torch.is_grad_enabled() or traced()  # as in a double backward
        if not recorded and not self.kernel.failed and is_plain(grad):
            found = self.kernel_backward(grad, needs, args)
            if found is not NotImplemented:
                return found
        return self._torch_gradients(grad, needs, *args)

    def kernel_backward(self, grad: Tensor, needs: list[str], args: list[Any]) -> Any:
        if not self.needs_verification:
            return self._kernel_gradients(grad, needs, *args)
        definition = partial(_gradients_by_vjp, self.body)
        return verified_call(
            self.kernel, self._kernel_gradients, definition, (grad, needs, *args), self._sample
        )

    def _sample(self, sampler: Sampler, arguments: Arguments) -> Arguments:
        """The arguments of a backward pass, for a crop of those of the forward pass."""
        grad, needs, *args = arguments
        small = sampler(tuple(args[: len(self.names)]))
        small = (*small, *_weights(self.body, args))
        result = self.kernel.forward(*small)
        value = joined(result.value if isinstance(result, WithSaved) else result)
        return grad[tuple(map(slice, value.shape))], needs, *small, *_saved(result)

    def _kernel_gradients(self, grad: Tensor, needs: list[str], *args: Any) -> Gradients:
        assert self.kernel.backward is not None
        found = self.kernel.backward(grad, needs, *args)
        given = dict(zip(self.names, args, strict=False))
        return {name: found[name].sum_to_size(given[name].shape).to(given[name].dtype) for name in needs}

    def _torch_gradients(self, grad: Tensor, needs: list[str], *args: Any) -> Gradients:
        """Gradients of the torch body, which support double backward."""
        again = torch.is_grad_enabled()
        given = dict(zip(self.names, args, strict=False))
        with torch.enable_grad(), fused_here(False):
            # Use views, or the gradient of an argument computed from another one would be counted twice.
            inputs = {name: given[name].view_as(given[name]) for name in needs}
            result = joined(self.body(*(given | inputs).values(), *_weights(self.body, args)))
            found = torch.autograd.grad(
                result, list(inputs.values()), grad, create_graph=again, materialize_grads=True
            )
        return dict(zip(needs, found, strict=True))


class _Fused(torch.autograd.Function):
    """Attaches a kernel's result to the graph. It saves only the arguments and the kernel's intermediates."""

    @staticmethod
    def forward(ctx: Any, call: _KernelCall, result: WithSaved, *args: Any) -> Any:
        ctx.call = call
        ctx.not_tensors = {i: x for i, x in enumerate(args) if not isinstance(x, Tensor)}
        ctx.save_for_backward(*(x if isinstance(x, Tensor) else None for x in args), *result.saved)
        return result.value

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        names = ctx.call.names
        needs = [name for name, wanted in zip(names, ctx.needs_input_grad[2:], strict=False) if wanted]
        args = [ctx.not_tensors.get(i, x) for i, x in enumerate(ctx.saved_tensors)]
        found = ctx.call.backward(joined(grads) if len(grads) > 1 else grads[0], needs, args)
        return (
            None,
            None,
            *(found.get(name) for name in names),
            *(None for _ in _weights(ctx.call.body, args)),
        )
