"""Running a layer on a device for many threads, with equal sizes batched."""

import copy
import threading
import time
from concurrent.futures import Future
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..api import VideoDehazer
from ..contract.masks import Mask
from ..layer.base import Dehazer
from ..methods import Adaptive
from ..metrics import haze

_GATHER_SECONDS = 0.005
# CUDA and MPS; MPS, for one buffer; the CPU; and CUDA's libraries.
_OUT_OF_MEMORY = ("out of memory", "Invalid buffer size", "can't allocate memory", "ALLOC_FAILED")


class Request(NamedTuple):
    image: Tensor  # (C, H, W)
    mask: Mask
    maps: bool  # whether the transmission and the depth are wanted
    panorama: bool

    @property
    def kind(self) -> object:
        """Requests of one kind can share a batch."""
        return self.image.shape, self.image.dtype, self.mask is None, self.maps, self.panorama


class Result(NamedTuple):
    """On the CPU."""

    haze: Tensor
    radiance: Tensor
    transmission: Tensor | None = None
    depth: Tensor | None = None


def pick_device(name: str) -> torch.device:
    """The device of that name, or for "auto" the accelerator if there is one."""
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    if name == "auto":
        return accelerator or torch.device("cpu")
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise ValueError(f"unknown device {name!r}; use auto, cpu, cuda, cuda:1 or mps") from error
    if device.type == "cpu":
        return device
    is_ours = accelerator is not None and accelerator.type == device.type
    if not is_ours or (device.index or 0) >= torch.accelerator.device_count():
        raise ValueError(f"device {name} is not available on this machine; use auto or cpu")
    return device


def _is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return any(words in str(error) for words in _OUT_OF_MEMORY)


class Compute:
    """Threads call it with one image each; whoever gets the device runs all that wait."""

    def __init__(self, layer: Dehazer, device: torch.device, batch_size: int) -> None:
        self.layer = copy.deepcopy(layer).to(device)
        self.device = device
        self.batch_size = batch_size
        self._alone = device.type == "cpu" and batch_size == 1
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
        if self._alone:
            (result,) = self._run([request])
            return result
        future: Future[Result] = Future()
        self._waiting.append((request, future))
        while not future.done():
            with self._turn:
                if not future.done():
                    self._serve()
        return future.result()

    def _serve(self) -> None:
        """Run the oldest request, and those of its kind."""
        if len(self._waiting) < self.batch_size:
            time.sleep(_GATHER_SECONDS)
        kinds = [request.kind for request, _ in list(self._waiting)]
        places = [i for i, kind in enumerate(kinds) if kind == kinds[0]][: self.batch_size]
        requests, futures = zip(*(self._waiting[i] for i in places), strict=True)
        try:
            for future, result in zip(futures, self._run(list(requests)), strict=True):
                future.set_result(result)
        except Exception as error:
            if len(places) > 1 and _is_out_of_memory(error):
                self.batch_size = len(places) // 2
                return
            for future in futures:
                future.set_exception(error)
        for i in reversed(places):
            del self._waiting[i]

    def _upload(self, parts: list[Tensor]) -> Tensor:
        first = parts[0]
        if self.device.type == "cuda":
            staging = torch.empty(len(parts), *first.shape, dtype=first.dtype, pin_memory=True)
            return torch.stack(parts, out=staging).to(self.device, non_blocking=True)
        return (first[None] if len(parts) == 1 else torch.stack(parts)).to(self.device)

    def _download(self, batches: list[Tensor]) -> list[Result]:
        pinned = self.device.type == "cuda"
        batches = [batch.to("cpu", non_blocking=pinned) for batch in batches]
        if pinned:
            torch.cuda.synchronize(self.device)
        return [Result(*parts) for parts in zip(*batches, strict=True)]

    @torch.inference_mode()
    def _run(self, requests: list[Request]) -> list[Result]:
        first = requests[0]
        layer = self.layer_for(first.panorama)
        images = self._upload([request.image for request in requests])
        masks = [request.mask for request in requests if request.mask is not None]
        masked = {"mask": self._upload(masks)} if masks else {}  # a subclass's `forward` may take none
        amounts = haze(images, **masked)
        if not first.maps:
            return self._download([amounts, layer(images, **masked)])
        scene = layer.decompose(images, **masked)
        return self._download([amounts, scene.radiance, scene.transmission, scene.depth])


class InOrder:
    """`Compute` for the frames of one sequence, which it smooths over time."""

    def __init__(self, compute: Compute) -> None:
        self._compute = compute
        self._video = VideoDehazer(compute.layer).to(compute.device)

    @torch.inference_mode()
    def __call__(self, request: Request) -> Result:
        video = self._video
        layer = self._compute.layer_for(request.panorama)
        if layer is not video.layer:
            video.layer = layer
            video.reset()
        image, mask = video._advance(request.image, request.mask)
        amount = haze(image, mask=mask).cpu()
        if not request.maps:
            radiance, _ = layer._dehaze(image, mask, video._memory)
            return Result(amount, radiance.cpu())
        scene = layer._decompose(image, mask, video._memory)
        return Result(amount, scene.radiance.cpu(), scene.transmission.cpu(), scene.depth.cpu())
