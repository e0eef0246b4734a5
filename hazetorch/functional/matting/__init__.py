"""Soft matting: the dark channel paper's own refinement, `(L + lam·I) t = lam · coarse`."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ...contract.broadcast import Scalar, per_image
from ...contract.checks import check_aligned, check_count, check_image, check_positive
from ...contract.layout import flatten_batch
from ...contract.masks import Mask, fill_masked, mask_for
from ...contract.precision import as_float, cast_like, full_precision
from ..guided import apply_affine, fit_affine, luma_filter_on_cells
from ..resample import shrink_valid
from . import laplacian
from .laplacian import dot
from .multilevel import multilevel_for
from .solver import Solution, Stopping, conjugate_gradients

MAX_PIXELS = 6_000_000
_START_RADIUS = 20  # the guided filter then comes near the solution, which saves a tenth of the steps
_START_CELL = 4
_START_EPS = 1e-4
_UPSAMPLE_RADIUS = 2
_UPSAMPLE_EPS = 1e-5


class ConvergenceWarning(RuntimeWarning):
    """The warning that soft matting reached its iteration limit before it converged.

    Args:
        message: The text of the warning.

    Returns:
        A `RuntimeWarning`.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=hazetorch.ConvergenceWarning):
        ...     refine = hazetorch.SoftMatting(max_iterations=1)
        ...     clear = hazetorch.dehaze(torch.rand(3, 24, 32), "dark_channel", refine=refine)
    """


def warn_unless_converged(solution: Solution, what: str) -> None:
    short = int((~solution.converged).sum())
    if short:
        warnings.warn(
            f"{what} did not converge for {short} of {solution.converged.numel()} images in "
            f"{int(solution.iterations.max())} iterations; raise max_iterations, or check the input for NaN",
            ConvergenceWarning,
            stacklevel=3,
        )


def _solve(
    image: Tensor, target: Tensor, lam: Tensor, eps: Tensor, mask: Mask, stopping: Stopping, warm: bool
) -> Solution:
    """Solve `(L + lam·I) x = lam · target`, scaled so that no target underflows or overflows float32."""
    weights = laplacian.affinities(image, eps, mask)
    multilevel = multilevel_for(image, weights, lam, eps, mask)
    largest = torch.linalg.vector_norm(target, math.inf, (-2, -1), keepdim=True)
    scale = largest + torch.finfo(target.dtype).tiny
    target = (target / scale).contiguous()
    if warm:
        start = luma_filter_on_cells(image, target, (_START_RADIUS,), _START_CELL, _START_EPS, mask)
        # The filter's rounding errors would never be small beside a target of 0.
        start = start * (largest > 0)
    else:
        start = torch.zeros_like(target)
    solution = conjugate_gradients(weights, lam, multilevel, target, start, stopping)
    return solution._replace(value=solution.value * scale)


class _Implicit(torch.autograd.Function):
    """Backward is one more solve with the same matrix, so no iterate is stored."""

    @staticmethod
    def forward(
        ctx: Any, image: Tensor, coarse: Tensor, lam: Tensor, eps: Tensor, mask: Mask, stopping: Stopping
    ) -> Any:
        solution = _solve(image, coarse, lam, eps, mask, stopping, warm=True)
        ctx.stopping = stopping
        ctx.save_for_backward(image, coarse, lam, eps, mask, solution.value)
        ctx.mark_non_differentiable(solution.converged, solution.iterations, solution.residual)
        return tuple(solution)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor, *unused: Tensor) -> Any:
        image, coarse, lam, eps, mask, value = ctx.saved_tensors
        adjoint = _solve(image, grad, lam, eps, mask, ctx.stopping, warm=False)
        if ctx.stopping.early_exit:
            warn_unless_converged(adjoint, "the gradient of soft matting")
        u = adjoint.value / lam
        grad_image = grad_eps = None
        needs_image, _, _, needs_eps, *_ = ctx.needs_input_grad
        if needs_image or needs_eps:
            with torch.enable_grad():
                image = image.detach().requires_grad_()
                eps = eps.detach().requires_grad_()
                form = -laplacian.bilinear_form(image, u, value.detach(), eps, mask).sum()
            grad_image, grad_eps = torch.autograd.grad(form, (image, eps))
        return grad_image, adjoint.value, dot(u, coarse - value), grad_eps, None, None


def _column(value: Scalar, image: Tensor, name: str, dtype: torch.dtype) -> Tensor:
    check_positive(value, name)
    value = per_image(value, image, name)
    value = value.to(dtype) if isinstance(value, Tensor) else image.new_full((), value, dtype=dtype)
    return flatten_batch(value.expand(*image.shape[:-3], 1, 1, 1))


def soft_matting(
    image: Tensor,
    coarse: Tensor,
    lam: Scalar = 1e-4,
    eps: Scalar = 1e-7,
    *,
    tol: float | None = None,
    max_iterations: int = 1000,
    early_exit: bool = True,
    subsample: int = 1,
    max_pixels: int = MAX_PIXELS,
    mask: Mask = None,
) -> Solution:
    """Align a map with the edges of an image by solving `(L + lam·I) t = lam · coarse` (He et al. 2009).

    L is the matting Laplacian of Levin et al. (2006). The solver is preconditioned conjugate gradients. The
    gradient is computed by implicit differentiation, in constant memory.

    Args:
        image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
        coarse: The map to refine, `(..., 1, H, W)`.
        lam: Weight of the data term: how closely the result follows the coarse map.
        eps: Regulariser of each window's colour model.
        tol: The largest error, as a fraction of the largest value. None is 2e-3, or 1e-9 in float64.
        max_iterations: The iteration limit.
        early_exit: False runs exactly `max_iterations` steps, and never synchronises with the device.
        subsample: Solve on an image that is downsampled by this factor, and upsample with the guided filter.
        max_pixels: Raise if the solve would have more pixels per image than this.
        mask: Bool `(..., 1, H, W)`. Only windows where it is true everywhere count, and masked pixels are 0.

    Returns:
        A named tuple. `value` is the solution `(..., 1, H, W)`. `converged`, `iterations` and the relative
        `residual` have one entry per image.

    Example:
        >>> image = torch.rand(3, 24, 32)
        >>> solution = HF.soft_matting(image, HF.dark_channel(image))
        >>> solution.value.shape, bool(solution.converged)
        (torch.Size([1, 24, 32]), True)
    """
    check_image(image)
    check_aligned(image, coarse, "coarse", channels=1)
    check_count(max_iterations, "max_iterations", 1)
    check_count(subsample, "subsample", 1)
    height, width = image.shape[-2:]
    if height * width > max_pixels * subsample**2:
        raise ValueError(
            f"{width}×{height} is above soft matting's limit of {max_pixels:,} pixels; "
            f"use subsample={math.ceil(math.sqrt(height * width / max_pixels))} or more, or raise max_pixels"
        )
    with full_precision(image):
        cells = mask = mask_for(image, mask)
        image = fill_masked(image, mask)
        target = fill_masked(coarse, mask)
        if subsample > 1:
            cells, (guide, target) = shrink_valid(subsample, mask, image, target)
        else:
            guide = as_float(image)
            target = as_float(target)
        target = target.to(guide.dtype)
        if tol is None:
            tol = 1e-9 if guide.dtype == torch.float64 else 2e-3
        # A cell stands for subsample² pixels, so this keeps the smoothing distance in pixels.
        check_positive(lam, "lam")
        weight = _column(lam * subsample**2, image, "lam", guide.dtype)
        regulariser = _column(eps, image, "eps", guide.dtype)
        valid = None if cells is None else flatten_batch(cells)
        stopping = Stopping(tol, max_iterations, early_exit)
        value, *status = _Implicit.apply(
            flatten_batch(guide), flatten_batch(target), weight, regulariser, valid, stopping
        )
        value = value.reshape(target.shape)
        if subsample > 1:
            value = apply_affine(image, fit_affine(guide, value, _UPSAMPLE_RADIUS, _UPSAMPLE_EPS, cells))
    return Solution(
        cast_like(fill_masked(value, mask), coarse), *(x.reshape(image.shape[:-3]) for x in status)
    )


def matting_energy(
    image: Tensor, transmission: Tensor, coarse: Tensor, *, lam: Scalar = 1e-4, eps: Scalar = 1e-7
) -> Tensor:
    """The energy that `soft_matting` minimises: `tᵀ L t + lam · ‖t − coarse‖²`.

    Args:
        image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
        transmission: t, as `(..., 1, H, W)`.
        coarse: The map that t should follow, of the same shape.
        lam: Weight of the data term: how closely the result follows the coarse map.
        eps: Regulariser of each window's colour model.

    Returns:
        One value per image, in at least float32.

    Example:
        >>> image = torch.rand(2, 3, 48, 64)
        >>> coarse = HF.dark_channel(image)
        >>> HF.matting_energy(image, coarse, coarse).shape
        torch.Size([2])
    """
    check_image(image)
    check_aligned(image, transmission, "transmission", channels=1)
    check_aligned(image, coarse, "coarse", channels=1)
    guide, t, target = (flatten_batch(as_float(x)) for x in (image, transmission, coarse))
    smooth = laplacian.bilinear_form(guide, t, t, _column(eps, image, "eps", guide.dtype))
    close = _column(lam, image, "lam", guide.dtype) * dot(t - target, t - target)
    return (smooth + close.flatten()).reshape(image.shape[:-3])
