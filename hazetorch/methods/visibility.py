"""For detectors and dense fog: `Adaptive`, then local exposure and contrast in proportion to the haze."""

from torch import Tensor

from ..contract.broadcast import Scalar
from ..functional.tone import ToneSettings, fit_tone_curves, radiance_and_haze
from ..layer.coarse import flat
from ..layer.context import Context
from ..layer.options import Option
from ..layer.tunable import make_learnable
from ..networks.base import Prediction
from ..networks.pretrained import DEFAULT_WEIGHTS
from .adaptive import DENOISE, Adaptive


class Visibility(Adaptive):
    """For object detectors and dense fog: `Adaptive`, followed by local exposure and contrast.

    It shows more detail than `Adaptive`, and looks less natural. The local tone curves apply in proportion to
    the haze, so a clear image is nearly unchanged.

    Args:
        strength: Scales the optical depth, and with it the tone curves. 0 returns the input.
        assume_haze: As for `Adaptive`.
        contrast: The gain on local contrast is at most `1 + contrast`.
        lift: How far each neighbourhood's mean moves toward mid-grey, in [0, 1].
        t0: Lower bound of the transmission, in (0, 1]. A higher value amplifies less noise.
        denoise: As for `Adaptive`.
        wrap: As for `Adaptive`.
        weights: As for `Adaptive`.
        learnable: Make `strength`, `contrast`, `lift` and `t0` parameters, and let the network's weights
            require gradients.

    Returns:
        A `Dehazer`.

    Example:
        >>> layer = hazetorch.Visibility(contrast=2)
        >>> layer(torch.rand(2, 3, 48, 64)).shape
        torch.Size([2, 3, 48, 64])
    """

    _call_options = {"denoise": DENOISE}
    contrast = Option()
    lift = Option(0, 1)

    def __init__(
        self,
        *,
        strength: float = 1.0,
        assume_haze: bool = False,
        contrast: float = 3.0,
        lift: float = 0.45,
        t0: float = 0.1,
        denoise: float | None = None,
        wrap: bool = False,
        weights: str = DEFAULT_WEIGHTS,
        learnable: bool = False,
    ) -> None:
        super().__init__(
            strength=strength, assume_haze=assume_haze, t0=t0, denoise=denoise, wrap=wrap, weights=weights
        )
        self.contrast = contrast
        self.lift = lift
        self.net.requires_grad_(learnable)
        if learnable:
            make_learnable(self)

    def _light(self, prediction: Prediction, strength: Scalar, context: Context) -> None:
        """Its tone curves set the exposure."""

    def _tone_curves(self, prediction: Prediction, context: Context) -> Tensor:
        color, t, airlight, valid, *_ = prediction
        t0, contrast, lift = (flat(context.option(self, name), t) for name in ("t0", "contrast", "lift"))
        radiance, haze = radiance_and_haze(color, t, airlight, t0, valid)
        haze = context.smoother.average("haze", haze)
        settings = ToneSettings(radius=self.net.grid // 16)  # a neighbourhood spans a quarter of the image
        curves = fit_tone_curves(radiance, valid, settings, haze, contrast, lift)
        return context.smoother.average_map("curves", curves, color)
