"""Whether a job is too small for the CPU kernels or for a GPU, which take a second to start.

Kernel results can differ from torch's by one level. So the choice depends on the whole plan only, and not on
the kernel cache or on what is left to do: the same command always gives the same bytes.
"""

import math
from contextlib import suppress
from dataclasses import replace

from ..contract.modules import is_built_in
from ..formats.decode import count_pixels
from ..layer.base import Dehazer
from ..layer.refiners import SoftMatting
from ..workers.processes import ChildDied, isolated
from .settings import Settings
from .task import Task
from .worker import usable_cores

_MAX_FILES = 16
_MAX_PIXELS = 13_000_000  # one photograph from a phone
_GPU_PIXELS_PER_IMAGE = 1_500_000  # a smaller one is dehazed in the time that it takes to send it
_GPU_PIXELS_PER_CORE = 500_000_000


def _pixels(images: list[Task]) -> float:
    with suppress(ChildDied):
        return isolated(count_pixels, [task.source.absolute() for task in images if task.source.is_file()])
    return math.inf


def _has_matting(layer: Dehazer) -> bool:
    return any(isinstance(module, SoftMatting) for module in layer.modules())


def _is_small(images: list[Task], layer: Dehazer) -> bool:
    return len(images) <= _MAX_FILES and not _has_matting(layer) and _pixels(images) <= _MAX_PIXELS


def _repays_a_gpu(images: list[Task]) -> bool:
    """For our methods without matting, whose jobs spend most of their time in the codecs."""
    sample = images[:: len(images) // _MAX_FILES + 1]
    each = _pixels(sample) / max(len(sample), 1)
    return each >= _GPU_PIXELS_PER_IMAGE and each * len(images) >= _GPU_PIXELS_PER_CORE * usable_cores()


def with_small_job(settings: Settings, tasks: list[Task]) -> Settings:
    images = [task for task in tasks if not task.copy]
    has_video = any(task.is_video for task in images)
    return replace(settings, small_job=not has_video and _is_small(images, settings.layer))


def with_device(settings: Settings, tasks: list[Task]) -> Settings:
    """After `with_small_job`: "auto" becomes "cpu" for a job that this machine's GPU would only slow down."""
    images = [task for task in tasks if not task.copy]
    if settings.device != "auto" or any(task.is_video for task in images):
        return settings
    is_quick = is_built_in(settings.layer) and not _has_matting(settings.layer)
    if settings.small_job or (is_quick and not _repays_a_gpu(images)):
        return replace(settings, device="cpu")
    return settings
