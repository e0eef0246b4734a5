"""Copying between FFmpeg's 8-bit planar YUV frames and `YCbCr` arrays."""

from typing import Any

import av
import numpy as np

from ...contract.ycbcr import Standard, YCbCr

FORMATS = ("yuv420p", "yuv422p")


def layout_of(format: Any) -> str:
    """The name of a pixel format, without the "j" that marks full range."""
    return format.name.replace("yuvj", "yuv")


def _views(frame: Any) -> list[np.ndarray]:
    return [np.frombuffer(x, np.uint8).reshape(x.height, -1)[:, : x.width] for x in frame.planes]


def from_frame(frame: Any, standard: Standard) -> YCbCr:
    luma, *chroma = _views(frame)
    return YCbCr(np.ascontiguousarray(luma[None]), np.stack(chroma), standard)


def to_frame(image: YCbCr, format: str) -> Any:
    _, height, width = image.luma.shape
    frame = av.VideoFrame(width, height, format)
    for view, values in zip(_views(frame), (*image.luma, *image.chroma), strict=True):
        view[:] = values
    return frame
