"""One file from disk to disk."""

import errno
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ..api import VideoDehazer
from ..arrays import check_values, to_array, to_tensor
from ..functional.contract import check_count
from ..io.decode import read_picture
from ..io.encode import write_map, write_picture
from ..io.video import transcode
from ..methods.base import Dehazer
from .compute import Compute, pick_device
from .plan import Task
from .report import Outcome

DISK_FULL = "the disk is full"
_PIXELS_PER_THREAD = 12_000_000  # in memory at once; a larger image waits until it can be alone
_ACCELERATOR_BATCH = 8


@dataclass(frozen=True)
class Settings:
    layer: Dehazer
    quality: int
    overwrite: bool
    max_pixels: int
    device: str
    batch_size: int | None
    workers: int | None

    def __post_init__(self) -> None:
        for name in ("quality", "max_pixels", "batch_size", "workers"):
            check_count(getattr(self, name), name, 1)
        if self.quality > 100:
            raise ValueError(f"quality must be from 1 to 100, not {self.quality}")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Budget:
    """Limits the pixels that all threads together hold."""

    def __init__(self, limit: int) -> None:
        self._limit, self._used, self._changed = limit, 0, threading.Condition()

    @contextmanager
    def lease(self) -> Iterator[Callable[[int], None]]:
        held = 0

        def take(pixels: int) -> None:
            nonlocal held
            with self._changed:
                self._changed.wait_for(lambda: self._used == 0 or self._used + pixels <= self._limit)
                self._used, held = self._used + pixels, pixels

        try:
            yield take
        finally:
            with self._changed:
                self._used -= held
                self._changed.notify_all()


class Worker:
    """Holds the model on its device. `threads` threads may call it at once."""

    def __init__(self, settings: Settings) -> None:
        device = pick_device(settings.device)
        batch_size = settings.batch_size or (1 if device.type == "cpu" else _ACCELERATOR_BATCH)
        self.settings, self.compute = settings, Compute(settings.layer, device, batch_size)
        # Threads that wait for a batch or for the disk use no core.
        self.threads = settings.workers or usable_cores() + batch_size
        self.stop = threading.Event()
        self._budget = _Budget(_PIXELS_PER_THREAD * self.threads)

    def __call__(self, task: Task) -> Outcome:
        try:
            if not task.source.is_file():
                raise ValueError("not a regular file, or a broken link")
            with self._budget.lease() as take:
                notices = self._video(task) if task.is_video else self._image(task, take)
        except Exception as error:  # decoders raise every kind, and one bad file must not end the job
            full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
            if full:
                self.stop.set()
            return Outcome(
                str(task.source), str(task.target), "failed", DISK_FULL if full else str(error) or repr(error)
            )
        return Outcome(str(task.source), str(task.target), "done", notices=tuple(notices))

    def _image(self, task: Task, admit: Callable[[int], None]) -> list[str]:
        picture = read_picture(task.source, max_pixels=self.settings.max_pixels, admit=admit)
        image = to_tensor(picture.pixels)
        check_values(image)
        radiance, *maps = self.compute(image, len(task.outputs) > 1)
        del image
        picture = replace(picture, pixels=to_array(radiance, picture.pixels))
        del radiance
        for path, values in zip((task.transmission, task.depth), maps, strict=False):
            if path and (self.settings.overwrite or not path.is_file()):
                write_map(path, values[0].float().numpy())
        if task.target.is_file() and not self.settings.overwrite:
            return ["its output existed and was kept"]
        return picture.notices + write_picture(task.target, picture, quality=self.settings.quality)

    def _video(self, task: Task) -> list[str]:
        dehazer = VideoDehazer(self.compute.layer)

        def frame(pixels: np.ndarray) -> np.ndarray:
            return to_array(dehazer.step(to_tensor(pixels).to(self.compute.device)), pixels)

        return transcode(task.source, task.target, frame, max_pixels=self.settings.max_pixels)
