"""Dehazing a video, frame after frame."""

from collections.abc import Callable

import numpy as np

from ..api import VideoDehazer
from ..contract.arrays import apply
from ..io.atomic import partial_path
from ..io.isolation import isolated
from ..io.video import transcode
from .compute import Compute
from .report import Outcome
from .settings import Settings
from .task import Task


def frame_function(settings: Settings, compute: Compute) -> Callable[[np.ndarray], np.ndarray]:
    """For the frames of one video."""
    dehazer = VideoDehazer(compute.layer).to(compute.device)
    return lambda pixels: apply(dehazer.step, pixels, settings.mask_for(*pixels.shape[:2]))


def dehaze_video(task: Task, settings: Settings, compute: Compute) -> Outcome:
    arguments = task.source, task.target, settings.encoding, settings.max_pixels
    try:
        return task.done(isolated(transcode, *arguments, callback=frame_function(settings, compute)))
    finally:
        partial_path(task.target).unlink(missing_ok=True)  # left by a helper that died
