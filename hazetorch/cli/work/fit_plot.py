"""The picture of `hazetorch fit --plot`: predicted against true depth, and the residuals of each scene."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont

from ...functional.attenuation import attenuation_depth
from ...training.least_squares import SceneSamples

_SIDE = 440  # of a panel
_MARGIN = 64
_CELLS = 88  # of the histogram, along each side
_MAX_SCENES = 32  # those with the largest residuals
_FITTED = (31, 119, 180)
_HELD = (230, 110, 10)
_GREY = (110, 110, 110)


class _Axis(NamedTuple):
    low: float
    high: float
    start: int  # the pixels of these two
    end: int

    def __call__(self, value: float) -> float:
        share = (value - self.low) / (self.high - self.low)
        return self.start + min(max(share, 0), 1) * (self.end - self.start)

    def ticks(self) -> np.ndarray:
        rough = (self.high - self.low) / 7
        power = 10 ** math.floor(math.log10(rough))
        step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
        return np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1) * step


def _frame(draw: ImageDraw.ImageDraw, x: _Axis, title: str, label: str) -> None:
    bottom = _MARGIN + _SIDE
    draw.rectangle((x.start, _MARGIN, x.end, bottom), outline=_GREY)
    draw.text(((x.start + x.end) / 2, _MARGIN - 12), title, "black", anchor="ms")
    draw.text(((x.start + x.end) / 2, bottom + 44), label, "black", anchor="ms")
    for tick in x.ticks():
        draw.line((x(tick), bottom, x(tick), bottom + 4), _GREY)
        draw.text((x(tick), bottom + 8), f"{tick:g}", "black", anchor="mt")


def _draw_density(
    page: Image.Image, draw: ImageDraw.ImageDraw, true: np.ndarray, predicted: np.ndarray
) -> None:
    low, high = np.percentile(np.concatenate([true, predicted]), [0.1, 99.9])
    span = min(low, 0), max(high, 1e-6)
    counts = np.histogram2d(predicted, true, _CELLS, (span, span))[0][::-1, :, None]
    colors = 255 + (np.array(_FITTED) - 255) * np.log1p(counts) / np.log1p(max(counts.max(), 1))
    cells = Image.fromarray(colors.astype(np.uint8))
    page.paste(cells.resize((_SIDE, _SIDE), Image.Resampling.NEAREST), (_MARGIN, _MARGIN))
    x = _Axis(*span, _MARGIN, _MARGIN + _SIDE)
    y = _Axis(*span, x.end, x.start)
    draw.line((x.start, y.start, x.end, y.end), _GREY)
    _frame(draw, x, "Predicted depth, of the pixels that were fitted", "True depth")
    for tick in y.ticks():
        draw.text((_MARGIN - 6, y(tick)), f"{tick:g}", "black", anchor="rm")


def _draw_residuals(
    draw: ImageDraw.ImageDraw, scenes: list[SceneSamples], residuals: list[np.ndarray]
) -> None:
    spans = np.array([np.percentile(values, [10, 50, 90]) for values in residuals])
    shown = sorted(np.argsort(-np.abs(spans[:, 1]))[:_MAX_SCENES], key=lambda i: spans[i, 1])
    reach = 1.05 * max(np.abs(spans[shown]).max(), 1e-6)
    left = _SIDE + 4 * _MARGIN
    x = _Axis(-reach, reach, left, left + _SIDE)
    title = "Each scene" if len(shown) == len(scenes) else f"The {len(shown)} worst of {len(scenes)} scenes"
    _frame(draw, x, f"{title}; orange is held out", "Predicted less true depth: median, and 10% to 90%")
    draw.line((x(0), _MARGIN, x(0), _MARGIN + _SIDE), _GREY)
    for row, i in enumerate(shown):
        y = _MARGIN + (row + 0.5) * _SIDE / len(shown)
        color = _HELD if scenes[i].is_held else _FITTED
        low, median, high = (x(float(value)) for value in spans[i])
        draw.line((low, y, high, y), color, 2)
        draw.circle((median, y), 4, color)
        draw.text((left - 6, y), ascii(scenes[i].name)[1:-1][-22:], "black", anchor="rm")


def plot(scenes: list[SceneSamples], theta: Sequence[float]) -> np.ndarray:
    scenes = [scene for scene in scenes if scene.depth.numel()]
    if not scenes:
        raise ValueError("there is nothing to plot: no pixel is within the visibility; check --beta")
    true = [scene.depth.flatten().numpy() for scene in scenes]
    predicted = [attenuation_depth(scene.colors, torch.tensor(theta)).flatten().numpy() for scene in scenes]
    page = Image.new("RGB", (2 * _SIDE + 9 * _MARGIN // 2, _SIDE + 2 * _MARGIN), "white")
    draw = ImageDraw.Draw(page)
    draw.font = ImageFont.load_default(13)
    _draw_density(page, draw, np.concatenate(true), np.concatenate(predicted))
    _draw_residuals(draw, scenes, [a - b for a, b in zip(predicted, true, strict=True)])
    return np.array(page)
