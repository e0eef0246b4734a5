"""The driver for video frames: exponential moving averages of the estimate, which remove flicker."""

from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..contract.masks import Mask, fill_masked
from ..contract.precision import upcast
from ..contract.smoothing import NO_SMOOTHING, Smoother
from ..functional.color import luma
from ..functional.grid import cell_means, whole_box
from ..functional.motion import CUT_SIDE, is_same_shot, static_weight
from .base import Dehazer
from .coarse import CoarseHaze
from .haze import Haze

_running: ContextVar["_TemporalSmoother | None"] = ContextVar("hazetorch_smoother", default=None)


def smoother_of(layer: Dehazer) -> Smoother:
    """The smoother of the video frames that `layer` is dehazing in this thread; otherwise the identity."""
    smoother = None if torch.compiler.is_compiling() else _running.get()
    return smoother if smoother is not None and smoother.layer is layer else NO_SMOOTHING


@dataclass
class TemporalState:
    """What a video keeps between frames. A method smooths its values in a fixed order, which numbers them."""

    averages: dict[int, Tensor] = field(default_factory=dict)
    guides: dict[int, Tensor] = field(default_factory=dict)  # for each map, the averaged grey frame
    previous: Tensor | None = None  # a thumbnail of the last frame
    frame_shape: tuple[int, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_averages" in state:  # pickled by 0.2.0, which kept the frame, or by 0.3.0
            frame = state.get("_frame", state.get("_frames"))
            shape = () if frame is None else tuple(frame.shape[-3:])
            state = vars(TemporalState(state["_averages"], state["_guides"], state["_previous"], shape))
        self.__dict__.update(state)


def _blend(value: Tensor, past: Tensor | None, weight: float | Tensor, keep: Tensor | None) -> Tensor:
    """`value` moved toward `past` by `weight`, in the streams where `keep` is true."""
    if keep is None or past is None:
        return value
    rows = keep.numel(), -1
    blend = torch.lerp(value, past.reshape(value.shape), weight).reshape(rows)
    return blend.where(keep.reshape(-1, 1), value.reshape(rows)).reshape(value.shape)


def _concatenate(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


class _TemporalSmoother(Smoother):
    """Advances a copy of `state` over `steps` frames along the first axis. A cut restarts it."""

    def __init__(
        self, layer: Dehazer, frames: Tensor, mask: Mask, state: TemporalState, smoothing: float, steps: int
    ) -> None:
        self.layer = layer
        self.frames = fill_masked(upcast(frames), mask)
        self.smoothing = smoothing
        self.slots = 0  # values smoothed so far
        self.keeps: list[Tensor | None] = []
        shape = tuple(frames.shape[-3:])
        previous = state.previous if state.frame_shape == shape else None
        for small in cell_means(self.frames, mask, whole_box(frames), CUT_SIDE).chunk(steps):
            self.keeps.append(is_same_shot(small, previous, shape[0]))
            previous = small
        self.state = TemporalState(dict(state.averages), dict(state.guides), previous, shape)

    def average(self, value: Tensor) -> Tensor:
        averages = self.state.averages
        results = []
        for part, keep in zip(value.chunk(len(self.keeps)), self.keeps, strict=True):
            averages[self.slots] = _blend(part, averages.get(self.slots), self.smoothing, keep)
            results.append(averages[self.slots])
        self.slots += 1
        return _concatenate(results)

    def average_map(self, values: Tensor, guide: Tensor | None = None) -> Tensor:
        """Only static pixels are averaged, so a moving object leaves no trail."""
        averages = self.state.averages
        guides = self.state.guides
        steps = len(self.keeps)
        greys = luma(self.frames if guide is None else guide).clone()
        results = []
        for value, grey, keep in zip(values.chunk(steps), greys.chunk(steps), self.keeps, strict=True):
            # Motion is measured against the averaged frame, not the last one, so that a slow pan counts.
            weight = 0.0 if keep is None else static_weight(grey, guides[self.slots]).mul_(self.smoothing)
            guides[self.slots] = _blend(grey, guides.get(self.slots), weight, keep)
            averages[self.slots] = _blend(value, averages.get(self.slots), weight, keep)
            results.append(averages[self.slots])
        self.slots += 1
        return _concatenate(results)

    def average_haze(self, haze: Haze) -> Haze:
        """Smooth the transmission of a per-pixel estimate, and its airlight unless the method has done so."""
        if isinstance(haze, CoarseHaze):
            return haze
        t, airlight = haze._at_full_size(self.frames)
        if not self.slots:
            airlight = self.average(airlight)
        return replace(haze, transmission=self.average_map(t), airlight=airlight)


def dehaze_frames(
    layer: Dehazer, frames: Tensor, mask: Mask, state: TemporalState, smoothing: float, steps: int
) -> tuple[Tensor, Haze, TemporalState]:
    """Dehaze `steps` consecutive frames. Returns them, their estimate, and a new state."""
    smoother = _TemporalSmoother(layer, frames, mask, state, smoothing, steps)
    token = _running.set(smoother)
    try:
        haze = smoother.average_haze(layer.estimate(frames, mask=mask))
        return layer.restore(frames, haze, mask=mask), haze, smoother.state
    finally:
        _running.reset(token)
