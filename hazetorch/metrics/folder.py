"""Scoring methods on folders of images."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..io.folders import find
from ..io.pairing import pair_paths, sort_out
from ..io.tensors import read_image, read_pair
from .blind import contrast, entropy, visibility
from .haziness import haze
from .reference import ciede2000, psnr, ssim

METRICS = ("psnr", "ssim", "ciede2000", "contrast", "entropy", "e", "r", "sigma", "haze")
Row = dict[str, Any]


def match(hazy: Path, clear: Path | None) -> tuple[dict[Path, Path | None], list[str]]:
    """Each hazy file with its clear file or None, and a line for each file without a partner.

    With no `clear`, the truth is sought within `hazy`, by the names of files and folders.
    """
    if clear is None:
        files, (pairs, unmatched) = sort_out(hazy, hazy, "clear")
        if not pairs:
            return dict.fromkeys(find(hazy)), []
    else:
        pairs, unmatched = pair_paths(hazy, clear)
        files = [hazy] if hazy.is_file() else sort_out(hazy, clear, "clear")[0]
    return {**dict.fromkeys(files), **dict(pairs)}, unmatched


def _scores(result: Tensor, hazy: Tensor, clear: Tensor | None) -> dict[str, Tensor]:
    if clear is None:
        return {
            "contrast": contrast(result),
            "entropy": entropy(result),
            **visibility(result, hazy)._asdict(),
        }
    return {"psnr": psnr(result, clear), "ssim": ssim(result, clear), "ciede2000": ciede2000(result, clear)}


@torch.no_grad()
def score(
    path: Path,
    truth: Path | None,
    methods: Mapping[str, Callable[[Tensor], Tensor]],
    max_side: int | None,
    device: torch.device,
) -> list[Row]:
    """A row per method: full-reference scores if there is a `truth`, else blind ones; and the file's haze."""
    hazy, clear = read_pair(path, truth, max_side) if truth else (read_image(path, max_side), None)
    own = {"haze": haze(hazy)}
    rows = []
    for name, method in methods.items():
        scores = _scores(method(hazy.to(device)).cpu(), hazy, clear) | own
        rows.append({"file": str(path), "method": name} | {key: float(x) for key, x in scores.items()})
    return rows


def means(rows: list[Row]) -> list[Row]:
    """A row per method with the mean of each metric over the files that have it."""
    result = []
    for method in dict.fromkeys(row["method"] for row in rows):
        columns = {
            key: [row[key] for row in rows if row["method"] == method and key in row] for key in METRICS
        }
        result.append({"method": method, **{key: sum(v) / len(v) for key, v in columns.items() if v}})
    return result
