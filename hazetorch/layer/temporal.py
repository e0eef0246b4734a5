"""The driver for video frames: exponential moving averages of the estimate, which remove flicker."""

from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..contract.masks import Mask, fill_masked
from ..contract.precision import upcast
from ..contract.smoothing import NO_SMOOTHING, Smoother
from ..functional.color import luma
from ..functional.grid import cell_means, whole_box
from ..functional.motion import CUT_SIDE, STATIC, is_same_shot, moving_average, moving_average_where_static
from .base import Dehazer
from .haze import CoarseHaze, Haze

_running: ContextVar["TemporalSmoother | None"] = ContextVar("hazetorch_smoother", default=None)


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


def _layout(small: Tensor) -> object:
    return small.numel(), small.shape[-3], small.device


class TemporalSmoother(Smoother):
    """Advances a copy of `state` over `steps` frames along the first axis. A cut restarts it.

    `frames` may be thumbnails of frames of that `size`.
    """

    def __init__(
        self,
        layer: Dehazer,
        frames: Tensor,
        mask: Mask,
        state: TemporalState,
        smoothing: float,
        steps: int,
        size: tuple[int, ...] | None = None,
    ) -> None:
        self.layer = layer
        self.frames = fill_masked(upcast(frames), mask)
        self.smoothing = smoothing
        self.slots = 0  # values smoothed so far
        shape = (frames.shape[-3], *(size or frames.shape[-2:]))
        small = cell_means(self.frames, mask, whole_box(frames), CUT_SIDE)
        small = small.reshape(steps, -1, *small.shape[-3:])
        previous = state.previous
        if previous is None or state.frame_shape != shape or _layout(previous) != _layout(small[0]):
            previous = torch.full_like(small[0], torch.nan)  # which counts as a cut
            state = TemporalState()
        self.keep = is_same_shot(small, previous.reshape(small.shape[1:]), shape[0])
        self.state = TemporalState(dict(state.averages), dict(state.guides), small[-1], shape)

    def __enter__(self) -> Self:
        self._token = _running.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _running.reset(self._token)

    def _past(self, stored: dict[int, Tensor], values: Tensor) -> Tensor:
        """The average before the first frame. Without one, that frame is its own."""
        return stored[self.slots].reshape(values.shape[1:]) if self.slots in stored else values[0]

    def _advance(self, averages: Tensor, shape: torch.Size) -> Tensor:
        self.state.averages[self.slots] = averages[-1]
        self.slots += 1
        return averages.reshape(shape)

    def average(self, value: Tensor) -> Tensor:
        values = value.reshape(*self.keep.shape, 1, 1, -1)
        past = self._past(self.state.averages, values)
        return self._advance(moving_average(values, past, self.keep, self.smoothing), value.shape)

    def average_map(self, values: Tensor, guide: Tensor | None = None) -> Tensor:
        """Only static pixels are averaged, so a moving object leaves no trail."""
        maps, greys = (
            x.reshape(*self.keep.shape, *x.shape[-3:])
            for x in (values, luma(self.frames if guide is None else guide))
        )
        past = self._past(self.state.averages, maps)
        past_grey = self._past(self.state.guides, greys)
        averages, self.state.guides[self.slots] = moving_average_where_static(
            maps, past, self.keep, self.smoothing, greys, past_grey, STATIC
        )
        return self._advance(averages, values.shape)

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
    with TemporalSmoother(layer, frames, mask, state, smoothing, steps) as smoother:
        haze = smoother.average_haze(layer.estimate(frames, mask=mask))
        return layer.restore(frames, haze, mask=mask), haze, smoother.state
