"""How much real haze each version of the weights removes, what it damages, and what it does to skies."""

import argparse
from collections.abc import Callable, Iterator
from importlib.resources import files
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hazetorch import Adaptive, DarkChannel, Visibility, metrics
from hazetorch.contract.precision import as_dtype
from hazetorch.datasets.tensors import DEFAULT_READER
from hazetorch.formats.folders import find
from measure import table

SIDE = 640
Layer = Callable[[Tensor], Tensor]


def read_all(path: Path) -> list[Tensor]:
    return [as_dtype(DEFAULT_READER.filled(file, SIDE), torch.uint8).expand(3, -1, -1) for file in find(path)]


def measures(layer: Layer, images: list[Tensor]) -> list[str]:
    each = np.array([[float(x) for x in metrics.haze_removal(layer(image), image)] for image in images])
    veil, crushed, highlights, tint = each.T
    return [
        f"{np.nanmedian(veil):.2f} / {np.nanpercentile(veil, 90):.2f}",
        f"{np.percentile(crushed, 90):.1%}",
        f"{np.percentile(highlights, 10):.2f}",
        f"{np.nanpercentile(tint, 90):.1f}",
    ]


def change(layer: Layer, images: list[Tensor]) -> str:
    levels = [float((layer(image).float() - image).abs().mean()) for image in images]
    return f"{np.median(levels):.1f} / {np.percentile(levels, 90):.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds real, fog_boxes, night and skies")
    data = parser.parse_args().data
    layers: dict[str, Layer] = {
        "`adaptive`": Adaptive(),
        "`adaptive`, strength 2": Adaptive(strength=2),
        "`adaptive`, no light correction": Adaptive(light_correction=0),
        "`adaptive`, v4": Adaptive(weights="v4"),
        "`adaptive`, v3": Adaptive(weights="v3"),
        "`visibility`": Visibility(),
        "`dark_channel`": DarkChannel(),
    }

    def rows() -> Iterator[list[str]]:
        for title, folder in (("Photographs", "real"), ("Road fog", "fog_boxes"), ("Night", "night")):
            images = read_all(data / folder)
            for name, layer in layers.items():
                yield [f"{title} ({len(images)})", name, *measures(layer, images)]

    table(["Images", "Method", "Veil left: median / worst tenth", "Crushed", "Highlights", "Tint"], rows())
    (sample,) = read_all(Path(str(files("hazetorch") / "data/sample.jpg")))
    skies = read_all(data / "skies")
    table(
        ["Method", "Veil left on the sample", f"Change to skies ({len(skies)}): median / worst tenth"],
        (
            [name, f"{metrics.haze_removal(layer(sample), sample).veil:.2f}", change(layer, skies)]
            for name, layer in layers.items()
        ),
    )


if __name__ == "__main__":
    main()
