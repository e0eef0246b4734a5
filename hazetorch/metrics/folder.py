"""Scoring methods on folders of images."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..contract.masks import Mask
from ..datasets.pairing import find_pairs, pair_paths
from ..datasets.tensors import Reader
from ..formats.folders import find
from ..layer.base import Dehazer
from .blind import contrast, entropy, visibility
from .haziness import haze
from .reference import ciede2000, psnr, ssim

METRICS = ("psnr", "ssim", "ciede2000", "contrast", "entropy", "e", "r", "sigma", "haze")
Row = dict[str, Any]


def match(hazy: Path, clear: Path | None) -> tuple[dict[Path, Path | None], list[str]]:
    """Each hazy file with its ground truth or None, and a message for each file without a partner.

    Without `clear`, the ground truth is looked for inside `hazy`, by the names of files and folders.
    """
    if clear is None:
        files, (pairs, unmatched) = find_pairs(hazy, hazy, "clear")
        if not pairs:
            return dict.fromkeys(find(hazy)), []
    else:
        pairs, unmatched = pair_paths(hazy, clear)
        files = [hazy] if hazy.is_file() else find_pairs(hazy, clear, "clear")[0]
    return {**dict.fromkeys(files), **dict(pairs)}, unmatched


def _scores(result: Tensor, hazy: Tensor, clear: Tensor | None, mask: Mask) -> dict[str, Tensor]:
    if clear is None:
        own = {metric.__name__: metric(result, mask=mask) for metric in (contrast, entropy)}
        return own | visibility(result, hazy, mask=mask)._asdict()
    return {metric.__name__: metric(result, clear, mask=mask) for metric in (psnr, ssim, ciede2000)}


@torch.no_grad()
def score(
    path: Path,
    truth: Path | None,
    layers: Mapping[str, Dehazer | None],
    reader: Reader,
    max_side: int | None,
    device: torch.device,
) -> list[Row]:
    """A row per layer: full-reference scores if there is a ground `truth`, else no-reference ones.

    A layer of None scores the file as it is.
    """
    clear = None
    if truth:
        hazy, clear, mask = reader.pair(path, truth, max_side)
    else:
        hazy, mask = reader.image(path, max_side)
    of_input = {"haze": haze(hazy, mask=mask)}
    rows = []
    for name, layer in layers.items():
        result = (
            hazy if layer is None else layer(hazy.to(device), mask=mask if mask is None else mask.to(device))
        )
        scores = _scores(result.cpu(), hazy, clear, mask) | of_input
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
