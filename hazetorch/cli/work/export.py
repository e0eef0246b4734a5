"""The work of `hazetorch export`."""

import re

from ...export import export_onnx
from ..export import Export
from ..terminal import say
from .common import check_outputs, make_layer


def _parse_size(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"([0-9]+)[x×]([0-9]+)", text.strip().lower())
    if not found:
        raise ValueError(f"--size takes WIDTHxHEIGHT, as in 1920x1080, not {text!r}")
    return int(found[2]), int(found[1])


def run(flags: Export) -> None:
    size = _parse_size(flags.size) if flags.size else None
    layer = make_layer(flags.method, flags.model, flags.settings, strength=flags.strength)
    check_outputs([flags.output], flags.model or [], flags.overwrite)
    export_onnx(layer, flags.output, size=size, floats=flags.floats, estimator=flags.estimator)
    say(f"Wrote {flags.output}, which is within one level of the layer in ONNX Runtime")
