"""The work of `hazetorch compare`."""

import copy
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
import typer
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from ...batch.worker import usable_cores
from ...contract.masks import Mask
from ...contract.precision import as_dtype
from ...defaults import DEFAULT_METHOD
from ...formats.encode import write_picture
from ...formats.folders import find
from ...formats.images import FORMATS
from ...formats.picture import Picture
from ...kernels.backends import fused_here
from ...layer.base import Dehazer
from ...methods import METHODS, Adaptive, build
from ...metrics.changes import Changes
from ..compare import Compare
from ..terminal import say, track, warn
from ..text import escape_controls
from .common import check_outputs, labelled, load_method, make_reader

Row = list[tuple[str, Tensor]]  # labelled `(C, H, W)` tiles of one size

_LABEL = 24
_GAP = 4
_MIN_WIDTH = 240
_MAX_IMAGES = 60
_BACKGROUND = 24


def contact_sheet(rows: list[Row]) -> Image.Image:
    across = max(_MIN_WIDTH, *(row[0][1].shape[-1] for row in rows)) + _GAP
    heights = [row[0][1].shape[-2] + _LABEL for row in rows]
    sheet = Image.new("RGB", (across * max(map(len, rows)) - _GAP, sum(heights)), (_BACKGROUND,) * 3)
    draw = ImageDraw.Draw(sheet)
    font = ImageFont.load_default(15)
    for i, row in enumerate(rows):
        top = sum(heights[:i])
        for j, (label, tile) in enumerate(row):
            while draw.textlength(label, font) > across - 2 * _GAP:
                label = "..." + label[4:]
            draw.text((j * across + _GAP, top + 3), label, font=font)
            pixels = as_dtype(tile, torch.uint8).expand(3, -1, -1).permute(1, 2, 0).numpy()
            sheet.paste(Image.fromarray(pixels), (j * across, top + _LABEL))
    return sheet


def _strengths(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"--strength takes numbers, as in 1,1.5,2, not {text!r}") from None


def _layers(methods: list[str], models: list[Path], strength: str | None) -> dict[str, Dehazer]:
    names = methods
    if not names and not strength:
        names = list(METHODS)
    elif not names and not models:
        names = [DEFAULT_METHOD]
    stored = {"model": models[0]} if len(models) == 1 else labelled(models)
    layers = {name: build(name).eval() for name in names} | {
        name: load_method(x) for name, x in stored.items()
    }
    if not strength:
        return layers
    varied: dict[str, Dehazer] = {}
    for name, layer in layers.items():
        if not isinstance(layer, Adaptive):
            raise ValueError(f"{name} has no strength; only adaptive and visibility do")
        for value in _strengths(strength):
            varied[f"{name}, strength {value:g}"] = one = copy.deepcopy(layer)
            one.strength = value
    return varied


def _images(inputs: list[Path]) -> list[Path]:
    paths = list(dict.fromkeys(path for given in inputs for path in find(given)))
    if len(paths) <= _MAX_IMAGES:
        return paths
    warn(f"showing {_MAX_IMAGES} of the {len(paths)} images, evenly spaced")
    return [paths[index * len(paths) // _MAX_IMAGES] for index in range(_MAX_IMAGES)]


def _rows_with_maps(hazy: Tensor, mask: Mask, layers: dict[str, Dehazer]) -> list[Row]:
    scenes = {name: layer.decompose(hazy, mask=mask) for name, layer in layers.items()}
    blank = ("", torch.full_like(hazy, _BACKGROUND / 255))
    return [
        [("input", hazy), *((name, scene.radiance) for name, scene in scenes.items())],
        [blank, *((f"{name}: transmission", scene.transmission) for name, scene in scenes.items())],
        [blank, *((f"{name}: depth", s.depth / s.depth.max().clamp(min=1)) for name, s in scenes.items())],
    ]


def _row(path: Path, hazy: Tensor, mask: Mask, layers: dict[str, Dehazer]) -> Row:
    row = [(escape_controls(path.name), hazy)]
    for name, layer in layers.items():
        result = layer(hazy, mask=mask)
        changes = Changes()
        changes.add(hazy, result, mask)
        row.append((f"{name} ({changes.clipped:.0%} clipped)" if changes.clipped >= 0.01 else name, result))
    return row


def run(flags: Compare) -> None:
    if flags.output.suffix.lower() not in FORMATS:
        raise ValueError(f"the sheet must be an image such as .png or .jpg, not {flags.output}")
    layers = _layers(flags.method or [], flags.model or [], flags.strength)
    paths = _images(flags.inputs)
    check_outputs([flags.output], [path for given in flags.inputs for path in find(given)], flags.overwrite)
    reader = replace(make_reader(flags), preview_side=flags.max_side)

    # On previews, plain torch takes less time than compiling the kernels would.
    @torch.no_grad()
    @fused_here(False)
    def rows_for(path: Path) -> list[Row] | ValueError:
        try:
            hazy, mask = reader.image(path, flags.max_side)
        except ValueError as error:
            return error
        if len(paths) == 1 and not flags.strength:
            return _rows_with_maps(hazy, mask, layers)
        return [_row(path, hazy, mask, layers)]

    with ThreadPoolExecutor(usable_cores()) as pool:
        results = list(track(pool.map(rows_for, paths), len(paths)))
    errors = [result for result in results if isinstance(result, ValueError)]
    if len(errors) == len(paths):
        raise errors[0]
    for error in errors:
        warn(f"failed: {error}")
    rows = [row for result in results if isinstance(result, list) for row in result]
    write_picture(flags.output, Picture(np.asarray(contact_sheet(rows))))
    say(f"Wrote {flags.output}")
    raise typer.Exit(1 if errors else 0)
