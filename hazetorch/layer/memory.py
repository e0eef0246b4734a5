"""Dehazing a stream of frames without flicker."""

from itertools import count

import torch
from torch import Tensor

from ..contract.masks import Mask, blank
from ..contract.precision import widened
from ..contract.steady import Steady
from ..functional.color import luma
from ..functional.grid import cell_means, whole_box

_STILL = 0.015  # a pixel that changes less is still; at twice this it has surely moved
_CUT = 0.06  # median change of a 16×16 thumbnail; an object that comes or goes leaves the median alone


class Memory(Steady):
    """Moving averages of a method's estimates over the frames of one scene."""

    def __init__(self) -> None:
        self._averages: dict[int, Tensor] = {}
        self._guides: dict[int, Tensor] = {}
        self._previous: Tensor | None = None
        self._kind: object = None

    def advance(self, frame: Tensor, mask: Mask, smoothing: float) -> None:
        """Begin the next frame, afresh if it follows a cut or differs in size."""
        self._frame = blank(widened(frame), mask)
        self._slots = count()
        self._keep = None
        self.smoothing = smoothing
        small = cell_means(self._frame, mask, whole_box(frame), 16)
        kind = frame.shape, frame.device, mask is None
        if self._previous is not None and self._kind == kind:
            change = (small - self._previous)[..., : frame.shape[-3], :, :].abs()
            if mask is None:
                typical = change.flatten(-3).quantile(0.5, -1)
            else:
                typical = (change / small[..., -1:, :, :]).flatten(-3).nanquantile(0.5, -1)
            self._keep = (typical < _CUT) & change.isfinite().flatten(-3).all(-1)
        self._previous = small
        self._kind = kind

    def _blend(self, slot: int, store: dict[int, Tensor], value: Tensor, weight: float | Tensor) -> Tensor:
        if self._keep is not None:
            rows = self._keep.numel(), -1
            blend = torch.lerp(value, store[slot], weight).reshape(rows)
            value = blend.where(self._keep.reshape(-1, 1), value.reshape(rows)).reshape(value.shape)
        store[slot] = value
        return value

    def __call__(self, value: Tensor) -> Tensor:
        return self._blend(next(self._slots), self._averages, value, self.smoothing)

    def hold(self, values: Tensor, guide: Tensor | None = None) -> Tensor:
        """Average where the picture stands still, so a passer-by drags no halo along."""
        slot = next(self._slots)
        grey = luma(self._frame if guide is None else guide).clone()
        weight: float | Tensor = 0.0
        if self._keep is not None:
            # Compared with the averaged frame, not the last one, so that a slow pan counts as motion.
            change = (self._guides[slot] - grey).abs_()
            weight = change.mul_(-1 / _STILL).add_(2).clamp_(0, 1).mul_(self.smoothing)
        self._blend(slot, self._guides, grey, weight)
        return self._blend(slot, self._averages, values, weight)
