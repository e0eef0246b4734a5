"""The pretraining loss."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...contract.pooling import avg_pool2d
from ...contract.smoothing import NO_SMOOTHING
from ...functional.guided import evaluate_affine
from ...functional.resample import resize
from ...networks.base import Network
from ...networks.hazenet import GRID
from ..veil import veil_errors
from .batches import PANNED, Batch, warp

_REMOVED = 0.92  # these two are for the veil loss, and leave room for the gain of the light correction
_MAX_CONTRAST_GAIN = 6.2
_KEPT = 0.8  # of the brightness of a region
_MIDTONES = 0.15  # the weight of losing more
_HALO = 40  # the extra weight of a tint beside an overlay
_CLEAR_WEIGHT = 1.5  # in the detection loss, as a batch has more hazy images


class Errors(NamedTuple):
    """The loss terms, each per image or per second view."""

    result: Tensor  # RMS error of the dehazed image
    model: Tensor  # error of the transmission and the airlight, which the result alone does not determine
    veil: Tensor  # the veil loss, times its weight
    jitter: Tensor  # inconsistency between an image and its pan
    occlusion: Tensor  # inconsistency between an image and its occluded crop
    detection: Tensor  # the cross-entropy of the probability of haze
    light: Tensor  # error of the light correction

    def total(self) -> Tensor:
        supervised = self.result.mean() + self.model.mean()
        consistency = 11 * self.jitter.mean() + self.occlusion.mean()
        heads = 0.13 * self.detection.mean() + 0.14 * self.light.mean()
        return supervised + 2 * self.veil.mean() + consistency + heads


def _mean(values: Tensor, weight: Tensor) -> Tensor:
    return (values * weight).mean((1, 2, 3)) / weight.mean((1, 2, 3)).clamp(min=0.01)


def _darkening(result: Tensor, hazy: Tensor) -> Tensor:
    """Of regions as a whole. The veil is to be lowered by contrast within them."""
    after, before = (avg_pool2d(x.mean(1, keepdim=True), 16) for x in (result, hazy))
    return ((_KEPT * before - after).relu().mean((1, 2, 3))) / before.mean((1, 2, 3)).clamp(min=0.1)


def _veil(batch: Batch, model: Tensor, airlight: Tensor) -> Tensor:
    """The weighted veil loss. The result is not clipped, so that the loss has a gradient everywhere."""
    chosen = batch.veil.nonzero().flatten()
    hazy = batch.hazy[chosen]
    t = evaluate_affine(hazy, resize(model[chosen], *hazy.shape[-2:])).clamp(min=0.1)
    light = resize(airlight[chosen].contiguous(), *hazy.shape[-2:])
    result = light + (hazy - light) / t
    losses = veil_errors(result, hazy, batch.valid_fraction[chosen], _REMOVED, _MAX_CONTRAST_GAIN)
    losses = losses + _MIDTONES * _darkening(result, hazy)
    return batch.veil * torch.zeros_like(batch.veil).index_put((chosen,), losses)


def _head_errors(logit: Tensor, light: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
    """Those of the detection and of the light correction. A second view must also agree with its first."""
    weight = torch.where(batch.is_hazy > 0, batch.evidence, _CLEAR_WEIGHT)
    detection = F.binary_cross_entropy_with_logits(
        logit, 0.01 + 0.98 * batch.is_hazy, weight, reduction="none"
    )
    gap = light - batch.light
    # An error of colour is more visible than one of exposure.
    error = gap.abs() + 2 * (gap - gap.mean(1, keepdim=True)).abs()
    views = len(batch.sources)
    drift = (light[-views:] - light[batch.sources]).abs()
    error = error + F.pad(2 * drift, (0, 0, 0, 0, 0, 0, len(light) - views, 0))
    # Only where the gate responds.
    doubt = (logit[-views:].clamp(-3, 2) - logit[batch.sources].clamp(-3, 2).detach()).abs()
    detection = detection + F.pad(0.25 * doubt, (len(logit) - views, 0))
    return detection, error.mean((1, 2, 3)) * batch.is_hazy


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
    tinting = (gap - gap.mean(1, keepdim=True)).abs()
    disagreement = _mean(gap.abs() + (3 + _HALO * batch.overlaid) * tinting, batch.shared) / exposure[views]
    veil = _veil(batch, model, prediction.airlight)
    if prediction.logit is None or prediction.light is None:
        # Without a head, the maps must also say whether there is haze.
        counted = torch.ones_like(batch.is_hazy)
        detection = light_gap = torch.zeros_like(counted)
    else:
        counted = batch.is_hazy
        detection, light_gap = _head_errors(prediction.logit.flatten(), prediction.light, batch)
    disagreement = disagreement * counted[views]
    return Errors(
        result * batch.supervision * counted,
        model_error * batch.supervision * counted,
        veil,
        disagreement[:PANNED],
        disagreement[PANNED:],
        detection,
        light_gap,
    )
