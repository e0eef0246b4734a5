"""The default method: a small network estimates the haze, and the scattering model is inverted."""

import math
import warnings
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..contract.broadcast import Scalar
from ..contract.masks import Mask
from ..contract.smoothing import Smoother
from ..functional.airlight import AIRLIGHT_FLOOR
from ..functional.color import brightness_gain
from ..functional.light import correct_light
from ..functional.panorama import blend_seams, roll_half
from ..functional.restoration import Maps
from ..functional.scattering import invert_scattering
from ..functional.thumbnail import add_faint_chroma, color_channels, haze_score, rgb_thumbnail
from ..layer.coarse import CoarseDehazer, CoarseMaps, flat
from ..layer.coarse_haze import CoarseHaze
from ..layer.context import Context
from ..layer.haze import Haze
from ..layer.options import Option
from ..layer.tunable import CallOption, make_learnable
from ..networks.base import Prediction
from ..networks.hazenet import OPEN_GATE, Gate, HazeNet, gated, smoothed
from ..networks.pretrained import DEFAULT_WEIGHTS, PRETRAINED, load_network, version_for
from .light import EXPOSURE, Exposure, parse_exposure

_CHROMA_NOISE = 0.03  # the colour deviation of a cell that `denoise=1` treats as a compression artefact


def _parse_denoise(denoise: float | None) -> float | None:
    if denoise is not None and not (isinstance(denoise, Real) and 0 <= denoise < math.inf):
        raise ValueError(f"denoise must be a number in [0, ∞), or None, not {denoise!r}")
    return None if denoise is None else float(denoise)


def _faint_chroma(denoise: Scalar) -> Any:
    return _CHROMA_NOISE * (denoise.clamp(min=1e-3) if isinstance(denoise, Tensor) else max(denoise, 1e-3))


def _parse_light_correction(amount: float | None) -> float | None:
    if amount is not None and not (isinstance(amount, Real) and 0 <= amount <= 1):
        raise ValueError(f"light_correction must be a number in [0, 1], or None, not {amount!r}")
    return None if amount is None else float(amount)


def _as_grey(found: Prediction) -> Prediction:
    light = None if found.light is None else found.light.mean(1, keepdim=True)
    return found._replace(
        color=found.color[:, :1], airlight=found.airlight.mean(1, keepdim=True), light=light
    )


DENOISE = CallOption(_parse_denoise)


