"""The work of `hazetorch synthesize`."""

import json
import zlib
from pathlib import Path

import torch
import typer

from ...contract.layout import interleaved
from ...contract.masks import Mask, fill_masked
from ...contract.precision import as_dtype
from ...datasets.depth import SUFFIXES, read_depth
from ...datasets.pairing import pair_paths
from ...datasets.tensors import map_for
from ...formats.atomic import write_bytes
from ...formats.collisions import check_distinct
from ...formats.encode import encode, write_map
from ...formats.folders import find
from ...formats.images import PNG
from ...formats.picture import Picture
from ...training import synthesis
from ..options import check_depth_options, parse_value
from ..synthesize import Synthesize
from ..terminal import say, track, warn
from .common import check_outputs, make_reader

_KINDS = {"hazy": ".png", "clear": ".png", "transmission": ".png", "depth": ".tiff"}


def _png(image: torch.Tensor, mask: Mask) -> bytes:
    """Masked pixels become transparent."""
    bands = image if mask is None else torch.cat([fill_masked(image, mask), mask.to(image)])
    return encode(Picture(interleaved(as_dtype(bands, torch.uint8)).numpy()), PNG)[0]


def _names(photograph: Path, root: Path, count: int) -> list[str]:
    stem = (photograph.relative_to(root) if root.is_dir() else Path(photograph.name)).with_suffix("")
    return [f"{stem}_{k + 1}" for k in range(count)] if count > 1 else [str(stem)]


def _files(output: Path, name: str) -> list[Path]:
    return [output / kind / (name + suffix) for kind, suffix in _KINDS.items()]


def _write(made: synthesis.Synthetic, truth: bytes, mask: Mask, files: list[Path]) -> None:
    hazy, clear, transmission, depth = files
    write_bytes(hazy, _png(made.hazy, mask))
    write_bytes(clear, truth)
    write_map(transmission, made.transmission[0].numpy())
    write_map(depth, made.depth[0].numpy())


def run(flags: Synthesize) -> None:
    reader = make_reader(flags)
    betas = synthesis.bounds(parse_value(flags.beta) if flags.beta else synthesis.BETA, "--beta")
    levels = synthesis.bounds(parse_value(flags.airlight), "--airlight", 1)
    sources: dict[Path, Path | None] = dict.fromkeys(find(flags.clear, skip=flags.output))
    problems: list[str] = []
    unit = check_depth_options(flags.depth_unit, flags.depth_scale, flags.beta) if flags.depth else None
    if flags.depth:
        pairs, problems = pair_paths(flags.clear, flags.depth, "depth", SUFFIXES)
        sources = dict(pairs)
    names = {path: _names(path, flags.clear, flags.count) for path in sources}
    files = [(path, file) for path in names for name in names[path] for file in _files(flags.output, name)]
    check_distinct(files)
    inputs = [*sources, *filter(None, sources.values())]
    check_outputs([flags.output / "haze.json", *(file for _, file in files)], inputs, flags.overwrite)

    record = {}
    failed = False
    for path, map_path in track(sources.items(), len(sources)):
        try:
            image, mask = reader.image(path)
            distance = None
            if map_path and unit:
                distance = map_for(image, read_depth(map_path, unit, flags.depth_scale), path, map_path)
        except ValueError as error:
            problems.append(str(error))
            failed = True
            continue
        truth = _png(image, mask)
        for name in names[path]:
            # Seeded by name, so adding a photograph does not change the haze of the others.
            generator = torch.Generator().manual_seed(zlib.crc32(ascii((flags.seed, name)).encode()))
            made = synthesis.synthesize(
                image, distance, beta=betas, airlight=levels, tint=flags.tint, generator=generator
            )
            _write(made, truth, mask, _files(flags.output, name))
            record[name] = {"beta": float(made.beta), "airlight": made.airlight.flatten().tolist()}
            if not 0.02 < (typical := float(made.transmission.median())) < 0.98:
                problems.append(
                    f"{name}: the median transmission is {typical:.2f}; check --beta and the depth's unit"
                )
    for line in problems:
        warn(line)
    if record:
        write_bytes(
            flags.output / "haze.json", json.dumps({"format": 1, "images": record}, indent=1).encode()
        )
    say(f"Wrote {len(record)} hazy images to {flags.output}")
    raise typer.Exit(int(failed))
