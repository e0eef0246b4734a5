"""`hazetorch export`."""

import re
from pathlib import Path
from typing import Annotated

from typer import Option

from ..defaults import DEFAULT_METHOD
from .options import METHOD_HELP, Model, Overwrite


def _parse_size(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"([0-9]+)[x×]([0-9]+)", text.strip().lower())
    if not found:
        raise ValueError(f"--size takes WIDTHxHEIGHT, as in 1920x1080, not {text!r}")
    return int(found[2]), int(found[1])


def export(
    output: Annotated[Path, Option("--output", "-o", help="The .onnx file to write.")],
    method: Annotated[
        str | None, Option("--method", "-m", help=f"{METHOD_HELP} Default: {DEFAULT_METHOD}.")
    ] = None,
    model: Model = None,
    strength: Annotated[float | None, Option(help="adaptive, visibility: as for dehaze.")] = None,
    settings: Annotated[
        list[str] | None, Option("--set", help="Any other option, as denoise=0 or refine.eps=0.01.")
    ] = None,
    size: Annotated[
        str | None, Option(help="For one image of this size, as in 1920x1080. Default: any size and batch.")
    ] = None,
    floats: Annotated[
        bool, Option("--float", help="Float NCHW in [0, 1], in place of uint8 NHWC. Both are RGB.")
    ] = False,
    estimator: Annotated[
        bool, Option("--estimator", help="Only the first half: a thumbnail in, coarse maps out.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write a method as one ONNX file, after checking it against the layer."""
    shape = _parse_size(size) if size else None
    from ..export import export_onnx
    from .terminal import say
    from .work.common import check_outputs, make_layer

    layer = make_layer(method, model, settings or [], strength=strength)
    check_outputs([output], [model] if model else [], overwrite)
    export_onnx(layer, output, size=shape, floats=floats, estimator=estimator)
    say(f"Wrote {output}, which is within one level of the layer in ONNX Runtime")
