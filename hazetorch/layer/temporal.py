"""Exponential moving averages of the estimate over the frames of a video, which remove flicker."""

import copy
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..contract.masks import Mask, fill_masked
from ..contract.precision import upcast
from ..contract.smoothing import NO_SMOOTHING, Smoother
from ..contract.ycbcr import YCbCr
from ..functional.color import float_luma
from ..functional.grid import cell_means, whole_box
from ..functional.motion import (
    CUT_SIDE,
    STATIC,
    is_same_shot,
    moving_average,
    moving_average_where_static,
    running_peak,
)
from ..functional.ycbcr import ycbcr_cell_means


@dataclass
class TemporalState:
    """What a video keeps between frames. A key is the name of a layer's class and of the value."""

    averages: dict[Any, Tensor] = field(default_factory=dict)
    guides: dict[Any, Tensor] = field(default_factory=dict)  # for each map, the averaged grey frame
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


def _for_finding_cuts(frames: Tensor | YCbCr, mask: Mask) -> Tensor:
    if isinstance(frames, YCbCr):
        return ycbcr_cell_means(frames, whole_box(frames.luma), CUT_SIDE)
    return cell_means(fill_masked(upcast(frames), mask), mask, whole_box(frames), CUT_SIDE)


class TemporalSmoother(Smoother):
    """Advances `past` to `state`, over `steps` frames along the first axis. A cut restarts it."""

    def __init__(
        self, frames: Tensor | YCbCr, mask: Mask, past: TemporalState, smoothing: float, steps: int
    ) -> None:
        shape = tuple(frames.shape[-3:])
        small = _for_finding_cuts(frames, mask)
        small = small.reshape(steps, -1, *small.shape[-3:])
        previous = past.previous
        if previous is None or past.frame_shape != shape or _layout(previous) != _layout(small[0]):
            previous = torch.full_like(small[0], torch.nan)  # which counts as a cut
            past = TemporalState()
        self.state = TemporalState(previous=small[-1], frame_shape=shape)
        self._past = past
        self._keep = is_same_shot(small, previous.reshape(small.shape[1:]), shape[0])
        self._smoothing = smoothing
        self._batch = tuple(frames.shape[:-3])
        self._results: list[Tensor] = []
        self._prefix = ""

    def for_layer(self, layer: object, batch: tuple[int, ...]) -> Smoother:
        if tuple(batch) != self._batch:  # a user's method gave it something other than the frames
            return NO_SMOOTHING
        own = copy.copy(self)  # it shares the state
        own._prefix = f"{type(layer).__name__}."
        return own

    def has_averaged(self, value: object) -> bool:
        is_result = any(value is result for result in self._results)
        return is_result or any(key.startswith(self._prefix) for key in self.state.averages)

    def _key(self, name: str) -> str:
        """A value that is computed again, as for the back of a panorama, has an average of its own."""
        key = self._prefix + name
        while key in self.state.averages:
            key += "'"
        return key

    def _earlier(self, stored: dict[Any, Tensor], key: str, values: Tensor) -> Tensor:
        """The average before the first frame. Without one, that frame is its own."""
        found = stored.get(key, stored.get(len(self.state.averages)))  # up to 0.4.0, they were numbered
        if found is None or found.numel() != values[0].numel():
            return values[0]
        return found.reshape(values.shape[1:])

    def average(self, name: str, value: Tensor) -> Tensor:
        key = self._key(name)
        values = value.reshape(*self._keep.shape, 1, 1, -1)
        past = self._earlier(self._past.averages, key, values)
        averages = moving_average(values, past, self._keep, self._smoothing)
        self.state.averages[key] = averages[-1]
        self._results.append(averages.reshape(value.shape))
        return self._results[-1]

    def hold(self, name: str, value: Tensor, may_fall: Tensor) -> Tensor:
        key = self._key(name)
        values = value.reshape(self._keep.shape)
        past = self._earlier(self._past.averages, key, values)
        held = running_peak(values, past, self._keep, may_fall.reshape(values.shape), 1 - self._smoothing)
        self.state.averages[key] = held[-1]
        return held.reshape(value.shape) if self._smoothing else value

    def average_map(self, name: str, values: Tensor, guide: Tensor) -> Tensor:
        """Only static pixels are averaged, so a moving object leaves no trail."""
        key = self._key(name)
        maps, greys = (x.reshape(*self._keep.shape, *x.shape[-3:]) for x in (values, float_luma(guide)))
        past = self._earlier(self._past.averages, key, maps)
        past_grey = self._earlier(self._past.guides, key, greys)
        averages, self.state.guides[key] = moving_average_where_static(
            maps, past, self._keep, self._smoothing, greys, past_grey, STATIC
        )
        self.state.averages[key] = averages[-1]
        return averages.reshape(values.shape)
