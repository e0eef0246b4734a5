"""Dehazing a stream of frames without flicker."""

from itertools import count
from typing import Any

import torch
from torch import Tensor

from ..functional.color import luma
from ..functional.contract import as_dtype, full_precision
from ..functional.resample import thumbnail
from . import DEFAULT_METHOD, build
from .base import Dehazer, Haze

_STILL = 0.015  # a pixel that changes less is still; at twice this it has surely moved
_CUT = 0.06  # median change of a 16×16 thumbnail; an object that comes or goes leaves the median alone


class Steadied:
    """Runs a method on successive frames, with each whole-image statistic a moving average."""

    def __init__(
        self, method: str | Dehazer = DEFAULT_METHOD, *, smoothing: float = 0.95, **options: Any
    ) -> None:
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
            haze = self.layer._estimate(image, steady)
            self._hold_still_pixels(haze, luma(image).clone(), keep)
            return as_dtype(self.layer._restore(haze, steady), frame.dtype)

    def _hold_still_pixels(self, haze: Haze, grey: Tensor, keep: Tensor | None) -> None:
        """Average the transmission where the picture stands still, so a passer-by drags no halo along."""
        if keep is not None:
            # Compared with the averaged frame, not the last one, so that a slow pan counts as motion.
            past_grey, past_t = self._maps
            weight = (past_grey - grey).abs_().mul_(-1 / _STILL).add_(2).clamp_(0, 1).mul_(self.smoothing)
            cut = ~keep[..., None, None, None]
            grey = grey.where(cut, grey.lerp(past_grey, weight))
            haze.transmission = haze.transmission.where(cut, haze.transmission.lerp(past_t, weight))
        self._maps: tuple[Tensor, Tensor] = grey, haze.transmission
