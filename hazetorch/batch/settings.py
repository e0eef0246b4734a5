"""A job's settings."""

import hashlib
import json
import secrets
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from ..contract.checks import check_count
from ..contract.orientation import is_transposed, upright
from ..datasets.depth import DepthFormat
from ..datasets.samples import SampleOptions
from ..formats.records import digest
from ..formats.video import Encoding
from ..layer.base import Dehazer
from ..layer.tunable import Tunable, weights_of

# Later settings are left out at these defaults, so that earlier outputs do not become stale.
UNSTATED = {
    "keep_orientation": "False",
    "depth_format": "None",
    "assume_haze": "False",
    "light_correction": "None",
}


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
    redo_stale: bool
    max_pixels: int
    max_streamed_pixels: int
    device: str
    batch_size: int | None
    workers: int | None
    keep_orientation: bool = False
    depth_format: DepthFormat | None = None  # if images are restored from measured depth
    overwriting_since: float = 0  # the start of an `overwrite` that was stopped, and that this job finishes
    small_job: bool = False  # see `small_jobs`
    run: str = field(default_factory=lambda: secrets.token_hex(4))  # identifies this job in records
    digest: str = ""  # of `describe`

    def __post_init__(self) -> None:
        for name in ("quality", "max_pixels", "max_streamed_pixels", "batch_size", "workers"):
            check_count(getattr(self, name), name, 1)
        if self.quality and self.quality > 100:
            raise ValueError(f"quality must be from 1 to 100, not {self.quality}")
        if not self.digest:
            object.__setattr__(self, "digest", digest(json.dumps(self.describe(), sort_keys=True)))

    @property
    def encoding(self) -> Encoding:
        return Encoding(self.codec, self.encoder_preset, self.quality)

    def mask_for(self, height: int, width: int, orientation: int = 1) -> np.ndarray | None:
        return None if self.mask is None else fitted(self.mask, "mask", height, width, orientation)

    def describe(self) -> dict[str, str]:
        """Every setting that affects the output pixels."""
        values: dict[str, Any] = {"method": type(self.layer).__name__}
        for prefix, module in self.layer.named_modules():
            if not isinstance(module, Tunable):
                continue
            for name, value in module.options().items():
                values[f"{prefix}.{name}".lstrip(".")] = value
        values["parameters"] = _array_digest(*weights_of(self.layer))
        values |= {"mask": self.mask, **asdict(self.sample_options)}
        for name in ("quality", "codec", "encoder_preset", "sequence"):
            values[name] = getattr(self, name)
        values |= {"keep_orientation": self.keep_orientation, "depth_format": self.depth_format}
        summaries = {name: _summary(value) for name, value in values.items()}
        return {name: text for name, text in summaries.items() if UNSTATED.get(name) != text}


def fitted(values: np.ndarray, name: str, height: int, width: int, orientation: int) -> np.ndarray:
    """A map for an upright picture of this size. It is upright too, unless it fits only the stored pixels."""
    if values.shape == (height, width):
        return values
    if is_transposed(orientation) and values.shape == (width, height):
        return np.ascontiguousarray(upright(values, orientation))
    tall, wide = values.shape
    raise ValueError(f"it is {width}×{height}, but the {name} is {wide}×{tall}")


def _array_digest(*values: Tensor | np.ndarray) -> str:
    arrays = (x.detach().cpu().float().numpy() if isinstance(x, Tensor) else x for x in values)
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:8]


def _summary(value: Any) -> str:
    if isinstance(value, Tensor | np.ndarray):
        return _array_digest(value)
    return type(value).__name__ if callable(value) else str(value)
