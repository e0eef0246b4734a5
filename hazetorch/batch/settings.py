"""A job's settings, and the record of them by which a resumed job notices a change."""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ..contract.checks import check_count
from ..io.atomic import write_bytes
from ..io.samples import SampleOptions
from ..io.video import Encoding
from ..layer.base import Dehazer
from ..layer.options import Tunable

_ATTRIBUTE = "user.hazetorch"
_FILE = ".hazetorch.json"


@dataclass(frozen=True)
class Settings:
    layer: Dehazer
    mask: np.ndarray | None
    sample_options: SampleOptions
    quality: int | None
    codec: str | None
    encoder_preset: str | None
    sequence: bool
    overwrite: bool
    max_pixels: int
    max_streamed_pixels: int
    device: str
    batch_size: int | None
    workers: int | None
    small_job: bool = False  # see `small_jobs`

    def __post_init__(self) -> None:
        for name in ("quality", "max_pixels", "max_streamed_pixels", "batch_size", "workers"):
            check_count(getattr(self, name), name, 1)
        if self.quality and self.quality > 100:
            raise ValueError(f"quality must be from 1 to 100, not {self.quality}")

    @property
    def encoding(self) -> Encoding:
        return Encoding(self.codec, self.encoder_preset, self.quality)

    def mask_for(self, height: int, width: int) -> np.ndarray | None:
        if self.mask is not None and self.mask.shape != (height, width):
            tall, wide = self.mask.shape
            raise ValueError(f"it is {width}×{height}, but the mask is {wide}×{tall}")
        return self.mask

    def describe(self) -> dict[str, str]:
        """Every setting that affects the output pixels."""
        values: dict[str, Any] = {"method": type(self.layer).__name__}
        for prefix, module in self.layer.named_modules():
            if not isinstance(module, Tunable):
                continue
            for name, value in module.options().items():
                values[f"{prefix}.{name}".lstrip(".")] = value
        values["parameters"] = _digest(*self.layer.parameters(), *self.layer.buffers())
        values |= {"mask": self.mask, **asdict(self.sample_options)}
        for name in ("quality", "codec", "encoder_preset", "sequence"):
            values[name] = getattr(self, name)
        return {name: _summary(value) for name, value in values.items()}


def _digest(*values: Tensor | np.ndarray) -> str:
    arrays = (x.detach().cpu().float().numpy() if isinstance(x, Tensor) else x for x in values)
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:8]


def _summary(value: Any) -> str:
    if isinstance(value, Tensor | np.ndarray):
        return _digest(value)
    return type(value).__name__ if callable(value) else str(value)


def _recorded(folder: Path) -> dict[str, str] | None:
    for read in (lambda: os.getxattr(folder, _ATTRIBUTE), (folder / _FILE).read_bytes):
        with suppress(AttributeError, KeyError, OSError, TypeError, ValueError):
            return dict(json.loads(read())["settings"])
    return None


def compare_with_first_run(folder: Path, settings: Settings) -> list[str]:
    """A warning if `folder` holds results of other settings. Otherwise these are recorded."""
    now = settings.describe()
    before = _recorded(folder)
    if before and not settings.overwrite and any(not path.name.startswith(".") for path in folder.iterdir()):
        names = [name for name in now if before.get(name, now[name]) != now[name]]
        if before.get("method") != now["method"]:
            names = ["method"]  # its options all differ too
        if not names:
            return []
        changes = ", ".join(f"{name} was {before.get(name)} and is now {now[name]}" for name in names)
        return [
            f"{folder} was begun with other settings, so it will be a mix: {changes}; --overwrite redoes all"
        ]
    record = json.dumps({"format": 1, "settings": now}).encode()
    with suppress(OSError):  # an output that cannot be written is reported file by file
        folder.mkdir(parents=True, exist_ok=True)
        try:  # prefer an extended attribute, so that the folder contains only results
            os.setxattr(folder, _ATTRIBUTE, record)
        except (AttributeError, OSError):
            write_bytes(folder / _FILE, record)
    return []
