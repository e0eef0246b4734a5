"""`ColorAttenuation.fit` beside `numpy.linalg.lstsq` on pixels that are stacked for it beforehand."""

import numpy as np
import torch

import hazetorch
from measure import describe, peak_bytes, photograph, seconds, table, tensor
from reference import attenuation_rows


def compare(megapixels: int) -> list[object]:
    pixels = photograph(1000, 1000)
    rows = attenuation_rows(pixels / 255).reshape(-1, 3)
    depth = rows @ (0.2, 1, -0.8) + np.random.default_rng(0).normal(0, 0.1, len(rows))
    batch = tensor(pixels) / 255, torch.from_numpy(depth).float().view(1, 1, 1000, 1000)
    batches = [tuple(x.clone() for x in batch) for _ in range(megapixels)]  # copies, so the cache cannot help
    stacked = np.tile(rows, (megapixels, 1)), np.tile(depth, megapixels)
    calls = {
        "fit": lambda: hazetorch.ColorAttenuation().fit(batches),
        "lstsq": lambda: np.linalg.lstsq(*stacked),
    }
    ours, peer = seconds(calls).values()
    gap = np.abs(calls["fit"]().theta - calls["lstsq"]()[0]).max()
    memory = (f"{peak_bytes(call) / 1e6:.0f}" for call in calls.values())
    return [megapixels, f"{ours:.3f}", f"{peer:.2f}", f"{peer / ours:.0f}", *memory, f"{gap:.0e}"]


if __name__ == "__main__":
    describe()
    table(
        ["MP", "fit s", "lstsq s", "× lstsq", "fit MB", "lstsq MB", "Largest gap in θ"],
        map(compare, (10, 100)),
    )
