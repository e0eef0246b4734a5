"""Dehazing a video, whose frames a helper decodes and encodes meanwhile."""

import numpy as np
import torch

from ..api import VideoDehazer
from ..contract.arrays import to_array, to_mask, to_tensor
from ..io.atomic import partial_path
from ..io.isolation import isolated
from ..io.video import transcode
from .compute import Compute
from .devices import download, is_out_of_memory, upload
from .report import Outcome
from .settings import Settings
from .task import Task


class Frames:
    """Takes the frames of one video in order, a few at a time, and gives them back dehazed."""

    def __init__(self, settings: Settings, compute: Compute) -> None:
        self._settings = settings
        self._compute = compute
        self._video = VideoDehazer(compute.layer)

    def __call__(self, frames: list[np.ndarray]) -> list[np.ndarray]:
        results: list[np.ndarray] = []
        while len(results) < len(frames):
            batch = frames[len(results) :][: self._compute.batch_size]
            before = self._video._memory.snapshot()
            try:
                results += self._run(batch)
            except Exception as error:
                if len(batch) == 1 or not is_out_of_memory(error):
                    raise
                self._compute.batch_size = len(batch) // 2
                self._video._memory = before
        return results

    @torch.inference_mode()
    def _run(self, frames: list[np.ndarray]) -> list[np.ndarray]:
        device = self._compute.device
        mask = to_mask(self._settings.mask_for(*frames[0].shape[:2]))
        images = upload([to_tensor(frame) for frame in frames], device)
        images, mask = self._video._advance(images, None if mask is None else mask.to(device), len(frames))
        radiance, _ = self._video.layer._dehaze(images, mask, self._video._memory)
        (results,) = download([radiance])
        return [to_array(result, frame) for result, frame in zip(results, frames, strict=True)]


def dehaze_video(task: Task, settings: Settings, compute: Compute) -> Outcome:
    arguments = task.source, task.target, settings.encoding, settings.max_pixels, compute.batch_size
    try:
        return task.done(isolated(transcode, *arguments, callback=Frames(settings, compute)))
    finally:
        partial_path(task.target).unlink(missing_ok=True)  # left by a helper that died
