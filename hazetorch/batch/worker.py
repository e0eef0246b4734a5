"""Processing one file from disk to disk."""

import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import cycle

from ..formats.errors import DISK_FULL
from ..kernels.backends import fused_here
from ..workers.processes import retry_after_crash
from . import still
from .budget import PixelBudget
from .devices import pick_devices
from .engine import Engine, Request, Result
from .report import Outcome
from .route import Kind, Route, choose_route
from .settings import Settings
from .task import Task
from .tiled import dehaze_in_tiles
from .video import dehaze_video

PIXELS_PER_THREAD = 12_000_000  # in memory at once; a larger image waits until it can run alone
_ACCELERATOR_BATCH = 8


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _engines_for(settings: Settings) -> list[Engine]:
    devices = pick_devices(settings.device)
    batch_size = settings.batch_size or (1 if devices[0].type == "cpu" else _ACCELERATOR_BATCH)
    return [Engine(settings.layer, device, batch_size) for device in devices]


class Worker:
    """Holds the model on each of its devices. `threads` threads may call it at once."""

    def __init__(
        self,
        settings: Settings,
        advance: Callable[[str, float], None] | None = None,
        engines: list[Engine] | None = None,
    ) -> None:
        self.settings = settings
        self.engines = engines = engines or _engines_for(settings)
        self.engine = engines[0]  # for work that must be done in order
        self._in_turn = cycle(engines)
        # Threads that wait for a batch or for the disk use no core.
        self.threads = settings.workers or usable_cores() + self.engine.batch_size * len(engines)
        self.stop = threading.Event()
        self.advance = advance or (lambda source, share: None)
        self._budget = PixelBudget(PIXELS_PER_THREAD * self.threads)

    def __call__(self, task: Task, exclusive: bool = True) -> Outcome | None:
        """The file's outcome, or None if it needs all cores and the call is not `exclusive`."""
        try:
            with self.kernels():
                return retry_after_crash(lambda: self._attempt(task, exclusive))
        except Exception as error:  # one bad file must not end the job
            return self.fail(task, error)

    def kernels(self) -> AbstractContextManager[None]:
        """The kernel setting, which every thread that works on tensors must enter."""
        return (
            fused_here(False)
            if self.settings.small_job and self.engine.device.type == "cpu"
            else nullcontext()
        )

    def fail(self, task: Task, error: Exception) -> Outcome:
        outcome = task.failed(error)
        if outcome.error == DISK_FULL:
            self.stop.set()
        return outcome

    def route_for(self, task: Task) -> Route:
        if not task.source.is_file():
            raise ValueError("not a regular file, or a broken link; for a pipe or a device, read - instead")
        return choose_route(task, self.settings, self.engine)

    def _compute(self, requests: list[Request]) -> list[Result]:
        return next(self._in_turn)(requests)

    def _attempt(self, task: Task, exclusive: bool) -> Outcome | None:
        settings = self.settings
        route = self.route_for(task)
        if route.kind is Kind.COPY:
            return still.copy(task, settings, [])
        if route.kind is Kind.IMAGE:
            with self._budget.lease() as admit:
                picture = still.read(task, route, settings, admit)
                if picture is None:
                    return still.copy_label_map(task, settings)
                found = still.dehaze(task, settings, picture, self._compute)
                return still.write(task, route, settings, picture, found)
        if not exclusive:
            return None
        if route.kind is Kind.VIDEO:
            return dehaze_video(task, route, settings, self.engine)
        return dehaze_in_tiles(task, route, settings, self.engine, partial(self.advance, str(task.source)))
