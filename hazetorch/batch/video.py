"""Dehazing a video, whose frames a helper decodes and encodes meanwhile."""

import numpy as np
import torch
from torch import Tensor

from ..contract.arrays import to_mask
from ..contract.masks import mask_for
from ..io.atomic import partial_path
from ..io.isolation import isolated
from ..io.video import transcode
from ..layer.memory import SMOOTHING, Memory
from .compute import Compute
from .devices import download, is_out_of_memory, upload
from .report import Outcome
from .settings import Settings
from .task import Task


def _as_image(frame: np.ndarray) -> Tensor:
    return torch.from_numpy(frame if frame.dtype == np.uint8 else frame / np.float32(65535))


def _as_frame(image: Tensor) -> np.ndarray:
    values = image.numpy()
    return values if values.dtype == np.uint8 else np.rint(values * np.float32(65535)).astype(np.uint16)


class Frames:
    """Takes the frames of one video in order, a few at a time, and gives them back dehazed."""

    def __init__(self, settings: Settings, compute: Compute) -> None:
        self._settings = settings
        self._compute = compute
        self._memory = Memory()

    def __call__(self, frames: list[np.ndarray]) -> list[np.ndarray]:
        results: list[np.ndarray] = []
        while len(results) < len(frames):
            batch = frames[len(results) :][: self._compute.batch_size]
            before = self._memory.snapshot()
            try:
                results += self._run(batch)
            except Exception as error:
                if len(batch) == 1 or not is_out_of_memory(error):
                    raise
                self._compute.batch_size = len(batch) // 2
                self._memory = before
        return results

    @torch.inference_mode()
    def _run(self, frames: list[np.ndarray]) -> list[np.ndarray]:
        device = self._compute.device
        images = upload([_as_image(frame) for frame in frames], device)
        mask = to_mask(self._settings.mask_for(*images.shape[-2:]))
        mask = None if mask is None else mask_for(images, mask.to(device))
        self._memory.advance(images, mask, SMOOTHING, len(frames))
        radiance, _ = self._compute.layer._dehaze(images, mask, self._memory)
        (results,) = download([radiance])
        return [_as_frame(result) for result in results]


def dehaze_video(task: Task, settings: Settings, compute: Compute) -> Outcome:
    arguments = task.source, task.target, settings.encoding, settings.max_pixels, compute.batch_size
    try:
        return task.done(isolated(transcode, *arguments, callback=Frames(settings, compute)))
    finally:
        partial_path(task.target).unlink(missing_ok=True)  # left by a helper that died
