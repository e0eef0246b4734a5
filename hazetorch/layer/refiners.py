"""Refiners: `refiner(image, coarse)` aligns a blocky map with the edges of the image."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from ..contract.checks import check_count, check_image, check_positive
from ..contract.layout import planar
from ..contract.masks import Mask
from ..contract.modules import like_weights
from ..contract.precision import upcast
from ..contract.sizes import radius_for
from ..functional.guided import DEFAULT_RADIUS, cell_for, mean_guided_filter
from ..functional.matting import MAX_PIXELS, soft_matting, warn_unless_converged
from .context import Context
from .options import Option
from .tunable import Tunable, make_learnable

Refiner = Callable[..., Tensor]
# The public `torch.compiler.disable` would import the compiler, which takes seconds.
_never_compiled: Callable[[Refiner], Refiner] = getattr(torch, "_disable_dynamo", torch.compiler.disable)


class GuidedFilter(Tunable):
    """A refiner that applies `functional.guided_filter`, with the image as the guide.

    Args:
        radius: In pixels. None is 60 at a short side of 400.
        eps: Edges with a variance well below this are smoothed.
        guide: "grey" follows edges of the luma. "color" also follows edges between colours of equal luma, and
            is slower.
        subsample: Fit once per cell of this many pixels a side. 1 is the exact filter. None is a twelfth of
            the radius, which keeps the dehazed image within 2 levels of that.
        learnable: Make `eps` a parameter.

    Returns:
        A module that maps `(image, coarse, *, mask=None)` to the refined map.

    Example:
        >>> layer = hazetorch.DarkChannel(refine=hazetorch.GuidedFilter(radius=8))
        >>> layer(torch.rand(3, 48, 64)).shape
        torch.Size([3, 48, 64])
    """

    eps = Option(exclude_low=True)

    def __init__(
        self,
        *,
        radius: int | None = None,
        eps: float = 1e-3,
        guide: Literal["grey", "color"] = "grey",
        subsample: int | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        check_count(radius, "radius", 0)
        check_count(subsample, "subsample", 1)
        if guide not in ("grey", "color"):
            raise ValueError(f"guide must be 'grey' or 'color', not {guide!r}")
        self.radius = radius
        self.eps = eps
        self.guide = guide
        self.subsample = subsample
        if learnable:
            make_learnable(self)

    def forward(self, image: Tensor, coarse: Tensor, *, mask: Mask = None) -> Tensor:
        check_image(image)
        radius = radius_for(image, self.radius, DEFAULT_RADIUS)
        cell = cell_for(radius, self.subsample)
        return mean_guided_filter(
            image, coarse, (radius,), cell, self.eps, mask, use_luma=self.guide == "grey"
        )


class SoftMatting(Tunable):
    """A refiner that applies `functional.soft_matting`, and warns if it does not converge.

    Args:
        lam: Weight of the data term: how closely the result follows the coarse map.
        eps: Regulariser of each window's colour model.
        tol: The largest error, as a fraction of the largest value. None is 2e-3, or 1e-9 in float64.
        max_iterations: The iteration limit.
        early_exit: False runs exactly `max_iterations` steps and never synchronises with the device, so it
            never warns.
        subsample: Solve on an image that is downsampled by this factor, and upsample with the guided filter.
        max_pixels: Raise if the solve would have more pixels per image than this.
        learnable: Make `lam` and `eps` parameters.

    Returns:
        A module that maps `(image, coarse, *, mask=None)` to the refined map.

    Example:
        >>> layer = hazetorch.DarkChannel(refine=hazetorch.SoftMatting())
        >>> layer(torch.rand(3, 24, 32)).shape
        torch.Size([3, 24, 32])
    """

    lam = Option(exclude_low=True)
    eps = Option(exclude_low=True)

    def __init__(
        self,
        *,
        lam: float = 1e-4,
        eps: float = 1e-7,
        tol: float | None = None,
        max_iterations: int = 1000,
        early_exit: bool = True,
        subsample: int = 1,
        max_pixels: int = MAX_PIXELS,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        check_count(max_iterations, "max_iterations", 1)
        check_count(subsample, "subsample", 1)
        check_positive(1 if tol is None else tol, "tol")
        self.lam = lam
        self.eps = eps
        self.tol = tol
        self.max_iterations = max_iterations
        self.early_exit = early_exit
        self.subsample = subsample
        self.max_pixels = max_pixels
        if learnable:
            make_learnable(self)

    @_never_compiled  # unrolling the solver would take minutes to compile
    def forward(self, image: Tensor, coarse: Tensor, *, mask: Mask = None) -> Tensor:
        solution = soft_matting(
            image,
            coarse,
            self.lam,
            self.eps,
            tol=self.tol,
            max_iterations=self.max_iterations,
            early_exit=self.early_exit,
            subsample=self.subsample,
            max_pixels=self.max_pixels,
            mask=mask,
        )
        if self.early_exit:
            warn_unless_converged(solution, "soft matting")
        return solution.value


REFINERS: dict[str, type[Tunable]] = {"guided": GuidedFilter, "matting": SoftMatting}


def refined(refine: Refiner | None, image: Tensor, coarse: Tensor, mask: Mask, context: Context) -> Tensor:
    """Apply the refiner, if any. A user's refiner needs a `mask` argument only if masks are used."""
    if refine is None:
        return coarse
    masked = {} if mask is None else {"mask": mask}
    if type(refine) not in (GuidedFilter, SoftMatting):  # only these take half types and any layout
        given = like_weights(refine, planar(upcast(image))), like_weights(refine, coarse)
        return context.run(refine, *given, **masked).to(coarse.dtype)
    if context.options_for(refine):
        return context.run(refine, image, coarse, **masked)
    return refine(image, coarse, **masked)


def parse_refiner(refine: Refiner | str | None) -> Refiner | None:
    """The `refine` option: a refiner, the name of one with its defaults, or None for no refinement."""
    if refine is None or callable(refine):
        return refine
    if refine not in REFINERS:
        raise ValueError(f"refine must be a refiner, None, 'guided' or 'matting', not {refine!r}")
    return REFINERS[refine]()
