"""The dark channel method as a careful user would build it from OpenCV, or from torch and kornia."""

import cv2
import kornia
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import hazetorch
from hazetorch.contract.sizes import patch_for, radius_for
from hazetorch.functional.guided import DEFAULT_RADIUS

PATCH = 15
RADIUS = 32
EPS = 1e-3
OMEGA = 0.95
T0 = 0.1


def default_sizes(image: np.ndarray) -> dict[str, int]:
    """The patch and the radius that `DarkChannel()` chooses for an image."""
    planes = torch.empty(1, *image.shape[:2], device="meta")
    return {"patch": patch_for(planes, None), "radius": radius_for(planes, None, DEFAULT_RADIUS)}


def ours() -> hazetorch.DarkChannel:
    """Our layer, set to do the same work."""
    return hazetorch.DarkChannel(
        patch_size=PATCH, refine=hazetorch.GuidedFilter(radius=RADIUS, eps=EPS, subsample=1)
    )


def opencv(
    image: np.ndarray,
    to_grey: int = cv2.COLOR_RGB2GRAY,
    patch: int = PATCH,
    radius: int = RADIUS,
    subsample: int = 1,
) -> np.ndarray:
    """uint8 `(H, W, 3)` in and out. Each plane is eroded once, in uint8, for both dark channels."""
    planes = cv2.split(image)
    window = np.ones((patch, patch), np.uint8)
    eroded = [cv2.erode(plane, window) for plane in planes]
    dark = cv2.min(cv2.min(eroded[0], eroded[1]), eroded[2])
    from_top = cv2.calcHist([dark], [0], None, [256], [0, 256]).ravel()[::-1].cumsum()
    threshold = 255 - int(np.searchsorted(from_top, max(1, dark.size // 1000)))
    x, y = cv2.findNonZero(cv2.compare(dark, threshold, cv2.CMP_GE)).reshape(-1, 2).T
    candidates = image[y, x]
    totals = candidates.sum(1)
    light = np.maximum(candidates[totals == totals.max()].mean(0), 1)
    levels = np.arange(256)
    ts = [
        cv2.LUT(plane, (1 - OMEGA * levels / a).astype(np.float32))
        for plane, a in zip(eroded, light, strict=True)
    ]
    t = cv2.max(cv2.max(ts[0], ts[1], dst=ts[0]), ts[2], dst=ts[0])
    t = cv2.ximgproc.guidedFilter(cv2.cvtColor(image, to_grey), t, radius, EPS * 255**2, scale=1 / subsample)
    cv2.min(cv2.max(t, T0, dst=t), 1.0, dst=t)
    out = []
    for plane, a in zip(planes, light, strict=True):
        shifted = cv2.LUT(plane, (levels - a).astype(np.float32), dst=ts[1])
        out.append(cv2.add(cv2.divide(shifted, t, dst=shifted), float(a), dtype=cv2.CV_8U))
    return cv2.merge(out)


def recipe(image: Tensor) -> Tensor:
    """`(N, 3, H, W)` in and out, uint8 or float: `max_pool2d` and kornia's separable guided blur."""
    x = image / 255 if image.dtype == torch.uint8 else image

    def dark(values: Tensor) -> Tensor:
        return -F.max_pool2d(-values.amin(1, keepdim=True), PATCH, 1, PATCH // 2)

    top = dark(x.detach()).flatten(2).topk(max(1, x[0, 0].numel() // 1000), sorted=False).indices
    candidates = x.flatten(2).gather(2, top.expand(-1, 3, -1))
    light = candidates.gather(2, candidates.sum(1, keepdim=True).argmax(2, keepdim=True).expand(-1, 3, -1))[
        ..., None
    ]
    guide = kornia.color.rgb_to_grayscale(x)
    coarse = 1 - OMEGA * dark(x / light)
    t = kornia.filters.guided_blur(guide, coarse, 2 * RADIUS + 1, EPS, separable=True)
    out = ((x - light) / t.clamp(T0, 1) + light).clamp(0, 1)
    return (out * 255).round().byte() if image.dtype == torch.uint8 else out
