"""Zhu, Mai, Shao: Single Image Dehazing Using Color Attenuation Prior, BMVC 2014, and its 2015 version."""

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..contract.broadcast import per_image
from ..contract.checks import check_aligned, check_image, check_patch
from ..contract.masks import Mask
from ..contract.modules import add_parameter, real_device
from ..contract.precision import as_float
from ..defaults import VISIBLE_DEPTH
from ..functional.airlight import airlight_by_score
from ..functional.attenuation import FitReport, depth_moments, float_depth, moments_device, solve_groups
from ..functional.scattering import depth_from_transmission
from ..functional.windows import min_pool
from ..layer.base import Dehazer
from ..layer.context import Context
from ..layer.haze import Haze
from ..layer.options import Option
from ..layer.refiners import Refiner, parse_refiner, refined
from ..layer.tunable import CallOption, make_learnable
from .light import AIRLIGHT, Airlight, find_airlight, parse_airlight


class _Preset(NamedTuple):
    theta: tuple[float, float, float]
    beta: float
    patch_size: int | None
    refine: str | None


_PRESETS = {
    "zhu2014": _Preset((0.1893, 1.0267, -1.2966), beta=0.95, patch_size=1, refine=None),
    "zhu2015": _Preset((0.121779, 0.959710, -0.780245), beta=1.0, patch_size=None, refine="guided"),
}
_MAX_TRANSMISSION = 0.9
_GROUPS = 256  # of batches, which are resampled for the interval
_MIN_OBSERVABLE = 0.1  # fraction of the pixels


def _parse_theta(theta: Sequence[float] | Tensor) -> Tensor:
    values = torch.as_tensor(theta, dtype=torch.float32, device="cpu")
    if values.shape != (3,) or not values.isfinite().all():
        raise ValueError(f"theta must be three finite numbers, not {theta!r}")
    return values


