"""The work of `hazetorch evaluate`."""

import csv
import io
import json
import math
import re
import sys
from inspect import signature

import typer
from rich.cells import cell_len

from ...batch.devices import pick_device
from ...defaults import DEFAULT_METHOD
from ...formats.atomic import write_bytes
from ...layer.base import Dehazer
from ...methods import METHODS, REGISTERED
from ...metrics.folder import METRICS, Row, match, means, score
from ..evaluate import Evaluate
from ..terminal import track, warn
from ..text import printable
from .common import check_outputs, labelled, load_method, make_layer, make_reader


def run(flags: Evaluate) -> None:
    reader = make_reader(flags)
    where = pick_device(flags.device)
    layers = {name: layer and layer.to(where) for name, layer in _layers(flags).items()}
    files, unmatched = match(flags.hazy, flags.clear)
    if flags.output:
        check_outputs(
            [flags.output], [*files, *(flags.model or []), *filter(None, files.values())], flags.overwrite
        )
    rows = []
    failed = []
    for path, truth in track(files.items(), len(files)):
        try:
            rows += score(path, truth, layers, reader, flags.max_side, where)
        except ValueError as error:
            failed.append(str(error) if str(path) in str(error) else f"{path}: {error}")
    for line in unmatched + failed:
        warn(line)
    kind = flags.format or (flags.output.suffix.lower()[1:] if flags.output else "")
    if kind == "json":
        text = _json(rows, unmatched, failed)
    elif kind == "csv":
        text = _csv(rows)
    else:
        text = _table(rows)
    if flags.output:
        # Without the byte order mark, Excel reads the file in a legacy code page.
        write_bytes(flags.output, text.encode("utf-8-sig" if kind == "csv" else "utf-8", "backslashreplace"))
    else:
        sys.stdout.write(text)
    raise typer.Exit(1 if failed else 0)


def _layers(flags: Evaluate) -> dict[str, Dehazer | None]:
    names = flags.method or ([] if flags.model else [DEFAULT_METHOD])
    names = [
        name for given in names for name in (("none", *METHODS, *REGISTERED) if given == "all" else [given])
    ]
    models = labelled(flags.model)
    kinds = {name: (METHODS | REGISTERED).get(name, Dehazer) for name in names if name != "none"}
    kinds |= {label: type(load_method(path)) for label, path in models.items()}
    settings: dict[str, list[str]] = {label: [] for label in kinds}
    for setting in flags.settings or []:
        name = re.split("[.=]", setting)[0].replace("-", "_")
        # If none has the option, `make_layer` names the mistake.
        takers = [label for label, kind in kinds.items() if name in signature(kind).parameters] or list(kinds)
        if not takers or len(takers) < len(kinds):
            warn(f"--set {setting} applies to {', '.join(takers) or 'nothing'}")
        for label in takers:
            settings[label].append(setting)
    layers: dict[str, Dehazer | None] = dict.fromkeys(names)
    for label, own in settings.items():
        layers[label] = (
            make_layer(None, [models[label]], own) if label in models else make_layer(label, None, own).eval()
        )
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
