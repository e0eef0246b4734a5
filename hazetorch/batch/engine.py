"""Running a layer on a device for many threads: upload, call in batches, download."""

import copy
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from itertools import accumulate, groupby, takewhile
from math import prod
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import metrics
from ..contract.masks import Mask
from ..contract.smoothing import NO_SMOOTHING
from ..contract.ycbcr import map_planes, planes_of
from ..defaults import SMOOTHING
from ..kernels.compiling import before_compiling
from ..layer.base import Dehazer, Masked
from ..layer.calls import call_on_batches
from ..layer.coarse import is_plain
from ..layer.context import Context
from ..layer.haze import Haze, scene_for
from ..layer.temporal import TemporalSmoother, TemporalState
from ..methods.known_depth import MeasuredHaze
from .devices import is_out_of_memory
from .transfers import Allocate, transfers_for

_GATHER_SECONDS = 0.001
PIXELS_PER_SLOT = 1920 * 1088  # a larger image counts as several in a batch; MPS swaps before it raises


class Extras(NamedTuple):
    """What the images of one batch have in common."""

    score: bool = False  # whether to return that of `metrics.haze`
    maps: bool = False  # whether to return the transmission and the depth
    panorama: bool = False
    is_measured: bool = False


class Request(NamedTuple):
    image: Any  # `(C, H, W)`, as a source made it
    mask: Mask = None
    extras: Extras = Extras()
    depth: Tensor | None = None  # measured
    allocate: Allocate | None = None  # gives the memory for its result


class Result(NamedTuple):
    radiance: Any  # in the form of the request's image
    score: Tensor | None = None
    transmission: Tensor | None = None
    depth: Tensor | None = None
    visibility: Tensor | None = None  # from measured depth


@dataclass
class Video:
    """Marks requests as consecutive frames, and keeps their moving averages."""

    state: TemporalState = field(default_factory=TemporalState)


Waiting = list[tuple[Request, Future[tuple[Result, Any]]]]  # it gets the result on the device, and a `mark`


def _stack(*tensors: Tensor) -> Tensor:
    return tensors[0][None] if len(tensors) == 1 else torch.stack(tensors)


def _batch_of(requests: list[Request]) -> Masked:
    masks = [request.mask for request in requests if request.mask is not None]
    return map_planes(_stack, *(request.image for request in requests)), _stack(*masks) if masks else None


def _form(request: Request) -> str:
    """Equal for images that can be stacked."""
    return str(map_planes(lambda plane: (plane.shape, plane.dtype), request.image))


