"""Dehazing a stream of frames without flicker."""

from itertools import count
from typing import Any

import torch
from torch import Tensor

from ..functional.contract import as_dtype, full_precision
from ..functional.resample import thumbnail
from . import DEFAULT_METHOD, build
from .base import Dehazer

_CUT = 0.06  # median change of a 16×16 thumbnail; an object that comes or goes leaves the median alone


class Steadied:
    """Runs a method on successive frames, with each whole-image statistic a moving average."""

    def __init__(self, method: str | Dehazer = DEFAULT_METHOD, *, smoothing: float = 0.95, **options: Any) -> None:
        if not 0 <= smoothing < 1:
            raise ValueError(f"smoothing must be in [0, 1), not {smoothing!r}")
        self.layer, self.smoothing = build(method, **options), smoothing
        self.reset()

    def reset(self) -> None:
        """Forget the frames so far. Cuts and changes of size do this by themselves."""
        self._averages: dict[int, Tensor] = {}
        self._previous: Tensor | None = None
        self._kind: object = None

    @torch.no_grad()
    def step(self, frame: Tensor) -> Tensor:
        image = self.layer._prepare(frame)
        if self._kind != (image.shape, image.device):
            self.reset()
        small, calls = thumbnail(image, 16), count()
        keep = None
        if self._previous is not None:
            change = (small - self._previous).abs().flatten(-3).quantile(0.5, -1)
            keep = change < _CUT  # false after a NaN too
        self._previous, self._kind = small, (image.shape, image.device)

        def steady(value: Tensor) -> Tensor:
            slot = next(calls)
            if keep is not None:
                rows = keep.numel(), -1
                blend = torch.lerp(value, self._averages[slot], self.smoothing).reshape(rows)
                value = blend.where(keep.reshape(-1, 1), value.reshape(rows)).reshape(value.shape)
            self._averages[slot] = value
            return value

        with full_precision(frame):
            return as_dtype(self.layer._restore(self.layer._estimate(image, steady), steady), frame.dtype)
