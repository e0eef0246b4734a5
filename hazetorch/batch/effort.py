"""Whether a job is worth the CPU's kernels, which take a second to load and many to compile.

Their results can differ from torch's by a level. So the choice rests on the whole plan alone, and not on the
cache or on what is left to do: the same command always gives the same bytes.
"""

from contextlib import suppress
from dataclasses import replace

from ..io.decode import count_pixels
from ..io.isolation import DecoderDied, isolated
from ..layer.refiners import SoftMatting
from .settings import Settings
from .task import Task

_FEW_FILES = 16
_FEW_PIXELS = 13_000_000  # a phone's photograph


def fitted_to(tasks: list[Task], settings: Settings) -> Settings:
    """The settings, marked `small` if they are for a few small pictures."""
    pictures = [task for task in tasks if not task.copy]
    if len(pictures) > _FEW_FILES or any(task.is_video for task in pictures):
        return settings
    if any(isinstance(module, SoftMatting) for module in settings.layer.modules()):
        return settings
    with suppress(DecoderDied):
        sources = [task.source.absolute() for task in pictures if task.source.is_file()]
        return replace(settings, small=isolated(count_pixels, sources) <= _FEW_PIXELS)
    return settings
