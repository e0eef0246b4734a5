"""The dark channel method as a careful user would build it from OpenCV."""

import cv2
import numpy as np
import torch

import hazetorch
from hazetorch.contract.sizes import patch_for, radius_for
from hazetorch.functional.guided import DEFAULT_RADIUS
from recipe import EPS, OMEGA, PATCH, RADIUS, T0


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
