"""Quality of every method on paired sets, on real haze, and on clear photographs."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import robustness
import stability
from hazetorch import Adaptive, metrics
from hazetorch import functional as HF
from hazetorch.datasets.pairing import pair_paths
from hazetorch.datasets.tensors import DEFAULT_READER
from hazetorch.formats.folders import find
from hazetorch.methods import METHODS
from measure import table

MAX_SIDE = 800
Layer = Callable[[Tensor], Tensor]


def sobel(image: Tensor) -> float:
    grey = ndimage.gaussian_filter(HF.luma(image)[0].numpy(), 1)
    return float(np.hypot(ndimage.sobel(grey, 0), ndimage.sobel(grey, 1)).mean())


def paired(layer: Layer, pairs: list[tuple[Tensor, Tensor]]) -> str:
    results = [(layer(hazy), clear) for hazy, clear in pairs]
    psnr, ssim = ([float(metric(*both)) for both in results] for metric in (metrics.psnr, metrics.ssim))
    return f"{np.mean(psnr):.1f} ({np.percentile(psnr, 10):.1f}) / {np.mean(ssim):.3f}"


def real(layer: Layer, images: list[Tensor]) -> list[str]:
    results = [(layer(image), image) for image in images]
    measures = sobel, lambda x: float(HF.luma(x).mean()), lambda x: float(HF.luma(x).median())
    return [f"{np.median([measure(y) / measure(x) for y, x in results]):.2f}" for measure in measures]


def untouched(layer: Layer, images: list[Tensor]) -> str:
    scores = [min(float(metrics.psnr(layer(image), image)), 99) for image in images]
    return f"{np.median(scores):.1f} / {np.percentile(scores, 10):.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data",
        type=Path,
        required=True,
        help="holds paired/SET/{hazy,clear}, real, clear_boxes, fog_boxes and night",
    )
    data = parser.parse_args().data
    layers: dict[str, Layer] = {name: kind() for name, kind in METHODS.items()}
    for version in ("v4", "v3", "v2", "v1"):
        layers[f"adaptive, {version}"] = Adaptive(weights=version)
    # Synthetic haze leaves the exposure and the white balance of its ground truth as they are.
    layers["adaptive, no light correction"] = Adaptive(light_correction=0)
    sets = {
        folder.name: [
            DEFAULT_READER.pair(*paths, MAX_SIDE)[:2]
            for paths in pair_paths(folder / "hazy", folder / "clear")[0]
        ]
        for folder in sorted((data / "paired").iterdir(), reverse=True)
    }
    print("Mean PSNR in dB (worst tenth) / SSIM. Parts of sets: not comparable with published figures.")
    rows = (
        [name, *(paired(layer, s) for s in sets.values())]
        for name, layer in {"input": torch.clone, **layers}.items()
    )
    table(["Method", *(f"{name} ({len(pairs)})" for name, pairs in sets.items())], rows)
    hazy = [DEFAULT_READER.filled(path) for path in find(data / "real")]
    clear = list({image.numpy().tobytes(): image for pairs in sets.values() for _, image in pairs}.values())
    header = [
        "Method",
        "Sobel gain",
        "Mean grey kept",
        "Median grey kept",
        f"Clear ({len(clear)}): median / worst tenth, dB",
    ]
    table(header, ([name, *real(layer, hazy), untouched(layer, clear)] for name, layer in layers.items()))

    def read_all(name: str, side: int) -> list[Tensor]:
        return [DEFAULT_READER.filled(path, side).expand(3, -1, -1) for path in find(data / name)]

    outdoor = sets["sots_outdoor"] + sets["ots"]
    others = [read_all(name, MAX_SIDE) for name in ("clear_boxes", "fog_boxes", "night")]
    reduced = [read_all(name, 640) for name in ("clear_boxes", "real", "fog_boxes")]
    versions = {name: layer for name, layer in layers.items() if name.startswith("adaptive")}
    for rows, images in ((stability.rows, reduced), (robustness.rows, others)):
        columns = [dict(rows(layer, outdoor, *images)) for layer in versions.values()]
        lines = ([name, *(column[name] for column in columns)] for name in columns[0])
        table(["Mean / median / worst tenth", *versions], lines)


if __name__ == "__main__":
    main()
