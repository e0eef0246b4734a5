"""`accelerated`: the one place where a kernel stands in for a stage.

A call runs the stage's own body unless a back end takes its tensors and has a kernel of the stage's name. If
gradients are wanted, the kernel must have a backward pass too. At any point it may decline the case by
returning `NotImplemented`, and the body runs after all.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .backends import Function, Gradients, Kernel, Saving, choose, fused_here
from .guard import guarded
from .tracing import is_plain, traced

Stage = TypeVar("Stage", bound=Callable[..., Any])
STAGES: dict[str, Function] = {}


def accelerated(body: Stage) -> Stage:
    """Let a back end's kernel of the same name compute this stage, which takes its arguments by position."""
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

    substitute = _Substitute(kernel, body, names, backend.guarded)
    if not (torch.is_grad_enabled() and any(x.requires_grad for x in tensors)):
        result = substitute.forward(args)
        return result.value if isinstance(result, Saving) else result
    if kernel.backward is None:
        return NotImplemented
    with torch.no_grad():
        result = substitute.forward(args)
    if result is NotImplemented:
        return NotImplemented
    # In a tuple, or autograd would take the result for an input.
    saving = result if isinstance(result, Saving) else Saving(result, ())
    return _Fused.apply(substitute, saving, *args)


@dataclass
class _Substitute:
    """A kernel, with the stage that it stands in for."""

    kernel: Kernel
    body: Function
    names: tuple[str, ...]  # of the stage's arguments
    must_prove_itself: bool

    def _run(self, fast: Function, definition: Function, args: tuple[Any, ...]) -> Any:
        if self.must_prove_itself:
            return guarded(self.kernel, fast, definition, args)
        return fast(*args)

    def forward(self, args: tuple[Any, ...]) -> Any:
        return self._run(self.kernel.forward, self.body, args)

    def backward(self, grad: Tensor, needs: list[str], args: list[Any]) -> Gradients:
        """`args` are the stage's, followed by what the kernel saved."""
        watched = torch.is_grad_enabled() or traced()  # as in a double backward
        if not watched and not self.kernel.failed and is_plain(grad):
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
        """The body's own, which can be differentiated again."""
        again = torch.is_grad_enabled()
        given = dict(zip(self.names, args, strict=False))
        with torch.enable_grad(), fused_here(False):
            # Aliases, or an argument that was computed from another would pass its gradient on twice.
            inputs = {name: given[name].view_as(given[name]) for name in needs}
            result = self.body(*(given | inputs).values())
            found = torch.autograd.grad(
                result, list(inputs.values()), grad, create_graph=again, materialize_grads=True
            )
        return dict(zip(needs, found, strict=True))


class _Fused(torch.autograd.Function):
    """Ties a kernel's result into the graph. It saves only the arguments and the kernel's by-products."""

    @staticmethod
    def forward(ctx: Any, substitute: _Substitute, result: Saving, *args: Any) -> Tensor:
        ctx.substitute = substitute
        ctx.not_tensors = {i: x for i, x in enumerate(args) if not isinstance(x, Tensor)}
        ctx.save_for_backward(*(x if isinstance(x, Tensor) else None for x in args), *result.saved)
        return result.value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        names = ctx.substitute.names
        needs = [name for name, wanted in zip(names, ctx.needs_input_grad[2:], strict=True) if wanted]
        args = [ctx.not_tensors.get(i, x) for i, x in enumerate(ctx.saved_tensors)]
        found = ctx.substitute.backward(grad, needs, args)
        return None, None, *(found.get(name) for name in names)
