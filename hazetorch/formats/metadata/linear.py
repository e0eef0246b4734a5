"""Whether a file's metadata says that its samples are linear light."""

import struct
from functools import lru_cache

import imagecodecs
import numpy as np

from . import Metadata

_LINEAR_TRANSFER = 8  # in CICP
_PNG_GAMMA_1 = b"gAMA" + struct.pack(">I", 100_000)
_GREYS = np.array([0.1, 0.3, 0.6])
_PROFILE_SPACE = slice(16, 20)


@lru_cache(maxsize=8)
def _is_linear_profile(profile: bytes) -> bool:
    """Whether three greys keep their values when they are converted to linear grey."""
    space = {b"RGB ": "rgb", b"GRAY": "gray"}.get(profile[_PROFILE_SPACE])
    if space is None:
        return False
    greys = (_GREYS * 65535).astype(np.uint16)[None]
    samples = np.dstack([greys] * 3) if space == "rgb" else greys
    linear = imagecodecs.cms_profile("gray", gamma=1.0)
    try:
        found = imagecodecs.cms_transform(samples, profile, linear, colorspace=space, outcolorspace="gray")
    except (imagecodecs.CmsError, ValueError):
        return False
    return bool(np.allclose(found.ravel() / 65535, _GREYS, atol=0.01))


def is_linear(meta: Metadata) -> bool:
    if meta.cicp and meta.cicp.is_stated and not (meta.icc and meta.cicp.is_default):
        return meta.cicp.transfer == _LINEAR_TRANSFER
    if meta.icc:
        return _is_linear_profile(meta.icc)
    return any(extra.data[4:12] == _PNG_GAMMA_1 for extra in meta.extras_for("PNG"))
