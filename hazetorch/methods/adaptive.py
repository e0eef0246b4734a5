"""The default method: a small network estimates the haze, and the scattering model is inverted."""

import math
import warnings
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..contract.broadcast import per_image
from ..contract.masks import Mask
from ..contract.precision import as_dtype, as_float
from ..contract.smoothing import NO_SMOOTHING, Smoother
from ..contract.ycbcr import YCbCr
from ..functional.airlight import AIRLIGHT_FLOOR
from ..functional.color import brightness_gain, expose
from ..functional.panorama import blend_seams, roll_half
from ..functional.resample import resize
from ..functional.restoration import restore_from_maps, restore_keeping_noise
from ..functional.scattering import invert_scattering
from ..functional.thumbnail import add_faint_chroma, color_channels, haze_score, rgb_thumbnail
from ..functional.ycbcr import restore_ycbcr
from ..layer.base import Capabilities
from ..layer.coarse import CoarseDehazer
from ..layer.haze import CoarseHaze, CoarseMaps, Thumbnail
from ..layer.options import Option, make_learnable
from ..layer.temporal import smoother_of
from ..networks.base import Prediction
from ..networks.hazenet import HazeNet
from ..networks.pretrained import DEFAULT_WEIGHTS, PRETRAINED, load_network, version_for
from .light import Exposure, parse_exposure

_NOISE = 0.01  # the deviation of luma that `denoise=1` treats as noise; more would blur detail in dense haze
_CHROMA_NOISE = 0.03  # the colour deviation of a cell that it treats as a compression artefact


