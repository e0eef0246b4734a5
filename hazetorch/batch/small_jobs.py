"""Whether a job is too small for the CPU kernels, which take a second to load and longer to compile.

Kernel results can differ from torch's by one level. So the choice depends on the whole plan only, and not on
the kernel cache or on what is left to do: the same command always gives the same bytes.
"""

from contextlib import suppress

from ..formats.decode import count_pixels
from ..layer.base import Dehazer
from ..layer.refiners import SoftMatting
from ..workers.processes import ChildDied, isolated
from .task import Task

_MAX_FILES = 16
_MAX_PIXELS = 13_000_000  # one photograph from a phone


def is_small_job(tasks: list[Task], layer: Dehazer) -> bool:
    images = [task for task in tasks if not task.copy]
    if len(images) > _MAX_FILES or any(task.is_video for task in images):
        return False
    if any(isinstance(module, SoftMatting) for module in layer.modules()):
        return False
    with suppress(ChildDied):
        sources = [task.source.absolute() for task in images if task.source.is_file()]
        return isolated(count_pixels, sources) <= _MAX_PIXELS
    return False
