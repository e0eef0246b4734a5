"""Dehazing a stream of frames without flicker."""

from itertools import count
from typing import Any

import torch
from torch import Tensor

from ..contract.masks import Mask, blank
from ..contract.precision import widened
from ..contract.steady import Steady
from ..functional.color import luma
from ..functional.grid import cell_means, whole_box

SMOOTHING = 0.95  # the usual weight of the past
_STILL = 0.015  # a pixel that changes less is still; at twice this it has surely moved
_CUT = 0.06  # median change of a 16×16 thumbnail; an object that comes or goes leaves the median alone


def _same_scene(small: Tensor, previous: Tensor, channels: int) -> Tensor:
    """For each stream, from two `cell_means`."""
    change = (small - previous)[..., :channels, :, :].abs()
    if small.shape[-3] == channels:
        typical = change.flatten(-3).quantile(0.5, -1)
    else:  # the last channel is the cover of a mask
        typical = (change / small[..., -1:, :, :]).flatten(-3).nanquantile(0.5, -1)
    return (typical < _CUT) & change.isfinite().flatten(-3).all(-1)


def _blend(value: Tensor, past: Tensor | None, weight: float | Tensor, keep: Tensor | None) -> Tensor:
    """`value` drawn toward the `past`, in the streams that `keep` theirs."""
    if keep is None or past is None:
        return value
    rows = keep.numel(), -1
    blend = torch.lerp(value, past, weight).reshape(rows)
    return blend.where(keep.reshape(-1, 1), value.reshape(rows)).reshape(value.shape)


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


class Memory(Steady):
    """Moving averages of a method's estimates over the frames of one scene.

    A method asks for them in the same order for every frame, and that order gives each its slot.
    """

    def __init__(self) -> None:
        self._averages: dict[int, Tensor] = {}
        self._guides: dict[int, Tensor] = {}
        self._previous: Tensor | None = None
        self._kind: object = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_frame" in state and self._previous is not None:  # pickled by 0.2.0, in the middle of a stream
            self._kind = self._previous.shape, state["_frame"].shape[-3:], state["_frame"].device

    def snapshot(self) -> "Memory":
        """To go back to, if the next frames fail."""
        other = Memory()
        other._averages = dict(self._averages)
        other._guides = dict(self._guides)
        other._previous = self._previous
        other._kind = self._kind
        return other

    def advance(self, frames: Tensor, mask: Mask, smoothing: float, steps: int = 1) -> None:
        """Begin the next frame, or so many along the first axis. A cut or another size starts afresh."""
        self._frames = blank(widened(frames), mask)
        self._slots = count()
        self._keeps: list[Tensor | None] = []
        self.smoothing = smoothing
        for small in cell_means(self._frames, mask, whole_box(frames), 16).chunk(steps):
            kind = small.shape, frames.shape[-3:], frames.device
            if self._previous is None or self._kind != kind:
                self._keeps.append(None)
            else:
                self._keeps.append(_same_scene(small, self._previous, frames.shape[-3]))
            self._previous = small
            self._kind = kind

    def __call__(self, value: Tensor) -> Tensor:
        slot = next(self._slots)
        results = []
        for part, keep in zip(value.chunk(len(self._keeps)), self._keeps, strict=True):
            self._averages[slot] = _blend(part, self._averages.get(slot), self.smoothing, keep)
            results.append(self._averages[slot])
        return _joined(results)

    def hold(self, values: Tensor, guide: Tensor | None = None) -> Tensor:
        """Average where the picture stands still, so a passer-by drags no halo along."""
        slot = next(self._slots)
        steps = len(self._keeps)
        greys = luma(self._frames if guide is None else guide).clone()
        results = []
        for value, grey, keep in zip(values.chunk(steps), greys.chunk(steps), self._keeps, strict=True):
            weight: float | Tensor = 0.0
            if keep is not None:
                # Compared with the averaged frame, not the last one, so that a slow pan counts as motion.
                change = (self._guides[slot] - grey).abs_()
                weight = change.mul_(-1 / _STILL).add_(2).clamp_(0, 1).mul_(self.smoothing)
            self._guides[slot] = _blend(grey, self._guides.get(slot), weight, keep)
            self._averages[slot] = _blend(value, self._averages.get(slot), weight, keep)
            results.append(self._averages[slot])
        return _joined(results)
