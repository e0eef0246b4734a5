"""Running a layer on a device for many threads, in batches."""

import copy
import threading
import time
from concurrent.futures import Future
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from .. import metrics
from ..contract.masks import Mask
from ..layer.base import Dehazer, Masked, estimate_each, scene_for
from ..layer.haze import Haze
from ..layer.tiles import restore_in_tiles
from .devices import download, is_out_of_memory, upload

_GATHER_SECONDS = 0.005
_TILE_PIXELS = 100_000  # without kernels, this keeps torch's temporaries in the CPU's cache


class Request(NamedTuple):
    image: Tensor  # (C, H, W)
    mask: Mask
    maps: bool  # whether to return the transmission and the depth
    panorama: bool


class Result(NamedTuple):
    """For one image, on the CPU."""

    score: Tensor  # of `metrics.haze`
    radiance: Tensor
    transmission: Tensor | None = None
    depth: Tensor | None = None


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
    return [Result(*parts) for parts in zip(*download(outputs), strict=True)]


class Compute:
    """Each thread calls it with one image. The thread that gets the device runs all waiting images."""

    def __init__(self, layer: Dehazer, device: torch.device, batch_size: int, small_job: bool) -> None:
        self.layer = copy.deepcopy(layer).to(device)
        self.device = device
        self.batch_size = batch_size
        self.without_kernels = small_job and device.type == "cpu"
        self.unbatched = device.type == "cpu" and batch_size == 1
        self.capabilities = self.layer.capabilities
        self._waiting: list[tuple[Request, Future[Result]]] = []
        self._device_lock = threading.Lock()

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
        if self.unbatched:
            return self._run([request])[0]
        future: Future[Result] = Future()
        self._waiting.append((request, future))
        while not future.done():
            with self._device_lock:
                if not future.done():
                    self._run_oldest()
        return future.result()

    def _batch_key(self, request: Request) -> object:
        size = len(request.image) if self.capabilities.mixed_sizes else _size(request)
        return size, request.mask is None, request.maps, request.panorama

    def _run_oldest(self) -> None:
        """Run the oldest request, with those that can share its batch."""
        if len(self._waiting) < self.batch_size:
            time.sleep(_GATHER_SECONDS)
        keys = [self._batch_key(request) for request, _ in list(self._waiting)]
        indices = [i for i, key in enumerate(keys) if key == keys[0]][: self.batch_size]
        chosen = sorted((self._waiting[i] for i in indices), key=lambda waiting: _size(waiting[0]))
        requests, futures = zip(*chosen, strict=True)
        try:
            for future, result in zip(futures, self._run(list(requests)), strict=True):
                future.set_result(result)
        except Exception as error:
            if len(indices) > 1 and is_out_of_memory(error):
                self.batch_size = len(indices) // 2
                return
            for future in futures:
                future.set_exception(error)
        for i in reversed(indices):
            del self._waiting[i]

    def upload(self, requests: list[Request]) -> Masked:
        masks = [request.mask for request in requests if request.mask is not None]
        images = upload([request.image for request in requests], self.device)
        return images, upload(masks, self.device) if masks else None

    @torch.inference_mode()
    def _run(self, requests: list[Request]) -> list[Result]:
        """Requests of equal size must be adjacent."""
        maps = requests[0].maps
        layer = self.layer_for(requests[0].panorama)
        batches = [self.upload(list(same)) for _, same in groupby(requests, _size)]
        if not (self.capabilities.mixed_sizes or maps):
            ((images, masks),) = batches
            radiance = (
                layer(images) if masks is None else layer(images, mask=masks)
            )  # `forward` may take none
            return results_for(layer, batches[0], None, radiance, maps)
        # All work is queued before the first download waits for the device.
        estimated = list(zip(batches, estimate_each(layer, batches), strict=True))
        restored = [(batch, haze, self._restore(layer, *batch, haze)) for batch, haze in estimated]
        return [result for parts in restored for result in results_for(layer, *parts, maps)]

    def _restore(self, layer: Dehazer, images: Tensor, masks: Mask, haze: Haze) -> Tensor:
        if self.without_kernels and self.capabilities.tiles:
            return restore_in_tiles(layer, images, haze, masks, _TILE_PIXELS)
        return layer.restore(images, haze, mask=masks)
