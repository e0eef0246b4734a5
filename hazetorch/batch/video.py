"""Dehazing a video file, which a child process decodes and encodes meanwhile."""

from itertools import count

import torch

from ..contract.ycbcr import Frame, YCbCr
from ..datasets.samples import frame_to_image, image_to_frame
from ..formats.atomic import remove_abandoned
from ..formats.video import DamagedOnThreads, Decoding, transcode
from ..metrics.changes import Changes
from ..workers.processes import isolated
from .devices import torch_threads
from .engine import Engine, Request, Video
from .outputs import remember
from .report import Outcome
from .route import Route
from .settings import Settings
from .task import Task

_MEASURED = 8  # one frame in this many


class VideoFrames:
    """Takes the frames of one video in order, a few at a time, and returns them dehazed."""

    def __init__(self, route: Route, settings: Settings, engine: Engine) -> None:
        self._route = route
        self._settings = settings
        self._engine = engine
        self._video = Video()
        self._changes = Changes()
        self._numbers = count()
        self._had_ycbcr = False

    def decoding(self, at_once: int, threaded: bool = False) -> Decoding:
        return Decoding(self._settings.max_pixels, at_once, bool(self._route.subsamplings), threaded)

    def _request(self, frame: Frame) -> Request:
        mask = self._settings.mask_for(*frame.shape[-2:])
        return Request(frame_to_image(frame), None if mask is None else torch.from_numpy(mask)[None])

    def __call__(self, frames: list[Frame]) -> list[Frame]:
        requests = list(map(self._request, frames))
        results = [image_to_frame(result.radiance) for result in self._engine(requests, self._video)]
        for frame, result, request in zip(frames, results, requests, strict=True):
            self._had_ycbcr |= isinstance(frame, YCbCr)
            if next(self._numbers) % _MEASURED == 0:
                self._changes.add(frame, result, request.mask)
        return results

    def done(self, task: Task, notices: list[str]) -> Outcome:
        if self._settings.sample_options.linear:
            notices = [*notices, "--linear applies only to images"]
        route = self._route.name(self._had_ycbcr)
        return task.done(notices + self._changes.notices(), route=route, **self._changes.measures())


def _transcode(task: Task, frames: VideoFrames, settings: Settings, decoding: Decoding) -> Outcome:
    # Torch's threads spin between frames, which slows the codecs. In YCbCr, those are most of the work.
    threads = torch.get_num_threads()
    try:
        with torch_threads(max(threads // 2, 1) if decoding.ycbcr else threads):
            notices = isolated(
                transcode, task.source, task.target, settings.encoding, decoding, callback=frames
            )
    except BaseException:
        remove_abandoned(task.target.parent)  # the child may have died
        raise
    return frames.done(task, notices)


def dehaze_video(task: Task, route: Route, settings: Settings, engine: Engine) -> Outcome:
    def attempt(threaded: bool) -> Outcome:
        frames = VideoFrames(route, settings, engine)
        return _transcode(task, frames, settings, frames.decoding(engine.batch_size, threaded))

    try:
        outcome = attempt(threaded=True)
    except DamagedOnThreads:
        outcome = attempt(threaded=False)
    remember(task, task.target, settings, outcome)
    return outcome