class Adaptive(CoarseDehazer):
    """The default method. It removes the haze that it detects, and leaves clear images nearly unchanged.

    A small pretrained network predicts the transmission t and the atmospheric light A from a thumbnail, and
    the image is restored as `J = A + (I − A) / max(t^strength, t0)`. The network also says whether there is
    haze at all, and what exposure and white balance the result needs. The estimate is a few coarse maps and
    holds no pixels, so one made from a preview restores the full image. `strength`, `assume_haze` and
    `light_correction` are applied by `estimate`.

    Args:
        strength: Scales the optical depth, so 0 returns the input. Above 1, it also removes haze that the
            network did not detect, but no more than each region's darkest pixels hold.
        assume_haze: Skip the question of whether there is haze. It changes clear images too.
        light_correction: How much of the predicted exposure and white balance to apply, in [0, 1]. None is 1,
            or 0 for files of measured data, such as GeoTIFF. This and `assume_haze` need the weights "v5".
        t0: Lower bound of the transmission. A higher value amplifies less noise.
        exposure: A gain on the result, or "auto" to restore the mean brightness of the input.
        denoise: Keeps noise and JPEG artefacts from being amplified. 0 is off, and values above 1 treat
            stronger variation as noise. None is 1, or 0 for the weights "v1" and "v2".
        wrap: Make the left and right edges match, for a 360° panorama.
        weights: The version of the pretrained weights. "v1" to "v4" are those of hazetorch 0.1.0 to
            0.4.0. Loading a `state_dict` of another version switches to it.
        learnable: Make `strength` and `t0` parameters, and let the network's weights require gradients.

    Returns:
        A `Dehazer`.

    Example:
        >>> layer = hazetorch.Adaptive(strength=1.2)
        >>> layer(torch.rand(2, 3, 48, 64)).shape
        torch.Size([2, 3, 48, 64])
    """

    _call_options = {
        "denoise": DENOISE,
        "exposure": EXPOSURE,
        "light_correction": CallOption(_parse_light_correction),
    }
    strength = Option()
    # Defaults for layers that were pickled before these options existed.
    exposure: Exposure = None
    denoise: float | None = None
    wrap = False
    assume_haze = False
    light_correction: float | None = None

    def __init__(
        self,
        *,
        strength: float = 1.0,
        assume_haze: bool = False,
        light_correction: float | None = None,
        t0: float = 0.1,
        exposure: Exposure = None,
        denoise: float | None = None,
        wrap: bool = False,
        weights: str = DEFAULT_WEIGHTS,
        learnable: bool = False,
    ) -> None:
        super().__init__(t0=t0)
        self.strength = strength
        self.exposure = parse_exposure(exposure)
        self.denoise = _parse_denoise(denoise)
        self.wrap = bool(wrap)
        self.assume_haze = bool(assume_haze)
        self.light_correction = _parse_light_correction(light_correction)
        self.net = load_network(weights).requires_grad_(learnable)
        self._check_head(self.light_correction)
        if learnable:
            make_learnable(self)

    def _check_head(self, light_correction: Scalar | None) -> None:
        if not self.net.has_head and (
            self.assume_haze or isinstance(light_correction, Tensor) or light_correction
        ):
            raise ValueError(f'assume_haze and light_correction need the weights "v5", not "{self.weights}"')

    @property
    def weights(self) -> str:
        return self.net.version

    @property
    def _is_tileable(self) -> bool:
        return self.net.tileable

    @property
    def _is_one_pass(self) -> bool:
        return isinstance(self.net, HazeNet) and self.exposure is None

    def _summarize(self, image: Tensor, mask: Mask) -> tuple[Tensor, Tensor]:
        return self.net.thumbnail(image, mask)

    def _denoise(self, context: Context) -> Scalar:
        denoise = context.option(self, "denoise")
        return self.net.denoise if denoise is None else denoise

    def _restore_options(self, haze: Haze, context: Context) -> dict[str, Any]:
        options = super()._restore_options(haze, context)
        if isinstance(haze, CoarseHaze):
            options |= {"denoise": self._denoise(context), "exposure": context.option(self, "exposure")}
        return options

    def _coarse_maps(self, means: Tensor, context: Context) -> CoarseMaps:
        front = self._predict_maps(means, context)
        if not (self.wrap or context.panorama):
            return front
        back = self._predict_maps(roll_half(means), context)
        transmission = blend_seams(front.transmission, roll_half(back.transmission))
        return front._replace(transmission=transmission, maps=blend_seams(front.maps, roll_half(back.maps)))

    def _predict_maps(self, means: Tensor, context: Context) -> CoarseMaps:
        small, valid_fraction = rgb_thumbnail(means)
        denoise = flat(self._denoise(context), means)
        strength = flat(context.option(self, "strength"), means)
        are_numbers = not isinstance(strength, Tensor) and not isinstance(denoise, Tensor)
        is_usual = are_numbers and strength == 1 and denoise > 0 and means.shape[1] == 3
        gate = OPEN_GATE if self.assume_haze else Gate()
        if is_usual and isinstance(self.net, HazeNet):
            raw, packed = self.net.predict_maps(means, _faint_chroma(denoise), gate, context.smoother)
            prediction = raw
        else:
            raw = self.net(small, valid_fraction, context.smoother)
            prediction = smoothed(_as_grey(raw) if color_channels(means) == 1 else raw, context.smoother)
            if raw.logit is not None:
                raw = prediction = gated(prediction, gate(raw.logit, context.smoother))
            prediction = self._postprocess(prediction, denoise, strength, context.smoother)
            affine = self.net.guided_coefficients(prediction.color, prediction.transmission)
            packed = Maps(affine, prediction.airlight).packed()
        score = haze_score(small, valid_fraction, raw.transmission, raw.valid) if context.score else None
        if (curves := self._tone_curves(prediction, context)) is not None:
            packed = torch.cat([packed, curves], 1)
        light = self._light(prediction, strength, context)
        gain = self._exposure_gain(prediction, light, context)
        return CoarseMaps(prediction.transmission, packed, gain, score, light)

    def _postprocess(
        self, found: Prediction, denoise: Scalar, strength: Scalar, smoother: Smoother
    ) -> Prediction:
        if found.color.shape[1] == 3 and (isinstance(denoise, Tensor) or denoise):
            airlight = add_faint_chroma(found.color, found.airlight, _faint_chroma(denoise), AIRLIGHT_FLOOR)
            found = found._replace(airlight=airlight)
        return found._replace(transmission=self.net.apply_strength(found, strength, smoother))

    def _light(self, prediction: Prediction, strength: Scalar, context: Context) -> Tensor | None:
        """The gains of the light correction. A strength below 1 scales it too."""
        amount = context.option(self, "light_correction")
        self._check_head(amount)
        if amount is None:
            amount = float(not context.is_measured)
        if prediction.light is None or not (isinstance(amount, Tensor) or amount):
            return None
        light = prediction.light
        share = strength.clamp(0, 1) if isinstance(strength, Tensor) else min(strength, 1)
        eased = share * share * (3 - 2 * share)  # smooth at strength 1, for a learnable strength
        for factor in (flat(amount, light), eased):
            if isinstance(factor, Tensor):
                light = light * factor.clamp(0, 1)
            elif factor < 1:
                light = light * factor
        return light.exp()

    def _tone_curves(self, prediction: Prediction, context: Context) -> Tensor | None:
        return None

    def _exposure_gain(self, prediction: Prediction, light: Tensor | None, context: Context) -> Tensor | None:
        if not isinstance(context.option(self, "exposure"), str):
            return None
        color, t, airlight, valid, *_ = prediction
        radiance = invert_scattering(color, t, airlight, flat(context.option(self, "t0"), t))
        radiance = radiance if light is None else correct_light(radiance, light)
        return context.smoother.average("gain", brightness_gain(color, radiance, valid))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Switch to the version, and if need be the architecture, whose weights were stored."""
        stored = {key.removeprefix(f"{prefix}net."): values for key, values in state.items()}
        version = version_for(stored, self.weights)
        if type(self.net) is not PRETRAINED[version]:
            self._replace_network(version)
        self.net.assign_version(version)
        super()._load_from_state_dict(state, prefix, *rest)

    def _replace_network(self, version: str) -> None:
        present = next(self.net.parameters())
        net = load_network(version).to(present).requires_grad_(present.requires_grad).train(self.training)
        if isinstance(net, HazeNet) and isinstance(self.net, HazeNet):  # only the head differs
            for name, layer in self.net.named_children():
                if hasattr(net, name):
                    setattr(net, name, layer)
        elif present.requires_grad:
            warnings.warn(
                f"the state_dict holds {version} weights, so this layer's network is replaced, and an "
                f"existing optimizer will not train it; build the layer with weights={version!r}",
                stacklevel=3,
            )
        self.net = net
