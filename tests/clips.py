"""Small videos for tests, and reading them back."""

import io
from fractions import Fraction

import av
import numpy as np

from tests.images import hazy_pair

MATRICES = {1: "ITU709", 2: "ITU601", 6: "ITU601", 9: "BT2020"}


def pictures(count, size=(64, 48)):
    """A colourful scene that pans."""
    still = hazy_pair(size)[1]
    return [np.roll(still, 2 * i, 1) for i in range(count)]


def as_frame(array, pixels, matrix=2, levels=0):
    frame = av.VideoFrame.from_ndarray(array, "rgb24")
    frame = frame.reformat(format=pixels, dst_colorspace=MATRICES[matrix], dst_color_range=levels)
    if not frame.format.is_rgb:
        frame.colorspace = matrix
    return frame


def encode(arrays, container, codec, pixels="yuv420p", *, matrix=2, levels=0, rate=25, target=None, **muxing):
    """Into the file `target`, or else into the bytes that are returned."""
    buffer = io.BytesIO()
    with av.open(target or buffer, "w", container, container_options=muxing) as file:
        options = {"crf": "5", "qmin": "2", "qmax": "5", "preset": "ultrafast"}
        stream = file.add_stream(codec, rate, options=options)
        stream.height, stream.width = arrays[0].shape[:2]
        stream.pix_fmt = pixels
        stream.codec_context.colorspace = matrix
        stream.codec_context.color_range = levels
        for i, array in enumerate(arrays):
            frame = as_frame(array, pixels, matrix, levels)
            frame.pts = i
            frame.time_base = 1 / Fraction(rate)
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    return buffer.getvalue()


def decode(source):
    """The frames as FFmpeg shows them, by their tags: float `(T, H, W, 3)` on 0-255."""
    with av.open(io.BytesIO(source) if isinstance(source, bytes) else source) as file:
        exact = av.video.reformatter.Interpolation
        flags = exact.BICUBIC | exact.ACCURATE_RND | exact.FULL_CHR_H_INT
        frames = [frame.reformat(format="rgb24", interpolation=flags) for frame in file.decode(video=0)]
    return np.array([frame.to_ndarray() for frame in frames], float)
