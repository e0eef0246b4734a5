"""The error of two approximations: dehazing a JPEG in YCbCr, and the guided filter on cells."""

import argparse
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

import hazetorch
from hazetorch import metrics
from hazetorch.contract.ycbcr import YCbCr, map_planes, planes_of, to_rgb
from hazetorch.formats.folders import find
from hazetorch.formats.images import jpeg_planes
from hazetorch.methods import METHODS
from measure import table, tensor

EXACT = {
    "dark_channel": {"refine": hazetorch.GuidedFilter(subsample=1)},
    "color_attenuation": {"refine": hazetorch.GuidedFilter(subsample=1)},
    "brightness_map": {"subsample": 1},
    "white_balance": {"subsample": 1},
}


def as_shown(image: YCbCr) -> Tensor:
    """RGB in [0, 1], with chroma interpolated as libjpeg does."""
    luma, chroma = (planes[None].float() for planes in planes_of(image))
    _, _, height, width = luma.shape
    factors = 1 + (chroma.shape[2] < height), 2
    chroma = F.interpolate(chroma, scale_factor=factors, mode="bilinear")[..., :height, :width]
    matrix = torch.from_numpy(to_rgb(image.standard))
    return F.conv2d(torch.cat([luma, chroma], 1), matrix[:, :3, None, None], matrix[:, 3]).clamp(0, 1)


def ycbcr(images: list[Image.Image]) -> Iterator[list[str]]:
    for name in ("adaptive", "visibility"):
        layer = METHODS[name]()
        for subsampling in jpeg_planes.SUBSAMPLINGS:
            scores = []
            for image in images:
                file = io.BytesIO()
                image.save(file, "JPEG", quality=90, subsampling=":".join(subsampling))
                data = file.getvalue()
                planes = jpeg_planes.decode(data[data.index(b"\xff\xdb") :], subsampling)
                in_rgb = layer(tensor(np.array(Image.open(file)))) / 255
                scores.append(
                    float(metrics.psnr(as_shown(layer(map_planes(torch.from_numpy, planes))), in_rgb))
                )
            yield [name, ":".join(subsampling), *(f"{x:.1f}" for x in np.percentile(scores, [50, 10, 0]))]


def cells(images: list[Image.Image]) -> Iterator[list[str]]:
    for name, exact in EXACT.items():
        row = [name]
        for size in ((600, 400), (1920, 1080)):
            resized = (tensor(np.array(image.resize(size))) / 255 for image in images)
            gaps = (hazetorch.dehaze(x, name) - hazetorch.dehaze(x, name, **exact) for x in resized)
            levels = [float(gap.abs().max()) * 255 for gap in gaps]
            row.append(f"{np.median(levels):.1f} / {max(levels):.1f}")
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", help="of hazy photographs")
    images = [
        Image.open(path).convert("RGB") for folder in parser.parse_args().folders for path in find(folder)
    ]
    table(
        [f"YCbCr against RGB ({len(images)}), dB", "Subsampling", "Median", "Worst tenth", "Worst"],
        ycbcr(images),
    )
    table(
        ["Cells against exact: largest error in levels, median / worst image", "600×400", "1920×1080"],
        cells(images),
    )


if __name__ == "__main__":
    main()
