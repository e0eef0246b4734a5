"""The interface through which a method's estimates are smoothed over the frames of a video."""

from torch import Tensor


class Smoother:
    """The identity, which is used for single images. `layer.temporal` has the moving averages."""

    def average(self, value: Tensor) -> Tensor:
        """Smooth a whole-image statistic."""
        return value

    def average_map(self, values: Tensor, guide: Tensor | None = None) -> Tensor:
        """Smooth a map where the image is static. `guide` is the image at the map's size, if that differs."""
        return values


NO_SMOOTHING = Smoother()
