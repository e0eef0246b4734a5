"""Dehazing a video file, which a child process decodes and encodes meanwhile."""

import numpy as np
import torch

from ..api import VideoDehazer
from ..io.atomic import partial_path
from ..io.processes import isolated
from ..io.samples import frame_to_image, image_to_frame
from ..io.video import transcode
from .compute import Compute
from .devices import download, is_out_of_memory, upload
from .report import Outcome
from .settings import Settings
from .task import Task


class FrameBatches:
    """Takes the frames of one video in order, a few at a time, and returns them dehazed."""

    def __init__(self, settings: Settings, compute: Compute) -> None:
        self._settings = settings
        self._compute = compute
        self._video = VideoDehazer(compute.layer)

    @torch.inference_mode()
    def __call__(self, frames: list[np.ndarray]) -> list[np.ndarray]:
        results: list[np.ndarray] = []
        while batch := frames[len(results) :][: self._compute.batch_size]:
            try:
                images = upload([frame_to_image(frame) for frame in batch], self._compute.device)
                radiance = self._video.batch(images, mask=self._settings.mask_for(*images.shape[-2:]))
            except Exception as error:  # a call that fails leaves the moving averages as they were
                if len(batch) == 1 or not is_out_of_memory(error):
                    raise
                self._compute.batch_size = len(batch) // 2
                continue
            results += map(image_to_frame, download([radiance])[0])
        return results


def dehaze_video(task: Task, settings: Settings, compute: Compute) -> Outcome:
    arguments = task.source, task.target, settings.encoding, settings.max_pixels, compute.batch_size
    try:
        return task.done(isolated(transcode, *arguments, callback=FrameBatches(settings, compute)))
    finally:
        partial_path(task.target).unlink(missing_ok=True)  # left behind if the child died
