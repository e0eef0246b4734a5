"""How well `metrics.haze` tells fog from clear air, and whether it rises with the density."""

import argparse
from pathlib import Path

import numpy as np
import torch

from hazetorch.datasets.tensors import DEFAULT_READER
from hazetorch.formats.folders import find
from hazetorch.metrics import haze
from hazetorch.training import synthesize
from measure import table

BETAS = (0, 0.4, 0.8, 1.5, 2.5, 4)


def spread(values: np.ndarray) -> list[str]:
    return [f"{value:.2f}" for value in np.percentile(values, (10, 50, 90))]


def under_haze(image: torch.Tensor, beta: float, seed: int) -> float:
    return float(haze(synthesize(image, beta=beta, generator=torch.Generator().manual_seed(seed)).hazy))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds clear_boxes and fog_boxes")
    data = parser.parse_args().data
    photographs = [DEFAULT_READER.filled(path, 640) for path in find(data / "clear_boxes")]
    fog = np.array([float(haze(DEFAULT_READER.filled(path))) for path in find(data / "fog_boxes")])
    series = np.array([[under_haze(image, beta, i) for beta in BETAS] for i, image in enumerate(photographs)])

    rows = [
        [f"Clear, under β = {beta}", *spread(column)] for beta, column in zip(BETAS, series.T, strict=True)
    ]
    table(["Images", "Tenth percentile", "Median", "Ninetieth"], [*rows, ["Real fog", *spread(fog)]])
    clear = series[:, 0]
    print(f"Fog is above clear in {(fog[:, None] > clear).mean():.1%} of all pairs.")
    print(
        f"Above 0.3: {(fog > 0.3).sum()} of {len(fog)} in fog, {(clear > 0.3).sum()} of {len(clear)} clear."
    )
    print(f"It rises at every step for {(np.diff(series) > 0).all(1).sum()} of {len(series)} photographs.")


if __name__ == "__main__":
    main()
