"""Repeating a fixed sequence of launches, with one allocation and without Triton's look-ups.

A small launch takes a card a few microseconds, and Python several times as long. A CUDA graph would be
quicker still, but its buffers are shared between calls, and capturing one disturbs other threads' work.
"""

from collections.abc import Callable, Hashable
from functools import wraps
from itertools import accumulate, count
from operator import attrgetter, itemgetter

import torch
import triton
from torch import Tensor

from ..verification import note_launch
from .runtime import Launch, cdiv, recording_launches

_ALIGNMENT = 512  # as of torch's own allocations
_MAX_PLANS = 64
Forward = Callable[..., tuple[Tensor, ...]]
_form = attrgetter("shape", "dtype")


class _Plan:
    """Each launch picks its arguments from one list: addresses, and then the other arguments of all."""

    def __init__(self, inputs: list[Tensor], results: tuple[Tensor, ...], launches: list[Launch]) -> None:
        args = [x for launch in launches for x in launch.args]
        tensors = list(dict.fromkeys((*inputs, *results, *(x for x in args if isinstance(x, Tensor)))))
        temporaries = tensors[len(inputs) + len(results) :]
        sizes = (cdiv(x.nbytes, _ALIGNMENT) * _ALIGNMENT for x in temporaries)
        *self._offsets, self._bytes = accumulate(sizes, initial=0)
        self._results = [(x.shape, x.dtype) for x in results]
        self._others = [x for x in args if not isinstance(x, Tensor)]
        self._binaries = {launch.binary for launch in launches}

        index = {x: i for i, x in enumerate(tensors)}
        others = count(len(tensors))
        self._steps = []
        for binary, programs, own in launches:
            pick = itemgetter(*(index[x] if isinstance(x, Tensor) else next(others) for x in own))
            self._steps.append((binary[programs, 1, 1], pick))

    def __call__(self, inputs: list[Tensor]) -> tuple[Tensor, ...]:
        first = inputs[0]
        results = [first.new_empty(shape, dtype=dtype) for shape, dtype in self._results]
        workspace = first.new_empty(self._bytes, dtype=torch.uint8)
        start = workspace.data_ptr()
        args = [*map(Tensor.data_ptr, inputs + results), *[start + x for x in self._offsets], *self._others]
        stream = triton.runtime.driver.active.get_current_stream(first.get_device())
        with torch.cuda.device_of(first):
            for run, pick in self._steps:
                run(*pick(args), stream=stream)
        note_launch(*self._binaries)
        return tuple(results)


def replayed(forward: Forward) -> Forward:
    """For `forward(tensor, constants, *tensors)`, which gets contiguous tensors.

    It must only allocate whole tensors and launch kernels on them, none of which has `aligned` arguments.
    """
    plans: dict[Hashable, _Plan] = {}

    @wraps(forward)
    def run(first: Tensor, constants: Hashable, *others: Tensor) -> tuple[Tensor, ...]:
        inputs = list(map(Tensor.contiguous, (first, *others)))
        key = first.device, constants, *map(_form, inputs)
        plan = plans.get(key)
        if plan is None:
            inputs = [x.detach() for x in inputs]  # a tensor that is given twice becomes two
            with recording_launches() as launches:
                results = forward(inputs[0], constants, *inputs[1:])
            if not launches:  # the interpreter has no binaries
                return results
            if len(plans) >= _MAX_PLANS:
                plans.clear()
            plan = plans[key] = _Plan(inputs, results, launches)
        return plan(inputs)  # also the first time, so that this is what gets verified

    return run
