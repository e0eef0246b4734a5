"""The modules that are exported.

An ONNX runtime fuses little on a CPU, so each operator at full size costs a pass over memory. `Restorer`
therefore computes what `functional.restoration` does, rearranged for the fewest passes. It has no mask, and
no search for bars.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..functional.denoising import HALO
from ..functional.grid import whole_box
from ..functional.restoration import Maps, affine_in_luma
from ..functional.thumbnail import THUMBNAIL_SIDE
from ..kernels.geometry import BT601, KNEE
from ..layer.coarse import Thumbnail, estimate_from_thumbnails
from ..layer.coarse_haze import CoarseHaze, NoiseFilter
from ..layer.context import Context
from ..methods.adaptive import Adaptive


class Interleaved(nn.Module):
    """Gives a module on float `(N, C, H, W)` an input, and perhaps an output, of uint8 `(N, H, W, C)`.

    `white` is the level of white that the module takes.
    """

    def __init__(self, inner: nn.Module, white: float, returns_image: bool = True) -> None:
        super().__init__()
        self.inner = inner
        self.scale = 255 / white
        self.returns_image = returns_image

    def forward(self, image: Tensor) -> Tensor:
        # Selecting the channels keeps ONNX Runtime from moving the transposition, to compute in NHWC.
        planes = image.permute(0, 3, 1, 2).index_select(1, torch.tensor([0, 1, 2])).float()
        result = self.inner(planes if self.scale == 1 else planes / self.scale)
        if not self.returns_image:
            return result
        result = result if self.scale == 1 else result * self.scale
        return (result + 0.5).to(torch.uint8).permute(0, 2, 3, 1)


def _estimate(layer: Adaptive, means: Tensor) -> CoarseHaze:
    thumbnail = Thumbnail(means, whole_box(means), (THUMBNAIL_SIDE, THUMBNAIL_SIDE))
    return estimate_from_thumbnails(layer, [thumbnail], Context())[0]


class Estimator(nn.Module):
    """From a thumbnail to the maps: the slope and offset of t in luma, the airlight, and any tone curve.

    With a light correction, its gains are a second output.
    """

    def __init__(self, layer: Adaptive) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, thumbnail: Tensor) -> tuple[Tensor, ...]:
        found = _estimate(self.layer, thumbnail)
        maps = Maps.unpack(found.maps, 3)
        packed = maps._replace(affine=affine_in_luma(maps.affine)).packed()
        return (packed,) if found.light is None else (packed, found.light.flatten(1))


def _luma(image: Tensor) -> Tensor:
    """As a matrix product, which is several times as fast as a sum or a convolution."""
    return (torch.tensor([BT601]) @ image.flatten(2)).unflatten(2, image.shape[-2:])


def _thumbnail(image: Tensor, white: float) -> Tensor:
    """`cell_means` in [0, 1]. A running sum, interpolated at the cells' edges, gives their exact areas."""
    height, width = image.shape[-2:]
    sums = F.pad(image, (1, 0, 1, 0))
    edges = THUMBNAIL_SIDE + 1
    for dim, size in ((2, (edges, width + 1)), (3, (THUMBNAIL_SIDE, edges))):
        sums = F.interpolate(sums.cumsum(dim), size, mode="bilinear", align_corners=True).diff(dim=dim)
    return sums * (THUMBNAIL_SIDE**2 / white) / (height * width)


def _denoised(image: Tensor, eps: float) -> Tensor:
    """`denoise_image` before it blends and clips."""
    grey = _luma(image)
    planes = torch.cat([image, grey, image * grey, grey * grey], 1)
    means = F.avg_pool2d(planes, 2 * HALO + 1, 1, HALO, count_include_pad=False)
    mean, mean_grey, product, square = means.split([3, 1, 3, 1], 1)
    slope = (grey - mean_grey) / ((square - mean_grey * mean_grey).abs() + eps)
    return mean * (1 - mean_grey * slope) + product * slope


def _with_tone_curves(radiance: Tensor, curves: Tensor, white: float) -> Tensor:
    """`apply_tone_curves`, without a comparison, which some runtimes lack."""
    pivot, slope, level = curves.split(1, 1)
    grey = _luma(radiance) / white
    offset = grey - pivot
    bright = offset.sign().relu()
    span = bright - pivot
    room = bright - level
    rise = offset * slope * span
    change = level + rise * room / (rise + room * (span - offset)) - grey
    return (radiance + change * white).clamp(0.0, white)


def _with_light(radiance: Tensor, gains: Tensor, white: float) -> Tensor:
    """`correct_light`: below the knee the second term is 0, and above it the first is constant."""
    bend = (gains - 1) / ((1 - KNEE) * white * (gains - KNEE))
    linear = radiance * gains
    below = linear.clamp(max=KNEE * white)
    over = linear - below
    return below + over / (1 + over * bend)


class Restorer(nn.Module):
    """A whole `Adaptive` or `Visibility`, on floats from 0 to `white`."""

    def __init__(self, layer: Adaptive, white: float) -> None:
        super().__init__()
        self.layer = layer
        self.white = white

    def forward(self, image: Tensor) -> Tensor:
        white = self.white
        found = _estimate(self.layer, _thumbnail(image, white))
        affine, airlight, curves = Maps.unpack(found.maps, 3)
        eps, share = NoiseFilter.of(found.denoise)

        def enlarged(maps: Tensor) -> Tensor:
            return F.interpolate(maps, image.shape[-2:], mode="bilinear")

        smooth = image
        if share:
            smooth = _denoised(image, eps * white**2)
            smooth = (smooth if share == 1 else torch.lerp(image, smooth, share)).clamp(0.0, white)
        slope, offset = affine_in_luma(affine).split(1, 1)
        t = _luma(smooth) * enlarged(slope / white) + enlarged(offset)
        airlight = enlarged(airlight * white)
        result = (airlight + (smooth - airlight) / t.clamp(float(self.layer.t0), 1.0)).clamp(0.0, white)
        if curves is not None:
            result = _with_tone_curves(result, enlarged(curves), white)
        if share:
            result = (result + (image - smooth)).clamp(0.0, white)
        if found.light is not None:
            result = _with_light(result, found.light, white)
        if self.layer.exposure is None:
            return result
        gain = float(self.layer.exposure) if found.gain is None else found.gain
        return (result * gain).clamp(0.0, white)
