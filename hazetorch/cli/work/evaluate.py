"""The work of `hazetorch evaluate`."""

import csv
import io
import json
import math
import sys
from pathlib import Path

import typer
from rich.cells import cell_len

from ...batch.devices import pick_device
from ...datasets.tensors import Reader
from ...defaults import DEFAULT_METHOD
from ...formats.atomic import write_bytes
from ...layer.base import Dehazer
from ...methods import METHODS, build
from ...metrics.folder import METRICS, Row, match, means, score
from ..terminal import track, warn
from ..text import printable
from .common import check_outputs, load_method


def run(
    *,
    hazy: Path,
    clear: Path | None,
    method: list[str] | None,
    model: Path | None,
    format: str | None,
    output: Path | None,
    max_side: int | None,
    device: str,
    reader: Reader,
    overwrite: bool,
) -> None:
    where = pick_device(device)
    layers = {name: layer and layer.to(where) for name, layer in _layers(method or [], model).items()}
    files, unmatched = match(hazy, clear)
    if output:
        check_outputs([output], [*files, *filter(None, [model, *files.values()])], overwrite)
    rows = []
    failed = []
    for path, truth in track(files.items(), len(files)):
        try:
            rows += score(path, truth, layers, reader, max_side, where)
        except ValueError as error:
            failed.append(str(error) if str(path) in str(error) else f"{path}: {error}")
    for line in unmatched + failed:
        warn(line)
    kind = format or (output.suffix.lower()[1:] if output else "")
    if kind == "json":
        text = _json(rows, unmatched, failed)
    elif kind == "csv":
        text = _csv(rows)
    else:
        text = _table(rows)
    if output:
        # Without the byte order mark, Excel reads the file in a legacy code page.
        write_bytes(output, text.encode("utf-8-sig" if kind == "csv" else "utf-8", "backslashreplace"))
    else:
        sys.stdout.write(text)
    raise typer.Exit(1 if failed else 0)


def _layers(names: list[str], model: Path | None) -> dict[str, Dehazer | None]:
    if not (names or model):
        names = [DEFAULT_METHOD]
    layers: dict[str, Dehazer | None] = {}
    for given in names:
        for name in ("none", *METHODS) if given == "all" else (given,):
            layers[name] = None if name == "none" else build(name)
    if model:
        layers[model.name] = load_method(model)
    return layers


def _grid(rows: list[Row]) -> tuple[list[str], list[Row]]:
    columns = ["file", "method", *(key for key in METRICS if any(key in row for row in rows))]
    return columns, [*rows, *({"file": "mean", **row} for row in means(rows))]


def _cell(value: str | float) -> str:
    return printable(value) if isinstance(value, str) else f"{value:.3f}"


def _aligned(cells: list[str], left: bool) -> list[str]:
    """Pad cells to one width on a terminal, where some characters take two columns."""
    width = max(map(cell_len, cells))
    pads = (" " * (width - cell_len(cell)) for cell in cells)
    return [cell + pad if left else pad + cell for cell, pad in zip(cells, pads, strict=True)]


def _table(rows: list[Row]) -> str:
    keys, rows = _grid(rows)
    columns = [
        _aligned([key, *(_cell(row.get(key, "")) for row in rows)], key not in METRICS) for key in keys
    ]
    return "".join("  ".join(line) + "\n" for line in zip(*columns, strict=True))


def _as_text(name: str) -> str:
    """A spreadsheet would run some names as formulas."""
    return f"'{name}" if name.startswith(tuple("=+-@")) else name


def _csv(rows: list[Row]) -> str:
    columns, rows = _grid(rows)
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow(row | {key: _as_text(printable(row[key])) for key in ("file", "method")})
    return text.getvalue()


def _json(rows: list[Row], unmatched: list[str], failed: list[str]) -> str:
    def finite(row: Row) -> Row:
        return {key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in row.items()}

    body = {"files": list(map(finite, rows)), "means": list(map(finite, means(rows)))}
    return json.dumps({"format": 1, **body, "unmatched": unmatched, "failed": failed}, indent=1) + "\n"