class ColorAttenuation(Dehazer):
    """The colour attenuation prior (Zhu, Mai, Shao 2014 and 2015).

    Haze raises brightness and lowers saturation, so `depth = θ₀ + θ₁·value + θ₂·saturation` and
    `t = exp(−beta · depth)`. A grey image has no saturation, so its bright objects count as distant.

    Args:
        preset: The paper whose values are the defaults of the next four arguments.
        theta: The three coefficients; see `fit`.
        beta: The attenuation coefficient, per unit of depth.
        patch_size: The side of the minimum filter on depth, odd. For "zhu2015" it is 15 at a short side of
            400.
        refine: A refiner for the depth, "guided", "matting", or None.
        t0: Lower bound of the transmission. The upper bound is 0.9.
        airlight: The atmospheric light A: the "brightest" or the "mean" of the deepest 0.1% of pixels, or a
            known level or RGB colour in (0, 1].
        learnable: Let `theta` require gradients, and make `beta`, `t0` and the refiner's options parameters.

    Returns:
        A `Dehazer`.

    Example:
        >>> layer = hazetorch.ColorAttenuation(beta=1.2)
        >>> layer(torch.rand(2, 3, 48, 64)).shape
        torch.Size([2, 3, 48, 64])
    """

    _takes_uint8 = True
    _call_options = {"airlight": AIRLIGHT, "theta": CallOption(_parse_theta, ndim=1)}
    beta = Option()
    theta: Tensor

    def __init__(
        self,
        *,
        preset: Literal["zhu2014", "zhu2015"] = "zhu2015",
        theta: Sequence[float] | Tensor | None = None,
        beta: float | None = None,
        patch_size: int | None = None,
        refine: Refiner | str | None = "preset",
        t0: float = 0.1,
        airlight: Airlight = "brightest",
        learnable: bool = False,
    ) -> None:
        super().__init__(t0=t0)
        if preset not in _PRESETS:
            raise ValueError(f"preset must be one of {', '.join(_PRESETS)}, not {preset!r}")
        check_patch(patch_size)
        default = _PRESETS[preset]
        self._first_theta = _parse_theta(default.theta if theta is None else theta).tolist()
        device = theta.device if isinstance(theta, Tensor) else real_device()
        add_parameter(
            self, "theta", torch.tensor(self._first_theta, dtype=torch.float32, device=device), learnable
        )
        self.preset = preset
        self.beta = default.beta if beta is None else beta
        self.patch_size = patch_size or default.patch_size
        self.airlight = parse_airlight(airlight)
        self.refine = parse_refiner(default.refine if refine == "preset" else refine)
        if learnable:
            make_learnable(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_first_theta" not in state:  # pickled by 0.1.0
            self._first_theta = self.theta.tolist()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        super().reset_parameters()
        self.theta.copy_(torch.tensor(self._first_theta, device="cpu"))

    def options(self) -> dict[str, Any]:
        return super().options() | {"theta": self.theta.tolist()}

    def _method_estimate(self, image: Tensor, mask: Mask, context: Context) -> Haze:
        coarse = min_pool(float_depth(image, context.option(self, "theta")), self.patch_size, mask=mask)
        given = context.option(self, "airlight")
        found = find_airlight(given, image, lambda pick: airlight_by_score(image, coarse, mask, pick))
        airlight = context.smoother.average("airlight", found)
        depth = refined(self.refine, image, coarse, mask, context)
        beta = per_image(context.option(self, "beta"), depth, "beta")
        # Clamped before exp, which could overflow and make the gradient NaN.
        log_t = (as_float(depth) * -beta).clamp(max=math.log(_MAX_TRANSMISSION))
        return Haze(log_t.exp(), airlight, depth=depth)

    @torch.no_grad()
    def fit(
        self, batches: Iterable[Sequence[Tensor]], *, target: Literal["depth", "transmission"] = "depth"
    ) -> FitReport:
        """Set `theta` by least squares, in one pass over the data and in constant memory.

        Under `torch.distributed`, every process must call this, and all get the fit to their joint data.

        Args:
            batches: Yields `(hazy, map)` or `(hazy, map, valid)`, the last two as `(..., 1, H, W)` or
                `(..., H, W)`. Pixels where the map is not finite are ignored too, and so is 0 in a depth
                of 16-bit or wider integers, and what is beyond the visibility, `ln 20 / beta`.
            target: What the maps hold. Depth must be in the unit that `beta` is per.

        Returns:
            A named tuple: `theta`, the RMS residual `sigma`, the R² `r2`, and the number of `pixels`.
            Its attribute `interval` has the 95% interval of each coefficient, from resampling the batches.
            That is None for fewer than three, and too narrow if one scene is in several.

        Example:
            >>> hazy = torch.rand(4, 3, 32, 32)
            >>> depth = HF.attenuation_depth(hazy, torch.tensor([0.1, 0.9, -0.7]))
            >>> report = hazetorch.ColorAttenuation().fit([(hazy, depth)])
            >>> [round(value, 2) for value in report.theta]
            [0.1, 0.9, -0.7]
        """
        if target not in ("depth", "transmission"):
            raise ValueError(f"target must be 'depth' or 'transmission', not {target!r}")
        groups = torch.zeros(_GROUPS, 2, 4, 4, dtype=torch.float64, device=moments_device(self.theta.device))
        limit = visible_depth(self)
        for i, batch in enumerate(batches):
            groups[i % _GROUPS] += batch_moments(self, batch, target, limit)
        if dist.is_available() and dist.is_initialized():
            # Each process starts at another group, so that few batches stay apart.
            groups = groups.roll(dist.get_rank() * _GROUPS // dist.get_world_size(), 0)
            groups = groups.to(self.theta.device if dist.get_backend() == "nccl" else "cpu")
            dist.all_reduce(groups)
        report = solve_groups(observable(groups.cpu(), limit))  # the only synchronisation with a GPU
        for coefficient, value in zip(self.theta, report.theta, strict=True):
            coefficient.fill_(value)  # a copy from the host would synchronise
        return report


@torch.no_grad()
def visible_depth(layer: ColorAttenuation) -> float:
    return VISIBLE_DEPTH / float(layer.beta)


def observable(moments: Tensor, limit: float) -> Tensor:
    """Of `depth_moments` for several scenes, the pixels within the visibility.

    Beyond it all depths look alike, and a few that are huge would decide the fit. But if nearly all are
    beyond, `beta` does not suit the unit of depth, and so says nothing of the visibility.
    """
    near, far = moments.sum(0)
    if near[0, 0] >= _MIN_OBSERVABLE * (near + far)[0, 0]:
        return moments[:, 0]
    depth = float((near + far)[0, 3] / (near + far)[0, 0])
    warnings.warn(
        f"the mean depth is {depth:.3g} and beta is {VISIBLE_DEPTH / limit:.3g}, so t = exp(−beta · depth) "
        "is at its lower bound nearly everywhere. beta is per unit of depth: for metres, 3 / visibility",
        stacklevel=4,
    )
    return moments.sum(1)


@torch.no_grad()
def batch_moments(layer: ColorAttenuation, batch: Sequence[Tensor], target: str, limit: float) -> Tensor:
    """The `depth_moments` of one batch of `ColorAttenuation.fit`."""
    if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
        raise TypeError("each batch must be a tuple (hazy, depth) or (hazy, depth, valid)")
    check_image(batch[0], "hazy")
    hazy, *maps = (x.to(layer.theta.device, non_blocking=layer.theta.is_cuda) for x in batch)
    depth, *valid = (x.unsqueeze(-3) if x.ndim == hazy.ndim - 1 else x for x in maps)
    if target == "depth" and not depth.is_floating_point() and depth.dtype != torch.uint8:
        depth = depth.float().where(depth.float() > 0, torch.nan)  # a sensor's integers, with 0 in holes
    check_aligned(hazy, depth, "depth", channels=1)
    depth = as_float(depth)
    if valid:
        depth = depth.where(valid[0].bool(), torch.nan)
    if target == "transmission":
        depth = depth_from_transmission(depth, beta=layer.beta).where(depth > 0, torch.nan)
    return depth_moments(hazy, depth, limit)
