"""Processing one file from disk to disk. `Worker._attempt` chooses how, and `_still` is the usual case."""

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
from .compute import Compute
from .devices import pick_devices
from .report import Outcome
from .settings import Settings
from .stream import dehaze_streamed, header_if_streamed
from .task import Task
from .video import dehaze_video

PIXELS_PER_THREAD = 12_000_000  # in memory at once; a larger image waits until it can run alone
_ACCELERATOR_BATCH = 8


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_is_file(task: Task) -> None:
    if not task.source.is_file():
        raise ValueError("not a regular file, or a broken link; for a pipe or a device, read - instead")


class Worker:
    """Holds the model on each of its devices. `threads` threads may call it at once."""

    def __init__(self, settings: Settings, advance: Callable[[str, float], None] | None = None) -> None:
        devices = pick_devices(settings.device)
        batch_size = settings.batch_size or (1 if devices[0].type == "cpu" else _ACCELERATOR_BATCH)
        self.settings = settings
        computes = [Compute(settings.layer, device, batch_size, settings.small_job) for device in devices]
        self.compute = computes[0]  # for work that must be done in order
        self._in_turn = cycle(computes)
        # Threads that wait for a batch or for the disk use no core.
        self.threads = settings.workers or usable_cores() + batch_size * len(devices)
        self.stop = threading.Event()
        self.advance = advance or (lambda source, share: None)
        self._budget = PixelBudget(PIXELS_PER_THREAD * self.threads)

    def __call__(self, task: Task, exclusive: bool = True) -> Outcome | None:
        """The file's outcome, or None if it needs all cores and the call is not `exclusive`."""
        try:
            check_is_file(task)
            with self.kernels():
                return retry_after_crash(lambda: self._attempt(task, exclusive))
        except Exception as error:  # one bad file must not end the job
            return self.fail(task, error)

    def kernels(self) -> AbstractContextManager[None]:
        """The kernel setting, which every thread that works on tensors must enter."""
        return fused_here(False) if self.compute.without_kernels else nullcontext()

    def fail(self, task: Task, error: Exception) -> Outcome:
        outcome = task.failed(error)
        if outcome.error == DISK_FULL:
            self.stop.set()
        return outcome

    def _attempt(self, task: Task, exclusive: bool) -> Outcome | None:
        if task.copy:
            return still.copy(task, self.settings, [])
        if task.is_video:
            return dehaze_video(task, self.settings, self.compute) if exclusive else None
        if header := header_if_streamed(task, self.settings, self.compute):
            advance = partial(self.advance, str(task.source))
            return dehaze_streamed(task, header, self.settings, self.compute, advance) if exclusive else None
        with self._budget.lease() as admit:
            return self._still(task, admit)

    def _still(self, task: Task, admit: Callable[[int], None]) -> Outcome:
        picture = still.read(task, self.settings, self.compute, admit)
        if picture is None:
            return still.copy_label_map(task, self.settings)
        found = still.dehaze(task, self.settings, picture, next(self._in_turn))
        return still.write(task, self.settings, picture, found)
