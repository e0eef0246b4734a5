"""Names and defaults that the command line shows. They are here so that `--help` does not import torch."""

from typing import Literal

METHOD_NAMES = (
    "adaptive",
    "visibility",
    "dark_channel",
    "color_attenuation",
    "brightness_map",
    "white_balance",
)
DEFAULT_METHOD = "adaptive"
MAX_PIXELS = 250_000_000
MAX_STREAMED_PIXELS = 20_000_000_000
TINT = 0.05  # of synthetic haze
SMOOTHING = 0.95  # weight of the past in the moving averages of a video
# The optical depth at which contrast falls to 5%, which is ln 20. Visibility sensors report that distance.
VISIBLE_DEPTH = 2.995732273553991
PIPE = "-"

Unit = Literal["m", "mm", "kitti", "cityscapes", "disparity", "relative", "inverse"]  # of a depth map


def check_method(name: str, registered: tuple[str, ...] = ()) -> None:
    if name not in METHOD_NAMES:
        known = ", ".join((*METHOD_NAMES, *registered))
        raise ValueError(
            f"unknown method {name!r}; choose one of {known}, or import the module that registers it"
        )
