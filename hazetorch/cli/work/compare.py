"""The work of `hazetorch compare`."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from ...contract.precision import as_dtype
from ...io.encode import write_picture
from ...io.models import load
from ...io.picture import Picture
from ...io.tensors import Reader
from ...methods import METHODS, build
from ..terminal import say
from .common import check_outputs

_LABEL = 24
_GAP = 4
_MIN_WIDTH = 240


def contact_sheet(rows: list[list[tuple[str, Tensor]]]) -> Image.Image:
    """Labelled `(C, H, W)` tiles of one size, in rows."""
    height, width = rows[0][0][1].shape[-2:]
    across = max(width, _MIN_WIDTH) + _GAP
    down = height + _LABEL
    sheet = Image.new("RGB", (across * max(map(len, rows)) - _GAP, down * len(rows)), (24, 24, 24))
    draw = ImageDraw.Draw(sheet)
    font = ImageFont.load_default(15)
    for i, row in enumerate(rows):
        for j, (label, tile) in enumerate(row):
            draw.text((j * across + 4, i * down + 3), label, font=font)
            pixels = as_dtype(tile, torch.uint8).expand(3, -1, -1).permute(1, 2, 0).numpy()
            sheet.paste(Image.fromarray(pixels), (j * across, i * down + _LABEL))
    return sheet


@torch.no_grad()
def run(
    *, image: Path, output: Path, model: Path | None, max_side: int, reader: Reader, overwrite: bool
) -> None:
    check_outputs([output], [image], overwrite)
    hazy, mask = reader.image(image, max_side)
    layers = {name: build(name) for name in METHODS} | ({"model": load(model)} if model else {})
    scenes = {name: layer.decompose(hazy, mask=mask) for name, layer in layers.items()}
    blank = ("", torch.full_like(hazy, 24 / 255))
    rows = [
        [("input", hazy), *((name, scene.radiance) for name, scene in scenes.items())],
        [blank, *((f"{name}: transmission", scene.transmission) for name, scene in scenes.items())],
        [blank, *((f"{name}: depth", s.depth / s.depth.max().clamp(min=1)) for name, s in scenes.items())],
    ]
    write_picture(output, Picture(np.asarray(contact_sheet(rows))))
    say(f"Wrote {output}")
