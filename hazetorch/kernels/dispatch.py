"""`accelerated`: the only place where a kernel replaces a stage.

A call runs the stage's torch body unless a back end supports its tensors and has a kernel of the same name.
If gradients are needed, the kernel must also have a backward pass. A kernel may decline any call by returning
`NotImplemented`, and the body then runs.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .backends import Function, Gradients, Kernel, WithSaved, choose, fused_here
from .tracing import is_plain, traced
from .verification import verified_call

Stage = TypeVar("Stage", bound=Callable[..., Any])
STAGES: dict[str, Function] = {}


def accelerated(body: Stage) -> Stage:
    """Let a back end's kernel of the same name compute this stage, which takes its arguments by position."""
    known = STAGES.get(body.__name__)
    if known and known.__module__ != body.__module__:  # reloading a module defines its stages again
        raise ValueError(f"{known.__module__} already has a stage named {body.__name__}")
    STAGES[body.__name__] = body
    names = tuple(inspect.signature(body).parameters)

    @wraps(body)
    def stage(*args: Any) -> Any:
        if traced():
            return body(*args)
        result = _try_kernel(body, names, args)
        return body(*args) if result is NotImplemented else result

    return cast(Stage, stage)


def _try_kernel(body: Function, names: tuple[str, ...], args: tuple[Any, ...]) -> Any:
    tensors = [x for x in args if isinstance(x, Tensor)]
    backend = choose(tensors)
    if backend is None:
        return NotImplemented
    kernel = backend.kernels.get(body.__name__)
    if kernel is None or kernel.failed:
        return NotImplemented

    call = _KernelCall(kernel, body, names, backend.verify)
    if not (torch.is_grad_enabled() and any(x.requires_grad for x in tensors)):
        result = call.forward(args)
        return result.value if isinstance(result, WithSaved) else result
    if kernel.backward is None:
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

    def _run(self, fast: Function, definition: Function, args: tuple[Any, ...]) -> Any:
        if self.needs_verification:
            return verified_call(self.kernel, fast, definition, args)
        return fast(*args)

    def forward(self, args: tuple[Any, ...]) -> Any:
        return self._run(self.kernel.forward, self.body, args)

    def backward(self, grad: Tensor, needs: list[str], args: list[Any]) -> Gradients:
        """`args` are the stage's, followed by what the kernel saved."""
        recorded = torch.is_grad_enabled() or traced()  # as in a double backward
        if not recorded and not self.kernel.failed and is_plain(grad):
            found = self._run(self._kernel_gradients, self._torch_gradients, (grad, needs, *args))
            if found is not NotImplemented:
                return found
        return self._torch_gradients(grad, needs, *args)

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
            result = self.body(*(given | inputs).values())
            found = torch.autograd.grad(
                result, list(inputs.values()), grad, create_graph=again, materialize_grads=True
            )
        return dict(zip(needs, found, strict=True))


class _Fused(torch.autograd.Function):
    """Attaches a kernel's result to the graph. It saves only the arguments and the kernel's intermediates."""

    @staticmethod
    def forward(ctx: Any, call: _KernelCall, result: WithSaved, *args: Any) -> Tensor:
        ctx.call = call
        ctx.not_tensors = {i: x for i, x in enumerate(args) if not isinstance(x, Tensor)}
        ctx.save_for_backward(*(x if isinstance(x, Tensor) else None for x in args), *result.saved)
        return result.value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        names = ctx.call.names
        needs = [name for name, wanted in zip(names, ctx.needs_input_grad[2:], strict=True) if wanted]
        args = [ctx.not_tensors.get(i, x) for i, x in enumerate(ctx.saved_tensors)]
        found = ctx.call.backward(grad, needs, args)
        return None, None, *(found.get(name) for name in names)
