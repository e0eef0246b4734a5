"""How much dehazing changed an image, measured on a sample of its pixels."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from ..contract.ycbcr import YCbCr, sample_rgb

_SAMPLES = 12_000
MAX_CLIPPED = 0.05


def _levels(image: Tensor | np.ndarray | YCbCr, step: int) -> np.ndarray:
    """Every `step`-th pixel of a `(C, H, W)` image, from 0 to 255. On so few, NumPy is faster than torch."""
    if isinstance(image, YCbCr):
        return sample_rgb(image, step)
    few = image[:, step // 2 :: step, step // 2 :: step]
    values = few.cpu().numpy() if isinstance(few, Tensor) else few
    white = np.iinfo(values.dtype).max if values.dtype.kind == "u" else 1
    return values.astype(np.float32) * (255 / white)


class Changes:
    """Accumulates over the tiles of an image, or the frames of a video."""

    def __init__(self) -> None:
        self._pixels = 0
        self._sums = np.zeros(3)

    def add(self, hazy: Any, result: Any, mask: Tensor | np.ndarray | None = None) -> None:
        """Add a `(C, H, W)` tensor or array, or a `YCbCr` image."""
        height, width = hazy.shape[-2:]
        step = min(math.isqrt(height * width // _SAMPLES) + 1, height, width)
        before = _levels(hazy, step)
        after = _levels(result, step)
        if mask is not None:
            valid = _levels(mask, step)[0] > 0
            before = before[:, valid]
            after = after[:, valid]
        black = (before.max(0) > 24) & (after.max(0) < 12)
        white = (before.min(0) < 243) & (after.min(0) > 252)
        sums = np.abs(after - before).sum() / len(before), np.count_nonzero(black), np.count_nonzero(white)
        self._sums += np.array(sums) * step**2
        self._pixels += black.size * step**2

    def measures(self) -> dict[str, float]:
        """The mean change in levels, and the fractions of the pixels that became black and white."""
        change, black, white = (self._sums / max(self._pixels, 1)).tolist()
        return {"change": round(change, 2), "black": round(black, 4), "white": round(white, 4)}

    @property
    def clipped(self) -> float:
        measures = self.measures()
        return measures["black"] + measures["white"]

    def notices(self) -> list[str]:
        if self.clipped <= MAX_CLIPPED:
            return []
        shares = {name: share for name, share in self.measures().items() if name != "change"}
        parts = " and ".join(f"{share:.0%} {name}" for name, share in shares.items() if share >= 0.005)
        return [f"newly clipped: {parts}; look at it, and try a lower --strength or --omega"]
