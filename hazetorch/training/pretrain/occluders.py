"""What a camera has in front of its scene: poles and wires, a dashboard, padding, masks and overlays."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...functional.thumbnail import THUMBNAIL_SIDE
from ..synthesis.sampler import Sampler, enlarge

_AXIS = torch.linspace(0, 1, THUMBNAIL_SIDE)


def _edge(distance: Tensor) -> Tensor:
    """The fraction of each pixel inside a shape, from its signed distance to the outline."""
    return (distance * THUMBNAIL_SIDE + 0.5).clamp_(0, 1)


def _thin_occluders(sampler: Sampler) -> Tensor:
    """A pole and two wires."""
    y = _AXIS[:, None]
    pole = (
        sampler.uniform(0.003, 0.022)
        - (_AXIS - sampler.uniform(0, 1) - y * sampler.uniform(-0.08, 0.08)).abs()
    )
    courses = sampler.uniform(0, 0.8, 2) + _AXIS * sampler.uniform(-0.3, 0.3, 2)
    wires = (sampler.uniform(-0.002, 0.003, 2) - (y - courses).abs()).amax(1, keepdim=True)
    return torch.maximum(_edge(pole) * sampler.bernoulli(0.6), _edge(wires) * sampler.bernoulli(0.6))


def _highlight(sampler: Sampler) -> Tensor:
    """A small patch that is blown out, as a lamp or a reflection is."""
    across = sampler.uniform(0.01, 0.06) - (_AXIS - sampler.uniform(0, 1)).abs()
    down = sampler.uniform(0.01, 0.06) - (_AXIS[:, None] - sampler.uniform(0, 1)).abs()
    return _edge(torch.minimum(across, down)) * sampler.bernoulli(0.35)


def _dashboard(sampler: Sampler) -> Tensor:
    """With a pillar at one side, a roof and a mirror. It may cover over half of the frame."""
    y = _AXIS[:, None]
    across = _AXIS - sampler.uniform(0.2, 0.8)
    board = y - sampler.uniform(0.45, 0.8) - across.square() * sampler.uniform(-0.2, 0.6)
    board = board + sampler.smooth_noise(6, THUMBNAIL_SIDE) * sampler.uniform(0, 0.05)
    side = torch.where(sampler.bernoulli(0.5), _AXIS, 1 - _AXIS)
    pillar = sampler.uniform(-0.2, 0.25) - side - y * sampler.uniform(-0.1, 0.3)
    mirror = torch.minimum(sampler.uniform(-0.1, 0.2) - across.abs(), sampler.uniform(0.08, 0.25) - y)
    return torch.stack(torch.broadcast_tensors(board, pillar, mirror, sampler.uniform(-0.2, 0.15) - y)).amax(
        0
    )


def _overlay(sampler: Sampler) -> Tensor:
    """Outlines of boxes, as a detector draws them. They are thinner than a pixel of the thumbnail."""
    across = (_AXIS - sampler.uniform(0.1, 0.9, 3)).abs() - sampler.uniform(0.03, 0.2, 3)
    down = (_AXIS[:, None] - sampler.uniform(0.2, 0.9, 3)).abs() - sampler.uniform(0.03, 0.2, 3)
    outlines = (1 - torch.maximum(across, down).abs() * THUMBNAIL_SIDE).relu_().amax(1, keepdim=True)
    return outlines * sampler.uniform(0.3, 1.2).clamp(max=1) * sampler.bernoulli(0.6)


def _large_occluder(sampler: Sampler) -> tuple[Tensor, Tensor]:
    """A blob, a bonnet, a dashboard, a time stamp, a ragged foreground or padding; and which are padding."""
    y = _AXIS[:, None]
    across = (_AXIS - sampler.uniform(0.1, 0.9)) * sampler.uniform(0.7, 1.7)
    blob = sampler.uniform(0.05, 0.28) - (across.square() + (y - sampler.uniform(0.3, 1)).square()).sqrt()
    bonnet = y - sampler.uniform(0.72, 0.93) - across.square() * sampler.uniform(-0.2, 0.4).relu()
    row = sampler.bernoulli(0.5) * 0.88 + sampler.uniform(0.02, 0.1)
    stamp = torch.minimum(
        sampler.uniform(0.04, 0.25) - across.abs(), sampler.uniform(0.015, 0.05) - (y - row).abs()
    )
    margins = torch.maximum(y - sampler.uniform(0.7, 1.2), _AXIS - sampler.uniform(0.7, 1.2))
    rim = torch.where(sampler.bernoulli(0.5), y, (_AXIS - 0.5).square() * 10 + (y - 0.5).square() * 3)
    ragged = (
        sampler.smooth_noise(4, THUMBNAIL_SIDE) * 0.8
        + sampler.smooth_noise(24, THUMBNAIL_SIDE) * sampler.uniform(0, 0.5)
        + rim
        - sampler.uniform(0.8, 2)
    ) / 20
    along = torch.where(sampler.bernoulli(0.7), y, _AXIS)
    letterbox = (along - 0.5).abs() - sampler.uniform(0.26, 0.45)
    dashboard = _dashboard(sampler)
    shapes = [
        blob,
        blob,
        bonnet,
        dashboard,
        dashboard,
        dashboard,
        dashboard,
        stamp,
        ragged,
        ragged,
        margins,
        letterbox,
    ]
    chosen = sampler.integers(len(shapes), sampler.count)
    distance = torch.stack([shapes[shape][i] for i, shape in enumerate(chosen.tolist())])
    return _edge(distance), (chosen >= len(shapes) - 2).view(-1, 1, 1, 1)


class Occluded(NamedTuple):
    hazy: Tensor
    valid_fraction: Tensor
    thin: Tensor
    large: Tensor
    overlay: Tensor


def occlude(hazy: Tensor, textures: Tensor, sampler: Sampler) -> Occluded:
    """Add occluders without haze: mostly dark objects, but also padding, masks and coloured overlays."""
    mean = hazy.mean((2, 3), keepdim=True)
    dark = (textures * sampler.uniform(-0.5, 1.4).relu() + sampler.uniform(-0.08, 0.35).relu()) * mean
    # A dashboard is smooth grey, with streaks.
    streaks = enlarge(sampler.normal(1, (20, 2)) * sampler.uniform(0, 0.5), hazy.shape[-2:])
    shading = (streaks + sampler.smooth_noise(4, THUMBNAIL_SIDE) * 0.4).exp() * sampler.uniform(0.08, 0.4)
    dark = torch.where(sampler.bernoulli(0.4), shading * mean.mean(1, keepdim=True), dark)
    thin = _thin_occluders(sampler)
    large, is_padding = _large_occluder(sampler)
    large = large * sampler.bernoulli(0.8)
    masked = sampler.bernoulli(0.1)
    flat = torch.where(masked, mean, torch.where(sampler.bernoulli(0.75), sampler.uniform(0.42, 0.52), 1.0))
    paint = torch.where(masked | (is_padding & sampler.bernoulli(0.85)) | sampler.bernoulli(0.05), flat, dark)
    hazy = torch.lerp(torch.lerp(hazy, dark, thin), paint, large)
    highlight = _highlight(sampler) * (1 - large)
    overlay = _overlay(sampler) * (1 - large)
    hazy = torch.lerp(torch.maximum(hazy, highlight), (sampler.uniform(0, 1, 3) > 0.5).float(), overlay)
    thin = torch.stack([thin, highlight, overlay]).amax(0)
    return Occluded(hazy, 1 - large * masked, thin, large, overlay)
