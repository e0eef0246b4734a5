"""Losses that need no ground truth. Each is a mean over the batch, in at least float32."""

from torch import Tensor

from ..contract.broadcast import Scalar
from ..contract.checks import check_image
from ..contract.precision import as_float
from ..functional.matting import matting_energy
from ..functional.priors import dark_channel


def dark_channel_loss(image: Tensor, *, patch_size: int | None = None) -> Tensor:
    """The mean absolute dark channel, which is near 0 for an outdoor image without haze.

    A black image also minimises it, so on its own it trains the output to black. `veil_loss` does not.

    Args:
        image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
        patch_size: The window's side in pixels, odd. None scales with the image: 15 at a short side of 400.

    Returns:
        A scalar: the mean over the batch.

    Example:
        >>> training.dark_channel_loss(torch.full((3, 8, 8), 0.25))
        tensor(0.2500)
    """
    check_image(image)
    return dark_channel(as_float(image), patch_size).abs().mean()


def matting_loss(
    image: Tensor, transmission: Tensor, coarse: Tensor, *, lam: Scalar = 1e-4, eps: Scalar = 1e-7
) -> Tensor:
    """`(tᵀ L t + lam · ‖t − coarse‖²) / pixels`. A network that minimises it learns soft matting.

    Args:
        image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
        transmission: The predicted t, `(..., 1, H, W)`.
        coarse: The map that t should follow, of the same shape.
        lam: Weight of the data term: how closely the result follows the coarse map.
        eps: Regulariser of each window's colour model.

    Returns:
        A scalar: the mean over the batch.

    Example:
        >>> image = torch.rand(2, 3, 48, 64)
        >>> coarse = HF.dark_channel(image)
        >>> training.matting_loss(image, coarse, coarse).shape
        torch.Size([])
    """
    return matting_energy(image, transmission, coarse, lam=lam, eps=eps).mean() / image.shape[-2:].numel()
