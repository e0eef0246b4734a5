"""The pretraining loss."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...contract.smoothing import NO_SMOOTHING
from ...functional.guided import evaluate_affine
from ...functional.resample import resize
from ...networks.base import Network
from ...networks.hazenet import GRID
from ..veil import veil_errors
from .batches import PANNED, Batch, warp


class Errors(NamedTuple):
    """The loss terms, each per image or per second view."""

    result: Tensor  # RMS error of the dehazed image
    model: Tensor  # error of the transmission and the airlight, which the result alone does not determine
    veil: Tensor  # the veil loss, times its weight
    jitter: Tensor  # inconsistency between an image and its pan
    occlusion: Tensor  # inconsistency between an image and its occluded crop

    def total(self) -> Tensor:
        supervised = self.result.mean() + self.model.mean()
        consistency = 4 * self.jitter.mean() + 0.7 * self.occlusion.mean()
        return supervised + self.veil.mean() + consistency


def _mean(values: Tensor, weight: Tensor) -> Tensor:
    return (values * weight).mean((1, 2, 3)) / weight.mean((1, 2, 3)).clamp(min=0.01)


def _veil(batch: Batch, model: Tensor, airlight: Tensor) -> Tensor:
    """The weighted veil loss. The result is not clipped, so that the loss has a gradient everywhere."""
    chosen = batch.veil.nonzero().flatten()
    hazy = batch.hazy[chosen]
    t = evaluate_affine(hazy, resize(model[chosen], *hazy.shape[-2:])).clamp(min=0.1)
    light = resize(airlight[chosen].contiguous(), *hazy.shape[-2:])
    losses = veil_errors(light + (hazy - light) / t, hazy, batch.valid_fraction[chosen])
    return batch.veil * torch.zeros_like(batch.veil).index_put((chosen,), losses)


def errors(net: Network, batch: Batch) -> Errors:
    prediction = net(batch.hazy, batch.valid_fraction, NO_SMOOTHING)
    model = net.guided_coefficients(prediction.color, prediction.transmission)
    t = evaluate_affine(batch.color, resize(model, GRID, GRID)).clamp(min=0.1)
    light = resize(prediction.airlight.contiguous(), GRID, GRID)
    # In clear air, t above 1 is correct. Elsewhere it is not clamped, or it would get no gradient.
    t = torch.where(batch.transmission > 0.99, t.clamp(max=1), t)
    boost = 1 / t - 1
    wanted = 1 / batch.transmission - 1
    exposure = (batch.color.amax((1, 2, 3)) * 1.2).clamp(0.3, 1)

    change = (batch.color - light) * boost
    error = change - (batch.color - batch.airlight) * wanted
    result = (_mean(error * error, batch.weight) / exposure.square() + 2e-5).sqrt()

    t_error = _mean((t / batch.transmission).log().abs(), batch.weight)
    light_error = (light - batch.airlight).abs().mean(1, keepdim=True) * (1 - batch.transmission)
    model_error = 0.04 * t_error + 0.18 * _mean(light_error, batch.weight) / exposure

    views = slice(-len(batch.sources), None)
    maps = torch.cat([boost, light * boost], 1)
    gap = maps[views] - warp(maps[batch.sources], batch.sample_grid)
    gap = batch.color[views] * gap[:, :1] - gap[:, 1:]
    disagreement = _mean(gap.abs(), batch.shared) / exposure[views]
    veil = _veil(batch, model, prediction.airlight)
    return Errors(
        result * batch.supervision,
        model_error * batch.supervision,
        veil,
        disagreement[:PANNED],
        disagreement[PANNED:],
    )
