"""The Y, Cb and Cr planes of a JPEG, without upsampling or colour conversion.

Pillow, imagecodecs and simplejpeg cannot decode to planes, so FFmpeg does, if PyAV is installed.
"""

from importlib.util import find_spec

import numpy as np
import simplejpeg

from ...contract.ycbcr import Standard, YCbCr

# In 4:4:4, the planes have as many samples as RGB.
SUBSAMPLINGS = ("422", "420")
_HAS_DECODER = find_spec("av") is not None


def decode(data: memoryview, size: tuple[int, int], subsampling: str) -> YCbCr | None:
    """None for anything unusual or damaged, which is left to the RGB decoder."""
    if not _HAS_DECODER:
        return None
    import av

    from ..video.planes import layout_of, planes_of

    decoder = av.CodecContext.create("mjpeg", "r")
    decoder.thread_count = 1
    decoder.options = {"err_detect": "explode", "flags": "+bitexact"}
    try:
        (frame,) = decoder.decode(av.Packet(data))
    except (av.FFmpegError, ValueError):
        return None
    is_expected = layout_of(frame.format) == f"yuv{subsampling}p" and (frame.width, frame.height) == size
    return planes_of(frame, Standard()) if is_expected and not frame.is_corrupt else None


def encode(luma: np.ndarray, chroma: np.ndarray, quality: int) -> bytes:
    height, width = luma.shape
    if height % 2 or width % 2:  # libjpeg-turbo reads luma in whole pairs, which simplejpeg does not check
        luma = np.pad(luma, ((0, height % 2), (0, width % 2)), "edge")[:height, :width]
    return simplejpeg.encode_jpeg_yuv_planes(luma, *chroma, quality)
