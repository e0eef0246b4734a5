"""A few frames of a video, for training."""

from itertools import islice
from pathlib import Path

import av
import numpy as np

from ...contract.orientation import upright
from .frames import Scaler
from .side_data import orientation_of, side_data_of
from .source import contents, open_video

_KEYFRAMES_FROM = 120  # seconds; a longer video has enough keyframes, and decoding the rest takes long


def _reduced(frame: av.VideoFrame, max_side: int, scaler: Scaler) -> np.ndarray:
    scale = min(max_side / max(frame.width, frame.height), 1)
    width, height = (max(round(side * scale), 1) for side in (frame.width, frame.height))
    return upright(scaler.to_array(frame, width, height, "gbrp"), orientation_of(side_data_of(frame))).copy()


def sample_frames(path: Path, count: int, max_side: int) -> tuple[list[np.ndarray], list[str]]:
    """At most `count` evenly spaced frames, upright and reduced, as uint8 `(3, H, W)`; and the notices."""
    notices: list[str] = []
    kept: list[np.ndarray] = []
    stride = 1
    scaler = Scaler()
    with open_video(path) as reader:
        if not reader.streams.video:
            raise ValueError("the file has no video stream")
        if (reader.duration or 0) > _KEYFRAMES_FROM * av.time_base:
            reader.streams.video[0].codec_context.skip_frame = "NONKEY"
        frames = (item for item in contents(reader, notices) if isinstance(item, av.VideoFrame))
        for index, frame in enumerate(islice(frames, 1) if count == 1 else frames):
            if index % stride == 0:
                kept.append(_reduced(frame, max_side, scaler))
            if len(kept) > count:  # the number of frames is not known in advance
                kept = kept[::2]
                stride *= 2
    if not kept:
        raise ValueError("the video has no frames, or is cut short before the first")
    return kept, notices


def creation_time(path: Path) -> str | None:
    with open_video(path) as reader:
        return next(
            (text[:19] for tag, text in reader.metadata.items() if tag.lower() == "creation_time"), None
        )