class Adaptive(CoarseDehazer):
    """The default method. It removes the haze that it detects, and leaves clear images nearly unchanged.

    A small pretrained network predicts the transmission t and the atmospheric light A from a thumbnail, and
    the image is restored as `J = A + (I − A) / max(t^strength, t0)`. The estimate is a few coarse maps and
    holds no pixels, so one made from a preview restores the full image. `strength` is applied by `estimate`.

    Args:
        strength: Scales the optical depth, so 0 returns the input. Above 1, it also removes haze that the
            network did not detect, but no more than each region's darkest pixels hold.
        t0: Lower bound of the transmission. A higher value amplifies less noise.
        exposure: A gain on the result, or "auto" to restore the mean brightness of the input.
        denoise: Keeps noise and JPEG artefacts from being amplified. 0 is off, and values above 1 treat
            stronger variation as noise. None is 1, or 0 for the weights "v1" and "v2".
        wrap: Make the left and right edges match, for a 360° panorama.
        weights: The version of the pretrained weights. "v1", "v2" and "v3" are those of hazetorch 0.1.0,
            0.2.0 and 0.3.0. Loading a `state_dict` of another version switches to it.
        learnable: Make `strength` and `t0` parameters, and let the network's weights require gradients.

    Returns:
        A `Dehazer`.

    Example:
        >>> layer = hazetorch.Adaptive(strength=1.2)
        >>> layer(torch.rand(2, 3, 48, 64)).shape
        torch.Size([2, 3, 48, 64])
    """

    strength = Option(zero=True)
    # Defaults for layers that were pickled before these options existed.
    exposure: Exposure = None
    denoise: float | None = None
    wrap = False

    def __init__(
        self,
        *,
        strength: float = 1.0,
        t0: float = 0.1,
        exposure: Exposure = None,
        denoise: float | None = None,
        wrap: bool = False,
        weights: str = DEFAULT_WEIGHTS,
        learnable: bool = False,
    ) -> None:
        super().__init__(t0=t0)
        if denoise is not None and not (isinstance(denoise, Real) and 0 <= denoise < math.inf):
            raise ValueError(f"denoise must be a number in [0, ∞), or None, not {denoise!r}")
        self.strength = strength
        self.exposure = parse_exposure(exposure)
        self.denoise = None if denoise is None else float(denoise)
        self.wrap = bool(wrap)
        self.net = load_network(weights).requires_grad_(learnable)
        if learnable:
            make_learnable(self)

    @property
    def weights(self) -> str:
        return self.net.version

    @property
    def capabilities(self) -> Capabilities:
        inherited = super().capabilities
        ycbcr = inherited.tiles and self._is_one_pass
        return inherited._replace(tiles=inherited.tiles and self.net.tileable, panoramas=True, ycbcr=ycbcr)

    @property
    def _is_one_pass(self) -> bool:
        return isinstance(self.net, HazeNet) and self.exposure is None

    @property
    def _denoising(self) -> float:
        return self.net.denoise if self.denoise is None else self.denoise

    @property
    def _faint_chroma(self) -> float:
        return _CHROMA_NOISE * max(self._denoising, 1e-3)

    def _thumbnail(self, image: Tensor, mask: Mask) -> Thumbnail:
        means, box = self.net.thumbnail(image, mask)
        return Thumbnail(means, box, tuple(image.shape[-2:]))

    def _coarse_maps(self, means: Tensor) -> CoarseMaps:
        front = self._predict_maps(means)
        if not self.wrap:
            return front
        back = self._predict_maps(roll_half(means))
        transmission = blend_seams(front.transmission, roll_half(back.transmission))
        return CoarseMaps(
            transmission, blend_seams(front.maps, roll_half(back.maps)), front.gain, front.score
        )

    def _predict_maps(self, means: Tensor) -> CoarseMaps:
        smoother = smoother_of(self)
        small, valid_fraction = rgb_thumbnail(means)
        is_plain = means.shape[1] == 3 and smoother is NO_SMOOTHING and self._denoising
        strength = self.strength
        if is_plain and isinstance(self.net, HazeNet) and not isinstance(strength, Tensor) and strength == 1:
            raw, maps = self.net.predict_maps(means, self._faint_chroma)
            prediction = raw
        else:
            raw = self.net(small, valid_fraction, smoother)
            prediction = self._postprocess(raw, color_channels(means), smoother)
            coefficients = self.net.guided_coefficients(prediction.color, prediction.transmission)
            maps = torch.cat([coefficients, prediction.airlight], 1)
        score = (
            haze_score(small, valid_fraction, raw.transmission, raw.valid) if self.computes_score else None
        )
        maps = self._with_curves(maps, prediction, smoother)
        return CoarseMaps(prediction.transmission, maps, self._exposure_gain(prediction, smoother), score)

    def _postprocess(self, raw: Prediction, channels: int, smoother: Smoother) -> Prediction:
        """The network's prediction on one grid, with the image's channels and at this layer's strength."""
        color, t, airlight, valid, darkest = raw
        if channels == 1:
            color = color[:, :1]
            airlight = airlight.mean(1, keepdim=True)
        t = smoother.average_map(t, color)
        airlight = smoother.average_map(resize(airlight, *t.shape[-2:]), color)
        if channels == 3 and self._denoising:
            airlight = add_faint_chroma(color, airlight, self._faint_chroma, AIRLIGHT_FLOOR)
        strength = per_image(self.strength, t, "strength")
        t = self.net.apply_strength(Prediction(color, t, airlight, valid, darkest), strength, smoother)
        return Prediction(color, t, airlight, valid)

    def _with_curves(self, maps: Tensor, prediction: Prediction, smoother: Smoother) -> Tensor:
        """The maps of `functional.restoration`, with any tone curves."""
        return maps

    def _exposure_gain(self, prediction: Prediction, smoother: Smoother) -> Tensor | None:
        if self.exposure != "auto":
            return None
        color, t, airlight, valid, _ = prediction
        return smoother.average(brightness_gain(color, invert_scattering(color, t, airlight, self.t0), valid))

    def _restore_tile(self, image: Tensor, haze: CoarseHaze, mask: Mask) -> Tensor:
        gain = haze.gain if self.exposure == "auto" else self.exposure
        if gain is None:
            return self._invert(image, haze, mask)
        return as_dtype(expose(self._invert(as_float(image), haze, mask), gain), image.dtype)

    def _invert(self, image: Tensor, haze: CoarseHaze, mask: Mask) -> Tensor:
        maps, box = haze.aligned_with(image)
        noise = noise_filter(self)
        if noise.share == 0:
            return restore_from_maps(image, maps, box, self.t0)
        return restore_keeping_noise(image, maps, box, self.t0, mask, *noise)

    def _restore_ycbcr(self, image: YCbCr, maps: Tensor, box: Tensor) -> tuple[Tensor, Tensor]:
        return restore_ycbcr(
            image.luma, image.chroma, maps, box, image.standard, self.t0, *noise_filter(self)
        )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Switch to the version, and if need be the architecture, whose weights were stored."""
        stored = {key.removeprefix(f"{prefix}net."): values for key, values in state.items()}
        version = version_for(stored, self.weights)
        if isinstance(self.net, PRETRAINED[version]):
            self.net.assign_version(version)
        else:
            self._replace_network(version)
        super()._load_from_state_dict(state, prefix, *rest)

    def _replace_network(self, version: str) -> None:
        present = next(self.net.parameters())
        if present.requires_grad:
            warnings.warn(
                f"the state_dict holds {version} weights, so this layer's network is replaced, and an "
                f"existing optimizer will not train it; build the layer with weights={version!r}",
                stacklevel=3,
            )
        self.net = (
            load_network(version).to(present).requires_grad_(present.requires_grad).train(self.training)
        )


class NoiseFilter(NamedTuple):
    """The last two arguments of `denoise_image`."""

    eps: float
    share: float


def noise_filter(layer: Adaptive) -> NoiseFilter:
    return NoiseFilter((_NOISE * max(layer._denoising, 1.0)) ** 2, min(layer._denoising, 1.0))
