"""How stable the default is under a pan, near objects, partial haze, white fog and noise."""

import io
from collections.abc import Iterator
from functools import partial
from itertools import cycle, pairwise

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from hazetorch import functional as HF
from hazetorch import metrics
from robustness import Layer, Pairs, covered, decibels, levels, spread

PAN_FRAMES = 12
PAN_STEP = 2


def pan_steps(layer: Layer, image: Tensor) -> list[float]:
    """How much the same scene points change from each crop to the next, in levels."""
    width = image.shape[-1] - PAN_STEP * (PAN_FRAMES - 1)
    results = [layer(image[..., PAN_STEP * i :][..., :width]) for i in range(PAN_FRAMES)]
    return [255 * float((a[..., PAN_STEP:] - b[..., :-PAN_STEP]).abs().mean()) for a, b in pairwise(results)]


def near_objects(other: Tensor, y: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """A pole of 3% of the width, a wire of 2 px, and a disc a quarter of the height across.

    They show another photograph, darkened. Flat colours would be easier to tell from the scene.
    """
    height, width = len(y), len(x)
    pole = (x - 0.3).abs() < 0.015
    wire = (y - 0.2 - 0.1 * x).abs() < 1 / height
    disc = ((x - 0.7) * width / height).square() + (y - 0.7).square() < 0.125**2
    return pole | wire | disc, levels(F.interpolate(other[None], (height, width), mode="area")[0] * 0.35)


def far_gain(layer: Layer, clear: Tensor) -> float:
    """Haze on the top 35% alone, whole in the top fifth; the gain there in dB."""
    y = torch.linspace(0, 1, clear.shape[-2])[:, None]
    t = 0.45 + 0.55 * ((y - 0.2) / 0.15).clamp(0, 1)
    hazy = levels(clear * t + 0.85 * (1 - t))
    far = slice(int(0.35 * len(y)))
    return decibels(layer(hazy)[:, far], clear[:, far]) - decibels(hazy[:, far], clear[:, far])


def highlights_kept(layer: Layer, image: Tensor) -> float:
    return float(HF.luma(layer(image)).quantile(0.9) / HF.luma(image).quantile(0.9))


def noisy(image: Tensor) -> Tensor:
    noise = torch.randn(image.shape, generator=torch.Generator().manual_seed(0))
    return levels((image + noise * 4 / 255).clamp(0, 1))


def compressed(image: Tensor) -> Tensor:
    file = io.BytesIO()
    Image.fromarray((image * 255).round().byte().permute(1, 2, 0).numpy()).save(file, "JPEG", quality=40)
    return torch.from_numpy(np.array(Image.open(file))).permute(2, 0, 1) / 255


def rows(
    layer: Layer, outdoor: Pairs, clear: list[Tensor], hazy: list[Tensor], fog: list[Tensor]
) -> Iterator[tuple[str, str]]:
    """Mean / median / worst tenth. `hazy` and `fog` are real, with a long side of at most 640."""
    steps = np.array([pan_steps(layer, image) for image in hazy + fog[::5]])
    yield "A pan of 2 px: an image's mean step, levels", spread(list(steps.mean(1)), 90, 2)
    yield "The same: its worst step", spread(list(steps.max(1)), 90, 2)
    losses = [covered(layer, *pair, partial(near_objects, x)) for pair, x in zip(outdoor, cycle(clear))]
    yield "Loss to a pole, a wire and a near object, dB", spread(losses, 90)
    gains = [far_gain(layer, image) for image in clear]
    yield "Gain on haze in the far third alone, dB", spread(gains, 10)
    yield "The same: images that gain under 1 dB", f"{sum(gain < 1 for gain in gains)} of {len(gains)}"
    kept = [highlights_kept(layer, image) for image in fog]
    yield "Road fog: brightness that the highlights keep", spread(kept, 10, 2)
    for name, spoil in (("noise of 4 levels", noisy), ("JPEG of quality 40", compressed)):
        scores = [float(metrics.ssim(layer(spoil(image)), truth)) for image, truth in outdoor]
        yield f"SSIM under {name}", spread(scores, 10, 3)
