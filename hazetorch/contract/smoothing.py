"""The interface through which a method's estimates are smoothed over the frames of a video."""

from torch import Tensor


class Smoother:
    """The identity, which is used for single images. `layer.temporal` has the moving averages."""

    def for_layer(self, layer: object, batch: tuple[int, ...]) -> "Smoother":
        """The smoother for a layer's values, when it is given images of this batch shape."""
        return self

    def average(self, name: str, value: Tensor) -> Tensor:
        """Smooth a whole-image statistic."""
        return value

    def average_map(self, name: str, values: Tensor, guide: Tensor) -> Tensor:
        """Smooth a map wherever `guide`, the image at the map's size, is static."""
        return values

    def hold(self, name: str, value: Tensor, may_fall: Tensor) -> Tensor:
        """A whole-image value in [0, 1] that rises at once. It falls slowly, and only while it `may_fall`."""
        return value

    def has_averaged(self, value: object) -> bool:
        """Whether this is a result of `average`, or the layer has smoothed values of its own."""
        return True


NO_SMOOTHING = Smoother()
