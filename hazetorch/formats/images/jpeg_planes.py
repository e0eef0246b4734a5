"""The Y, Cb and Cr planes of a JPEG, without upsampling or colour conversion.

None of our libraries decodes to planes. But libjpeg-turbo converts no colours in a file that claims to be
RGB, and its fast upsampling only repeats each chroma sample.
"""

import numpy as np
import simplejpeg

from ...contract.ycbcr import Standard, YCbCr

# In 4:4:4, the planes have as many samples as RGB.
SUBSAMPLINGS = ("422", "420")
_CLAIM_OF_RGB = b"\xff\xd8\xff\xee\0\x0eAdobe\0\x64\0\0\0\0\0"  # the start of a file, and Adobe's segment


def decode(body: bytes, subsampling: str) -> YCbCr | None:
    """`body` is a file without its start and its metadata. None leaves a damaged one to the RGB decoder."""
    try:
        pixels = simplejpeg.decode_jpeg(_CLAIM_OF_RGB + body, "RGB", fastupsample=True)
    except ValueError:
        return None
    planes = pixels.transpose(2, 0, 1)
    down = 2 if subsampling == "420" else 1
    return YCbCr(np.ascontiguousarray(planes[:1]), np.ascontiguousarray(planes[1:, ::down, ::2]), Standard())


def encode(luma: np.ndarray, chroma: np.ndarray, quality: int) -> bytes:
    height, width = luma.shape
    chroma = np.ascontiguousarray(chroma)
    if height % 2 or width % 2:  # libjpeg-turbo reads luma in whole pairs, which simplejpeg does not check
        luma = np.pad(luma, ((0, height % 2), (0, width % 2)), "edge")[:height, :width]
    return simplejpeg.encode_jpeg_yuv_planes(luma, *chroma, quality)
