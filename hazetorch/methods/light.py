"""The `airlight` and `exposure` options, which several methods have."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Literal

import torch
from torch import Tensor

from ..contract.broadcast import per_channel
from ..functional.airlight import Pick
from ..layer.tunable import CallOption

Airlight = Pick | float | tuple[float, ...]
Exposure = float | Literal["auto"] | None


def parse_airlight(airlight: Airlight) -> Airlight:
    """The `airlight` option checked, with a given colour as a tuple."""
    if isinstance(airlight, str) and airlight in ("brightest", "mean"):
        return airlight
    levels = airlight
    if not isinstance(airlight, str) and (isinstance(airlight, Real) or hasattr(airlight, "__len__")):
        levels = tuple(torch.as_tensor(airlight, dtype=torch.float64, device="cpu").flatten().tolist())
    if not isinstance(levels, tuple) or len(levels) not in (1, 3) or not all(0 < v <= 1 for v in levels):
        raise ValueError(
            f"airlight must be 'brightest', 'mean', or 1 or 3 levels in (0, 1], not {airlight!r}"
        )
    return levels


def find_airlight(option: Airlight | Tensor, image: Tensor, estimate: Callable[[Pick], Tensor]) -> Tensor:
    """The given airlight, or else the estimate of the kind that the option names."""
    return estimate(option) if isinstance(option, str) else per_channel(option, image)


def parse_exposure(exposure: Exposure) -> Exposure:
    if exposure not in (None, "auto") and not (isinstance(exposure, Real) and 0 < exposure < math.inf):
        raise ValueError(f"exposure must be a positive gain, 'auto' or None, not {exposure!r}")
    return exposure


AIRLIGHT = CallOption(parse_airlight, ndim=1)
EXPOSURE = CallOption(parse_exposure)
