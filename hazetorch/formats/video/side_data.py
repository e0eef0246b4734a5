"""What a frame carries besides its pixels. Whatever is not known to be kept or harmless is named."""

import struct
from itertools import count
from typing import Any

import numpy as np

# Of the coding, or written anew.
_HARMLESS = ("DISPLAYMATRIX", "PANSCAN", "MOTION_VECTORS", "VIDEO_ENC_PARAMS", "VIDEO_HINT", "GOP_TIMECODE")
MAPPING = "360° mapping"
STEREO = "stereo layout"
_NAMES = {
    "A53_CC": "closed captions",
    "SPHERICAL": MAPPING,
    "STEREO3D": STEREO,
    "SEI_UNREGISTERED": "a device's own data in the frames",
    "ICC_PROFILE": "ICC profile",
    "S12M_TIMECODE": "timecode",
}
_ENCODERS = (b"x264", b"x265", b"Lavc")  # which record their settings in the stream
# The signs of the matrix's first two rows, which give where the stored x and y axes are shown.
_ORIENTATIONS = {
    (-1, 0, 0, 1): 2,
    (-1, 0, 0, -1): 3,
    (1, 0, 0, -1): 4,
    (0, 1, 1, 0): 5,
    (0, 1, -1, 0): 6,
    (0, -1, -1, 0): 7,
    (0, -1, 1, 0): 8,
}
_EQUIRECTANGULAR = 0


def _items(frame: Any) -> list[tuple[str, bytes]]:
    """Each kind and its content. Only positions give all of one kind, in every version of PyAV."""
    items = []
    try:
        for position in count():
            item = frame.side_data[position]
            items.append((getattr(item.type, "name", "UNKNOWN"), bytes(item)))
    except ValueError:  # of a kind that PyAV does not know
        items.append(("UNKNOWN", b""))
    except IndexError:
        pass
    return items


def side_data_of(frame: Any) -> dict[str, bytes]:
    return dict(_items(frame))


def lost_names(frame: Any) -> list[str]:
    return [
        _NAMES.get(kind, f"{kind.lower().replace('_', ' ')} side data")
        for kind, data in _items(frame)
        if kind not in _HARMLESS and not (kind == "SEI_UNREGISTERED" and data[16:].startswith(_ENCODERS))
    ]


def orientation_of(side_data: dict[str, bytes]) -> int:
    """The nearest of EXIF's orientations."""
    if "DISPLAYMATRIX" not in side_data:
        return 1
    matrix = np.frombuffer(side_data["DISPLAYMATRIX"], np.int32)[[0, 1, 3, 4]].astype(float)
    is_straight = abs(matrix[0]) >= abs(matrix[1])
    signs = np.sign(matrix) * ([1, 0, 0, 1] if is_straight else [0, 1, 1, 0])
    return _ORIENTATIONS.get(tuple(signs.astype(int).tolist()), 1)  # type: ignore[arg-type]


def is_panorama(side_data: dict[str, bytes]) -> bool:
    """Whether the frame is equirectangular, and a full 360° wide."""
    return side_data.get("SPHERICAL", b"")[:4] == struct.pack("i", _EQUIRECTANGULAR)
