"""The work of `hazetorch synthesize`."""

import json
import zlib
from pathlib import Path
from typing import Any

import torch
import typer

from ...contract.layout import interleaved
from ...contract.masks import Mask, fill_masked
from ...contract.precision import as_dtype
from ...datasets.depth import SUFFIXES
from ...datasets.pairing import pair_paths
from ...datasets.tensors import map_for
from ...formats.atomic import write_bytes
from ...formats.collisions import check_distinct
from ...formats.encode import encode, write_map
from ...formats.folders import find
from ...formats.images import PNG
from ...formats.picture import Picture
from ...training import synthesis
from ..options import parse_value
from ..synthesize import Synthesize
from ..terminal import say, track, warn
from .common import DepthReader, check_outputs, make_reader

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
    write_map(transmission, made.transmission[len(made.transmission) // 2].numpy())
    write_map(depth, made.depth[0].numpy())


def _options(flags: Synthesize) -> dict[str, Any]:
    """For `synthesize`, checked before anything is written."""
    given = {name: getattr(flags, name) for name in ("severity", "beta", "airlight")}
    options = {name: parse_value(text) for name, text in given.items() if text}
    synthesis.parse_severity(flags.preset, options.get("severity"), flags.beta)
    synthesis.parse_beta(options.get("beta", 0), "--beta")
    synthesis.bounds(options.get("airlight", 0), "--airlight", 1)
    return options | {"preset": flags.preset, "tint": flags.tint}


def run(flags: Synthesize) -> None:
    reader = make_reader(flags)
    options = _options(flags)
    sources: dict[Path, Path | None] = dict.fromkeys(find(flags.clear, skip=flags.output))
    problems: list[str] = []
    depths = DepthReader(flags) if flags.depth else None
    if depths and not flags.beta and not (flags.preset and depths.format.is_metric):
        raise ValueError("--depth needs --beta, the attenuation per unit of depth; or in metres, a --preset")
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
            if map_path and depths:
                distance = map_for(image, depths(map_path), path, map_path)
        except ValueError as error:
            problems.append(str(error))
            failed = True
            continue
        truth = _png(image, mask)
        for name in names[path]:
            # Seeded by name, so adding a photograph does not change the haze of the others.
            generator = torch.Generator().manual_seed(zlib.crc32(ascii((flags.seed, name)).encode()))
            made = synthesis.synthesize(image, distance, generator=generator, **options)
            _write(made, truth, mask, _files(flags.output, name))
            record[name] = {
                "beta": made.beta.squeeze().tolist(),
                "airlight": made.airlight.flatten().tolist(),
            }
            typical = float(made.transmission.median())
            if (flags.beta or flags.depth or not flags.preset) and not 0.02 < typical < 0.98:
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
