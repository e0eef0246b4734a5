"""Whether the default finds haze, keeps it found, and gives the light back; beside the earlier weights."""

import argparse
from collections.abc import Iterator
from itertools import islice, pairwise
from pathlib import Path

import av
import numpy as np
import torch
from torch import Tensor

from hazetorch import Adaptive, VideoDehazer, metrics
from hazetorch.datasets.tensors import DEFAULT_READER
from hazetorch.formats.folders import find
from measure import table
from real_haze import read_all
from robustness import VEILS, Layer, decibels, levels

PUBLISHED_SIDE = 192


def change(result: Tensor, image: Tensor) -> float:
    return float((result.float() - image).abs().mean())


def found(layer: Layer, images: list[Tensor], limit: float) -> str:
    return f"{np.mean([decibels(layer(x), x) < limit for x in images]):.0%}"


def lost_sideways(layer: Layer, images: list[Tensor]) -> str:
    lost = [change(layer(x.mT), x.mT) < change(layer(x), x) / 2 for x in images]
    return f"{np.mean(lost):.0%}"


def largest_step(layer: Layer, frames: list[Tensor]) -> str:
    return f"{max(abs(a - b) for a, b in pairwise(change(layer(x), x) for x in frames)):.1f}"


def midtones(layer: Layer, images: list[Tensor]) -> str:
    ratios = [float(layer(x).float().mean(0).median() / x.float().mean(0).median()) for x in images]
    return f"{np.median(ratios):.2f}"


def likeness(layer: Layer, pairs: list[tuple[Tensor, Tensor]]) -> str:
    def small(image: Tensor, like: Tensor) -> Tensor:
        size = [round(n * PUBLISHED_SIDE / max(like.shape[1:])) for n in like.shape[1:]]
        return torch.nn.functional.interpolate(image[None], size, mode="bilinear", antialias=True)

    return f"{np.mean([float(metrics.ssim(small(layer(x), x), small(y, x))) for x, y in pairs]):.3f}"


def under_veil(layer: Layer, images: list[Tensor], name: str) -> str:
    light = torch.tensor(VEILS[name])[:, None, None]
    return f"{np.mean([decibels(layer(levels(x / 255 * 0.55 + light * 0.45)), x / 255) for x in images]):.1f}"


def halo(layer: Layer, images: list[Tensor]) -> str:
    """The median shift toward magenta, from 2 to 10 px beside a green box of 2 px."""
    shifts = []
    for image in images:
        y, x = (torch.arange(n) - n // 2 for n in image.shape[1:])
        distance = torch.maximum(y.abs()[:, None] - 40, x.abs() - 60).abs()
        drawn = torch.where(
            distance < 1.5, torch.tensor([0, 255, 0], dtype=torch.uint8)[:, None, None], image
        )
        red, green, blue = (layer(drawn).float() - layer(image))[:, (distance > 3) & (distance < 12)].mean(1)
        shifts.append(float((red + blue) / 2 - green))
    return f"{np.median(shifts):.1f}"


def read_clip(path: Path) -> list[Tensor]:
    with av.open(path) as file:
        frames = islice(file.decode(video=0), 0, None, 2)
        return [torch.from_numpy(frame.to_ndarray(format="rgb24")).permute(2, 0, 1) for frame in frames]


def rows(data: Path, layers: list[Adaptive]) -> Iterator[list[str]]:
    fog, night, clear = (read_all(data / name) for name in ("fog_boxes", "night", "clear_boxes"))
    frames = read_clip(next((data / "clips").iterdir()))
    folders = (find(data / "published" / name) for name in ("hazy", "result"))
    published = [tuple(map(DEFAULT_READER.filled, paths)) for paths in zip(*folders, strict=True)]

    def unlit(layer: Adaptive) -> Layer:
        return lambda image: layer(image, light_correction=0)

    measures = {
        "Fog found": lambda layer: found(layer, fog, 35),
        "Night haze found": lambda layer: found(layer, night, 30),
        "Fog lost when it lies sideways": lambda layer: lost_sideways(layer, fog),
        "Largest step in the clip, levels: frame by frame": lambda layer: largest_step(layer, frames),
        "The same as a video": lambda layer: largest_step(VideoDehazer(layer), frames),
        "Mid-tones kept in fog": lambda layer: midtones(layer, fog),
        "SSIM to the published results": lambda layer: likeness(layer, published),
        "Under a blue veil, dB": lambda layer: under_veil(unlit(layer), clear, "blue"),
        "Under a sandy veil, dB": lambda layer: under_veil(unlit(layer), clear, "sand"),
        "Halo of a green box, levels": lambda layer: halo(layer, fog),
    }
    for name, measure in measures.items():
        yield [name, *map(measure, layers)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, required=True, help="holds fog_boxes, night, clear_boxes, clips and published"
    )
    layers = {
        "`adaptive`": Adaptive(),
        "With `assume_haze`": Adaptive(assume_haze=True),
        "v4": Adaptive(weights="v4"),
    }
    table(["", *layers], rows(parser.parse_args().data, list(layers.values())))


if __name__ == "__main__":
    main()
