"""Compiling kernels, passing tensors to them, and running them over row strips on several threads.

A kernel file has two kinds of function. A `@kernel` replaces the stage of the same name: it takes tensors,
allocates the outputs and calls `run`. A `@jit` function whose arguments end in `n, top, end` is a strip: it
owns those rows of image `n`, in arrays of shape `(N, C, H, W)`. Options are passed as a `table` with one row
per image.
"""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba.core import event
from torch import Tensor

from .. import geometry, unet_layers
from ..backends import NUMBA
from ..compiling import announce_compiling
from .threads import run_on_threads

Array = np.ndarray
kernel = NUMBA.kernel
_MIN_STRIP_PIXELS = 100_000  # for a pass of cost 1; below this, waking a thread costs more than it saves
_LINE = 16  # floats per cache line, which is at least one vector
_FILES = [*sorted(Path(__file__).parent.glob("*.py")), Path(geometry.__file__), Path(unet_layers.__file__)]
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in _FILES))


class _BeforeCompiling(event.Listener):
    def on_start(self, _: event.Event) -> None:
        announce_compiling()

    def on_end(self, _: event.Event) -> None:
        pass


# Unlike "numba:compile", it starts before Numba takes its lock, so waiting in a callback cannot deadlock.
event.register("numba:compiler_lock", _BeforeCompiling())


def jit(function: Callable[..., Any], fastmath: Any = None, counts: bool = True, **options: Any) -> Any:
    """Compile without the GIL. Numba's own `parallel=True` would hang forked DataLoader workers.

    `counts` is whether it counts references to arrays. Without that, it can neither allocate nor return one.
    """
    # Numba's cache notices a change only in a kernel's own file, and kernels call across files.
    function.__qualname__ += f"_{_SOURCES:08x}"
    compiler = numba.njit(
        nogil=True, error_model="numpy", fastmath=fastmath or {"contract"}, _nrt=counts, **options
    )
    compiled = compiler(function)
    with suppress(RuntimeError):  # no writable cache folder: compile in each process
        compiled.enable_caching()
    return compiled


# For helpers of kernels. One with a sum of two products must be inlined: on its own it is optimised once
# in a fresh process and twice in a cached kernel, and the two may fuse a different product.
# Counting references would cost a helper more than its arithmetic, wherever Numba cannot prove it needless.
inline = partial(jit, counts=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
reducing = partial(jit, fastmath={"contract", "reassoc"})  # lets sums along a row use vectors


@jit
def unfilled(length: int) -> Array:
    """Float32 values that start on a cache line, which halves the loads."""
    room = np.empty(length + _LINE, np.float32)
    start = -(np.int64(room.ctypes.data) // 4) % _LINE
    return room[start : start + length]


@jit
def scratch(planes: int, width: int) -> Array:
    """Zeroed float32 rows, each padded by one vector and aligned to a cache line."""
    pitch = (width + 2 * _LINE - 1) // _LINE * _LINE
    rows = unfilled(planes * pitch)
    rows[:] = 0
    return rows.reshape(planes, pitch)


def run(strip: Callable[..., None], shape: tuple[int, ...], *args: Any, halo: int = 0, cost: int = 1) -> None:
    """Call `strip(*args, image, top, end)` over all rows of `shape` = (N, ..., H, W).

    `halo` is the number of extra rows that a strip reads, and `cost` the work per pixel relative to a copy.
    Kernels give the same result however the rows are split.
    """
    count, *_, height, width = shape
    worth = count * height * width * cost // _MIN_STRIP_PIXELS  # the number of strips worth starting
    threads = min(torch.get_num_threads(), worth, count * height)
    if threads <= 1:
        for n in range(count):
            strip(*args, n, 0, height)
        return

    # For large inputs, extra strips balance the load when the system delays one thread.
    wanted = threads if halo or worth < 16 * threads else 4 * threads
    strips = max(1, min(-(-wanted // count), height // max(halo, 1)))
    edges = [height * s // strips for s in range(strips + 1)]
    tasks = iter([(n, top, end) for n in range(count) for top, end in pairwise(edges)])

    def work() -> None:
        for task in tasks:
            strip(*args, *task)

    run_on_threads(work, threads)


def run_whole(function: Callable[..., None], count: int, work: int, *args: Any) -> None:
    """Like `run`, with one whole image per thread. `work` is the cost of one image, in copied pixels."""
    run(function, (count, 1, work), *args)


def array(tensor: Tensor) -> Array:
    return np.ascontiguousarray((tensor.detach() if tensor.requires_grad else tensor).numpy())


def planes(tensor: Tensor) -> Array:
    """A `(..., C, H, W)` tensor as a contiguous `(N, C, H, W)` array."""
    values = array(tensor)
    return values if values.ndim == 4 else values.reshape(-1, *values.shape[-3:])


def pixels(image: Tensor) -> Array:
    """Like `planes`, but a `channels_last` image stays as it is. Only `pixels.colors` can load that."""
    return image.detach().numpy() if geometry.is_channels_last(image) else planes(image)


def mask_planes(mask: Tensor | None) -> Array | None:
    """A mask as bytes, which vectors can load."""
    return None if mask is None else planes(mask).view(np.uint8)


def unit(values: Array) -> np.float32:
    """The stored value of white."""
    return np.float32(255 if values.dtype == np.uint8 else 1)


def table(value: float | Tensor, image: Tensor, columns: int = 1) -> Array:
    """A number, or a tensor that broadcasts to `(..., columns, 1, 1)`, as an `(N, columns)` array."""
    out = np.empty((*image.shape[:-3], columns, 1, 1), np.float32)
    out[...] = value.detach().numpy() if isinstance(value, Tensor) else value
    return out.reshape(-1, columns)


def empty(source: Array, channels: int, dtype: Any = np.float32) -> Array:
    """Allocate an output. NumPy requests huge pages and torch does not, so this causes fewer page faults."""
    return np.empty((len(source), channels, *source.shape[2:]), dtype)


def per_image_sums(rows: Array, image: Tensor) -> Tensor:
    """Reduce per-row sums, `(N, H)` or `(N, C, H)`, to `(..., C, 1, 1)`, independently of the strips."""
    return tensor(rows.sum(-1).astype(np.float32).reshape(len(rows), -1, 1, 1), image)


def tensor(values: Array, image: Tensor) -> Tensor:
    """An `(N, C, H, W)` array as a tensor with the batch shape of `image`."""
    if image.ndim != values.ndim or values.ndim != 4:
        values = values.reshape(*image.shape[:-3], *values.shape[1:])
    return torch.from_numpy(values)
