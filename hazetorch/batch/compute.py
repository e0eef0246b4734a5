"""Running a layer on a device for many threads, in batches."""

import copy
import threading
import time
from concurrent.futures import Future
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from ..contract.masks import Mask
from ..layer.base import Dehazer
from ..methods import Adaptive
from .devices import download, is_out_of_memory, upload
from .mixed import Batch, mixes_sizes, run_apart, run_together

_GATHER_SECONDS = 0.005


class Request(NamedTuple):
    image: Tensor  # (C, H, W)
    mask: Mask
    maps: bool  # whether the transmission and the depth are wanted
    panorama: bool


class Result(NamedTuple):
    """On the CPU."""

    haze: Tensor
    radiance: Tensor
    transmission: Tensor | None = None
    depth: Tensor | None = None


def _size(request: Request) -> tuple[tuple[int, ...], str]:
    return tuple(request.image.shape), str(request.image.dtype)


class Compute:
    """Threads call it with one image each; whoever gets the device runs all that wait."""

    def __init__(self, layer: Dehazer, device: torch.device, batch_size: int, small: bool = False) -> None:
        self.layer = copy.deepcopy(layer).to(device)
        self.device = device
        self.batch_size = batch_size
        self.without_kernels = small and device.type == "cpu"
        self.one_by_one = device.type == "cpu" and batch_size == 1
        self._mixes_sizes = mixes_sizes(layer)
        self._waiting: list[tuple[Request, Future[Result]]] = []
        self._turn = threading.Lock()

    @cached_property
    def _wrapping(self) -> Dehazer:
        layer = copy.copy(self.layer)
        if isinstance(layer, Adaptive):
            layer.wrap = True
        return layer

    def layer_for(self, panorama: bool) -> Dehazer:
        return self._wrapping if panorama else self.layer

    def __call__(self, request: Request) -> Result:
        if self.one_by_one:
            (result,) = self._run([request])
            return result
        future: Future[Result] = Future()
        self._waiting.append((request, future))
        while not future.done():
            with self._turn:
                if not future.done():
                    self._serve()
        return future.result()

    def _kind(self, request: Request) -> object:
        """Requests of one kind can run at once."""
        size = len(request.image) if self._mixes_sizes else _size(request)
        return size, request.mask is None, request.maps, request.panorama

    def _serve(self) -> None:
        """Run the oldest request, and those of its kind."""
        if len(self._waiting) < self.batch_size:
            time.sleep(_GATHER_SECONDS)
        kinds = [self._kind(request) for request, _ in list(self._waiting)]
        places = [i for i, kind in enumerate(kinds) if kind == kinds[0]][: self.batch_size]
        chosen = sorted((self._waiting[i] for i in places), key=lambda waiting: _size(waiting[0]))
        requests, futures = zip(*chosen, strict=True)
        try:
            for future, result in zip(futures, self._run(list(requests)), strict=True):
                future.set_result(result)
        except Exception as error:
            if len(places) > 1 and is_out_of_memory(error):
                self.batch_size = len(places) // 2
                return
            for future in futures:
                future.set_exception(error)
        for i in reversed(places):
            del self._waiting[i]

    def _stacked(self, requests: list[Request]) -> Batch:
        masks = [request.mask for request in requests if request.mask is not None]
        images = upload([request.image for request in requests], self.device)
        return Batch(images, upload(masks, self.device) if masks else None)

    @torch.inference_mode()
    def _run(self, requests: list[Request]) -> list[Result]:
        """Those of one size must stand together."""
        first = requests[0]
        layer = self.layer_for(first.panorama)
        batches = [self._stacked(list(same)) for _, same in groupby(requests, _size)]
        if self._mixes_sizes and isinstance(layer, Adaptive):
            outputs = run_together(layer, batches, first.maps, self.without_kernels)
        else:
            outputs = [run_apart(layer, batch, first.maps) for batch in batches]
        return [Result(*parts) for output in outputs for parts in zip(*download(output), strict=True)]
