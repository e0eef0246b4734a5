"""Running a layer on a device for many threads, in batches."""

import copy
import time
from concurrent.futures import Future
from itertools import accumulate, groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import metrics
from ..contract.masks import Mask
from ..contract.ycbcr import YCbCr
from ..layer.base import Dehazer, Masked, estimate_each, scene_for
from ..layer.haze import Haze
from ..layer.ycbcr import dehaze_ycbcr
from .devices import is_out_of_memory
from .transfers import transfers_for

_GATHER_SECONDS = 0.005
PIXELS_PER_SLOT = 1920 * 1088  # a larger image takes several places in a batch; MPS swaps before it raises


class Request(NamedTuple):
    image: Any  # a `(C, H, W)` tensor, or `YCbCr` if the `Compute` takes it
    mask: Mask = None
    maps: bool = False  # whether to return the transmission and the depth
    panorama: bool = False


class Result(NamedTuple):
    """For one image."""

    score: Any  # of `metrics.haze`
    radiance: Any  # of the type of the image
    transmission: Tensor | None = None
    depth: Tensor | None = None


Queued = tuple[Result, Any]  # still on the device, and the `Transfers.mark` after it


def stack(tensors: list[Tensor]) -> Tensor:
    return tensors[0][None] if len(tensors) == 1 else torch.stack(tensors)


def batch_of(requests: list[Request]) -> Masked:
    masks = [request.mask for request in requests if request.mask is not None]
    return stack([request.image for request in requests]), stack(masks) if masks else None


def _size(request: Request) -> tuple[tuple[int, ...], str]:
    return tuple(request.image.shape), str(request.image.dtype)


def results_for(
    layer: Dehazer, batch: Masked, haze: Haze | None, radiance: Tensor, maps: bool
) -> list[Result]:
    """Unless the estimate has a score, this runs the default network for one."""
    images, masks = batch
    score = getattr(haze, "score", None)
    outputs = [metrics.haze(images, mask=masks) if score is None else score, radiance]
    if maps and haze is not None:
        scene = scene_for(layer, images, masks, haze, radiance)
        outputs += [scene.transmission, scene.depth]
    return [Result(*parts) for parts in zip(*outputs, strict=True)]


class Compute:
    """Each thread calls it with one image.

    Each thread uploads its own image and downloads its own result. Only queuing the work is serial: the
    thread that gets the lock queues all waiting images.
    """

    def __init__(self, layer: Dehazer, device: torch.device, batch_size: int, small_job: bool) -> None:
        self.layer = copy.deepcopy(layer).to(device)
        self.device = device
        self.batch_size = batch_size
        self.without_kernels = small_job and device.type == "cpu"
        self.unbatched = device.type == "cpu" and batch_size == 1
        self.capabilities = self.layer.capabilities
        self.takes_ycbcr = device.type == "cpu" and self.capabilities.ycbcr
        self._waiting: list[tuple[Request, Future[Queued]]] = []
        self.transfers = transfers_for(device)

    def layer_for(self, panorama: bool) -> Dehazer:
        """The layer for an image, sharing its weights with `self.layer`."""
        options = {
            "computes_score": self.capabilities.scores,
            "wrap": panorama and self.capabilities.panoramas,
        }
        if not any(options.values()):
            return self.layer
        layer = copy.copy(self.layer)
        vars(layer).update({name: True for name, enabled in options.items() if enabled})
        return layer

    def __call__(self, request: Request) -> Result:
        if isinstance(request.image, YCbCr):
            radiance, haze = dehaze_ycbcr(self.layer_for(panorama=False), request.image)
            return Result(haze.score, radiance)
        if self.unbatched:
            return self._run([request])[0]
        future: Future[Queued] = Future()
        self._waiting.append((self.upload(request), future))
        while not future.done():
            if len(self._waiting) < self.batch_size:
                time.sleep(_GATHER_SECONDS)
            with self.transfers.lock:
                if not future.done():
                    self._run_oldest()
        return self.download(*future.result())

    def upload(self, request: Request) -> Request:
        mask = None if request.mask is None else self.transfers.upload(request.mask)
        return request._replace(image=self.transfers.upload(request.image), mask=mask)

    def download(self, result: Result, mark: Any) -> Result:
        return Result(*self.transfers.download([part for part in result if part is not None], mark))

    def fitting(self, pixels: list[int]) -> int:
        """How many of the first images of these sizes fit into one batch."""
        totals = accumulate(pixels[: self.batch_size])
        return max(sum(total <= self.batch_size * PIXELS_PER_SLOT for total in totals), 1)

    def _batch_key(self, request: Request) -> object:
        size = len(request.image) if self.capabilities.mixed_sizes else _size(request)
        return size, request.mask is None, request.maps, request.panorama

    def _run_oldest(self) -> None:
        """Run the oldest request, with those that can share its batch."""
        keys = [self._batch_key(request) for request, _ in list(self._waiting)]
        indices = [i for i, key in enumerate(keys) if key == keys[0]]
        del indices[self.fitting([self._waiting[i][0].image.shape[1:].numel() for i in indices]) :]
        chosen = sorted((self._waiting[i] for i in indices), key=lambda waiting: _size(waiting[0]))
        requests, futures = zip(*chosen, strict=True)
        try:
            results = self._run(list(requests))
            mark = self.transfers.mark()
            for future, result in zip(futures, results, strict=True):
                future.set_result((result, mark))
        except Exception as error:
            if len(indices) > 1 and is_out_of_memory(error):
                self.batch_size = len(indices) // 2
                return
            for future in futures:
                future.set_exception(error)
        for i in reversed(indices):
            del self._waiting[i]

    @torch.inference_mode()
    def _run(self, requests: list[Request]) -> list[Result]:
        """Requests of equal size must be adjacent."""
        maps = requests[0].maps
        layer = self.layer_for(requests[0].panorama)
        batches = [batch_of(list(same)) for _, same in groupby(requests, _size)]
        if not (self.capabilities.mixed_sizes or maps):
            ((images, masks),) = batches
            # A user's `forward` may take no mask.
            radiance = layer(images) if masks is None else layer(images, mask=masks)
            return results_for(layer, batches[0], None, radiance, maps)
        results = []
        for (images, masks), haze in zip(batches, estimate_each(layer, batches), strict=True):
            radiance = layer.restore(images, haze, mask=masks)
            results += results_for(layer, (images, masks), haze, radiance, maps)
        return results
