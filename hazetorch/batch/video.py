"""Dehazing a video file, which a child process decodes and encodes meanwhile."""

from itertools import count

import torch

from ..contract.ycbcr import Frame, YCbCr
from ..datasets.samples import frame_to_image, image_to_frame
from ..formats.atomic import remove_abandoned
from ..formats.video import DamagedOnThreads, Decoding, Frames, transcode
from ..metrics.changes import Changes
from ..workers.processes import isolated
from .depth import MeasuredDepth
from .devices import torch_threads
from .engine import Engine, Extras, Request, Video
from .outputs import remember
from .report import Outcome
from .route import Route
from .settings import Settings
from .still import seam_notices
from .task import Task

_MEASURED = 8  # one frame in this many


class VideoFrames:
    """Takes the frames of one video in order, a few at a time, and returns them dehazed."""

    def __init__(self, task: Task, route: Route, settings: Settings, engine: Engine) -> None:
        self._measured = MeasuredDepth(task, settings)
        self._route = route
        self._settings = settings
        self._engine = engine
        self._video = Video()
        self._changes = Changes()
        self._numbers = count()
        self._had_ycbcr = False
        self._is_panorama = False

    def decoding(self, at_once: int, threaded: bool = False) -> Decoding:
        return Decoding(self._settings.max_pixels, at_once, bool(self._route.subsamplings), threaded)

    def _request(self, frame: Frame, frames: Frames) -> Request:
        height, width = frame.shape[-2:]
        mask = self._settings.mask_for(height, width, frames.orientation)
        valid = None if mask is None else torch.from_numpy(mask)[None]
        depth = self._measured.for_frame(height, width, frames.orientation)
        return Request(frame_to_image(frame), valid, Extras(panorama=frames.is_panorama), depth)

    def __call__(self, frames: Frames) -> list[Frame]:
        requests = [self._request(frame, frames) for frame in frames.pixels]
        self._is_panorama = frames.is_panorama
        results = []
        for found in self._engine(requests, self._video):
            self._measured.add(found)
            results.append(image_to_frame(found.radiance))
        for frame, result, request in zip(frames.pixels, results, requests, strict=True):
            self._had_ycbcr |= isinstance(frame, YCbCr)
            if next(self._numbers) % _MEASURED == 0:
                self._changes.add(frame, result, request.mask)
        return results

    def done(self, task: Task, notices: list[str]) -> Outcome:
        if self._settings.sample_options.linear:
            notices = [*notices, "--linear applies only to images"]
        if self._is_panorama:
            notices = [*notices, *seam_notices(self._engine.layer)]
        route = self._route.name(self._had_ycbcr)
        measures = self._changes.measures() | self._measured.measures()
        return task.done(
            notices + self._measured.notices() + self._changes.notices(), route=route, **measures
        )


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
        frames = VideoFrames(task, route, settings, engine)
        return _transcode(task, frames, settings, frames.decoding(engine.batch_size, threaded))

    try:
        outcome = attempt(threaded=True)
    except DamagedOnThreads:
        outcome = attempt(threaded=False)
    remember(task, task.target, settings, outcome)
    return outcome
