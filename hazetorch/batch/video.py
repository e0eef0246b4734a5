"""Dehazing a video file, which a child process decodes and encodes meanwhile."""

from itertools import count, groupby
from typing import Any

import numpy as np
import torch

from ..api import VideoDehazer, step_ycbcr
from ..contract.ycbcr import Frame, YCbCr
from ..datasets.samples import frame_to_image, image_to_frame
from ..formats.atomic import remove_abandoned
from ..formats.video import DAMAGED_ON_THREADS, Decoding, transcode
from ..metrics.changes import Changes
from ..workers.processes import isolated
from .compute import Compute, stack
from .devices import is_out_of_memory, torch_threads
from .outputs import remember
from .report import Outcome
from .settings import Settings
from .task import Task

_MEASURED = 8  # one frame in this many


class FrameBatches:
    """Takes the frames of one video in order, a few at a time, and returns them dehazed."""

    def __init__(self, settings: Settings, compute: Compute) -> None:
        self._settings = settings
        self._compute = compute
        self._video = VideoDehazer(compute.layer)
        self._changes = Changes()
        self._numbers = count()
        self.takes_ycbcr = compute.takes_ycbcr and settings.mask is None

    def __call__(self, frames: list[Frame]) -> list[Frame]:
        results: list[Frame] = []
        for kind, run in groupby(frames, type):
            alike: list[Any] = list(run)
            results += [step_ycbcr(self._video, x)[0] for x in alike] if kind is YCbCr else self._rgb(alike)
        mask = self._settings.mask
        for frame, result in zip(frames, results, strict=True):
            if next(self._numbers) % _MEASURED == 0:
                self._changes.add(frame, result, None if mask is None else mask[None])
        return results

    @torch.inference_mode()
    def _rgb(self, frames: list[np.ndarray]) -> list[np.ndarray]:
        results: list[np.ndarray] = []
        transfers = self._compute.transfers
        while rest := frames[len(results) :]:
            batch = rest[: self._compute.fitting([frame[0].size for frame in rest])]
            try:
                images = transfers.upload(stack([frame_to_image(frame) for frame in batch]))
                radiance = self._video.batch(images, mask=self._settings.mask_for(*images.shape[-2:]))
            except Exception as error:  # a call that fails leaves the moving averages as they were
                if len(batch) == 1 or not is_out_of_memory(error):
                    raise
                self._compute.batch_size = len(batch) // 2
                continue
            (dehazed,) = transfers.download([radiance], transfers.mark())
            results += map(image_to_frame, dehazed)
        return results

    def done(self, task: Task, notices: list[str]) -> Outcome:
        if self._settings.sample_options.linear:
            notices = [*notices, "--linear applies only to images"]
        return task.done(notices + self._changes.notices(), **self._changes.measures())


def _transcode(task: Task, settings: Settings, compute: Compute, threaded: bool) -> Outcome:
    frames = FrameBatches(settings, compute)
    decoding = Decoding(settings.max_pixels, compute.batch_size, frames.takes_ycbcr, threaded)
    # Torch's threads spin between frames, which slows the codecs. In YCbCr, those are most of the work.
    threads = torch.get_num_threads()
    try:
        with torch_threads(max(threads // 2, 1) if frames.takes_ycbcr else threads):
            notices = isolated(
                transcode, task.source, task.target, settings.encoding, decoding, callback=frames
            )
    except BaseException:
        remove_abandoned(task.target.parent)  # the child may have died
        raise
    return frames.done(task, notices)


def dehaze_video(task: Task, settings: Settings, compute: Compute) -> Outcome:
    try:
        outcome = _transcode(task, settings, compute, threaded=True)
    except ValueError as error:
        if str(error) != DAMAGED_ON_THREADS:
            raise
        outcome = _transcode(task, settings, compute, threaded=False)
    remember(task, task.target, settings, outcome)
    return outcome
