"""Refiners: `refiner(image, coarse)` fits a blocky map to the edges of the image."""

from collections.abc import Callable
from typing import Literal

from torch import Tensor

from ..functional.color import luma
from ..functional.contract import check_count
from ..functional.guided import guided_filter
from .options import Option, Tunable

Refiner = Callable[[Tensor, Tensor], Tensor]


class GuidedFilter(Tunable):
    """Refine with the guided filter.

    Args:
        radius: In pixels; None is 60 at a 400 px short side.
        eps: Edges with a variance well below this are smoothed over.
        guide: "color" also follows edges between colours of equal brightness, and is slower.
        subsample: Fit on cells of this many pixels a side.
        learnable: Make `eps` a parameter.
    """

    eps = Option()

    def __init__(
        self,
        *,
        radius: int | None = None,
        eps: float = 1e-3,
        guide: Literal["grey", "color"] = "grey",
        subsample: int = 1,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        check_count(radius, "radius", 0)
        check_count(subsample, "subsample", 1)
        if guide not in ("grey", "color"):
            raise ValueError(f"guide must be 'grey' or 'color', not {guide!r}")
        self.radius, self.eps, self.guide, self.subsample = radius, eps, guide, subsample
        self._set_learnable(learnable)

    def forward(self, image: Tensor, coarse: Tensor) -> Tensor:
        guide = luma(image) if self.guide == "grey" else image
        return guided_filter(guide, coarse, self.radius, self.eps, subsample=self.subsample)


def parse_refiner(refine: Refiner | str | None) -> Refiner | None:
    """The `refine` option: a refiner, the name of one with its defaults, or None for no refinement."""
    if refine is None or callable(refine):
        return refine
    named = {"guided": GuidedFilter}
    if refine not in named:
        raise ValueError(f"refine must be a refiner, None, 'guided' or 'matting', not {refine!r}")
    return named[refine]()
