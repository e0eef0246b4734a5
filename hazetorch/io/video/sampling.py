"""A few frames of a video, for training."""

from pathlib import Path

import av
import numpy as np

from .colors import colors_of
from .source import contents, open_video

_KEYFRAMES_FROM = 120  # seconds; a longer video has enough keyframes, and decoding the rest takes long


def _reduced(frame: av.VideoFrame, max_side: int) -> np.ndarray:
    scale = min(max_side / max(frame.width, frame.height), 1)
    colors = colors_of(frame)
    small = frame.reformat(
        max(round(frame.width * scale), 1),
        max(round(frame.height * scale), 1),
        "rgb24",
        src_colorspace=colors.matrix_name,
        src_color_range=colors.levels_name,
        dst_color_range="JPEG",
        interpolation="AREA",
    )
    return np.rot90(small.to_ndarray(), round(frame.rotation / 90)).transpose(2, 0, 1).copy()


def sample_frames(path: Path, count: int, max_side: int) -> tuple[list[np.ndarray], list[str]]:
    """At most `count` evenly spaced frames, upright and reduced, as uint8 `(3, H, W)`; and the notices."""
    notices: list[str] = []
    kept: list[np.ndarray] = []
    stride = 1
    with open_video(path) as reader:
        if not reader.streams.video:
            raise ValueError("the file has no video stream")
        if (reader.duration or 0) > _KEYFRAMES_FROM * av.time_base:
            reader.streams.video[0].codec_context.skip_frame = "NONKEY"
        frames = (item for item in contents(reader, notices) if isinstance(item, av.VideoFrame))
        for index, frame in enumerate(frames):
            if index % stride == 0:
                kept.append(_reduced(frame, max_side))
            if len(kept) > count:  # the number of frames is not known in advance
                kept = kept[::2]
                stride *= 2
    if not kept:
        raise ValueError("the video has no frames, or is cut short before the first")
    return kept, notices