class Engine:
    """Each thread uploads its own images and downloads its own results.

    Only queuing the work is serial: the thread that gets the lock queues all waiting images. It releases the
    lock before it compiles a kernel, so that batches whose kernels are ready can pass.
    """

    def __init__(self, layer: Dehazer, device: torch.device, batch_size: int) -> None:
        self.layer = copy.deepcopy(layer).to(device).eval()
        self.device = device
        self.batch_size = batch_size
        self.unbatched = device.type == "cpu" and batch_size == 1
        self.transfers = transfers_for(device)
        self._lock = nullcontext() if self.unbatched else self.transfers.lock
        self._compiling = threading.Lock()  # or many threads would compile the same kernels at once
        self._waiting: Waiting = []

    def __call__(self, requests: list[Request], video: Video | None = None) -> list[Result]:
        """Independent images share batches with those of other threads."""
        is_shared = video is None and not self.unbatched
        waiting = self._waiting if is_shared else []
        own: Waiting = [(self._uploaded(request), Future()) for request in requests]
        waiting += own
        for _, future in own:
            while not future.done():
                if is_shared and len(waiting) < self.batch_size:
                    time.sleep(_GATHER_SECONDS)
                with self._locked():
                    if waiting and not future.done():
                        self._run_oldest(waiting, video)
        return [self._download(*future.result(), request.allocate) for request, future in own]

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Hold the lock until the block ends, or until it has to compile."""

        def exchange_locks() -> None:
            held.close()
            held.enter_context(self._compiling)

        with ExitStack() as held, before_compiling(exchange_locks):
            held.enter_context(self._lock)
            yield

    def _uploaded(self, request: Request) -> Request:
        depth = None if request.depth is None else self.transfers.upload(request.depth)
        return Request(*self.upload(request.image, request.mask), request.extras, depth, request.allocate)

    def upload(self, image: Any, mask: Mask) -> Masked:
        return map_planes(self.transfers.upload, image), None if mask is None else self.transfers.upload(mask)

    def _download(self, result: Result, mark: Any, allocate: Allocate | None) -> Result:
        planes = [plane for part in result if part is not None for plane in planes_of(part)]
        on_host = dict(zip(planes, self.transfers.download(planes, mark, allocate), strict=True))
        return Result(*(None if part is None else map_planes(on_host.get, part) for part in result))

    def _next_batch(self, requests: list[Request], in_order: bool) -> list[int]:
        """The oldest request, and those that can share its batch."""
        any_size = not in_order and is_plain(self.layer)
        keys = [(x.image.shape[0] if any_size else _form(x), x.mask is None, x.extras) for x in requests]
        select: Any = takewhile if in_order else filter
        indices = list(select(lambda i: keys[i] == keys[0], range(len(keys))))[: self.batch_size]
        totals = accumulate(prod(requests[i].image.shape[1:]) for i in indices)
        return indices[: max(sum(total <= self.batch_size * PIXELS_PER_SLOT for total in totals), 1)]

    def _run_oldest(self, waiting: Waiting, video: Video | None) -> None:
        indices = self._next_batch([request for request, _ in list(waiting)], in_order=video is not None)
        batch = [waiting.pop(i) for i in reversed(indices)][::-1]
        requests, futures = zip(*sorted(batch, key=lambda x: _form(x[0])), strict=True)
        try:
            results = self._run(list(requests), video)
            mark = self.transfers.mark()
            for future, result in zip(futures, results, strict=True):
                future.set_result((result, mark))
        except Exception as error:
            if len(batch) > 1 and is_out_of_memory(error):
                self.batch_size = len(batch) // 2
                return
            for future in futures:
                future.set_exception(error)
        finally:
            if not futures[0].done():
                with self._lock:
                    waiting[:0] = batch

    @torch.inference_mode()
    def _run(self, requests: list[Request], video: Video | None) -> list[Result]:
        """Requests of one form must be adjacent. A failure leaves the moving averages as they were."""
        extras = requests[0].extras
        batches = [_batch_of(list(alike)) for _, alike in groupby(requests, _form)]
        smoother = video and TemporalSmoother(*batches[0], video.state, SMOOTHING, len(requests))
        depths = [request.depth for request in requests if request.depth is not None]
        depth = _stack(*depths) if depths else None
        context = Context(smoother or NO_SMOOTHING, extras.panorama, extras.score, extras.is_measured, depth)
        results = []
        for batch, called in zip(batches, call_on_batches(self.layer, batches, context), strict=True):
            results += self._results(batch, *called, extras)
        if video and smoother:
            video.state = smoother.state
        return results

    def _results(self, batch: Masked, radiance: Any, haze: Haze | None, extras: Extras) -> list[Result]:
        images, masks = batch
        whole = Result(radiance, visibility=haze.visibility if isinstance(haze, MeasuredHaze) else None)
        if extras.score:
            score = getattr(haze, "score", None)
            whole = whole._replace(score=metrics.haze(images, mask=masks) if score is None else score)
        if extras.maps:
            scene = scene_for(haze or self.layer.estimate(images, mask=masks), images, masks, radiance)
            whole = whole._replace(transmission=scene.transmission, depth=scene.depth)
        return [
            Result(*(None if part is None else map_planes(itemgetter(i), part) for part in whole))
            for i in range(images.shape[0])
        ]
