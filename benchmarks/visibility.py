"""The errors of `estimate_attenuation`, and the gain of restoring from depth, under synthetic fog.

`python benchmarks/visibility.py DIR` takes `DIR/rgb` and `DIR/depth`: road scenes with KITTI's depth files.
The fog lies on a depth that is filled by SciPy, and the estimate gets only the sparse samples. Gains are over
`adaptive`.
"""

import argparse
import io
import math
import warnings
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from scipy import ndimage

import hazetorch
from hazetorch import functional as HF
from hazetorch import metrics

VISIBILITIES = (50, 100, 200, 400)
DRAWS = 12  # of each scene and visibility
SKY = 1000  # metres


def dense(clear: np.ndarray, sparse: np.ndarray) -> np.ndarray:
    """The nearest sample, except in the sky: bright regions without samples that touch the top."""
    nearest = ndimage.distance_transform_edt(sparse == 0, return_distances=False, return_indices=True)
    regions, _ = ndimage.label((clear[..., 2] > 0.8) & ~ndimage.binary_dilation(sparse > 0, iterations=3))
    is_sky = np.isin(regions, regions[0][regions[0] > 0])
    return np.where(is_sky, SKY, sparse[tuple(nearest)])


def photographed(hazy: np.ndarray, random: np.random.Generator) -> torch.Tensor:
    """With noise of up to 2 levels, as a JPEG."""
    noisy = hazy * 255 + random.normal(0, random.uniform(0, 2), hazy.shape)
    Image.fromarray(noisy.round().clip(0, 255).astype(np.uint8)).save(
        file := io.BytesIO(), "JPEG", quality=92
    )
    return torch.from_numpy(np.array(Image.open(file))).permute(2, 0, 1)


def trial(
    clear: np.ndarray, sparse: np.ndarray, filled: np.ndarray, visibility: float, seed: int
) -> list[float]:
    random = np.random.default_rng(seed)
    width = round(clear.shape[1] * random.uniform(0.55, 1))
    left = random.integers(clear.shape[1] - width + 1)
    clear, sparse, filled = (x[:, left : left + width] for x in (clear, sparse, filled))
    airlight = random.uniform(0.6, 1) * random.uniform(0.93, 1, 3)
    t = np.exp(-math.log(20) / visibility * filled)[..., None]
    hazy = photographed(clear * t + airlight * (1 - t), random)
    depth = torch.from_numpy(sparse.astype(np.float32))[None]
    truth = torch.from_numpy(clear.astype(np.float32)).permute(2, 0, 1)
    air = HF.estimate_attenuation(hazy, depth)
    results = [hazetorch.dehaze(hazy, depth=values) for values in (None, depth, filled)]
    error = abs(float(air.visibility) / visibility - 1)
    gains = []
    for mask in (torch.from_numpy(t > 0.05).permute(2, 0, 1), None):
        default, *others = (float(metrics.psnr(x / 255, truth, mask=mask)) for x in results)
        gains += [score - default for score in others]
    return [100 * error, float(air.determined), *gains]


def interval(values: np.ndarray, statistic: np.ufunc) -> str:
    """With 95% of the resampled draws."""
    samples = np.random.default_rng(0).choice(values, (1000, len(values)))
    low, high = np.percentile(statistic(samples, axis=1), [2.5, 97.5])
    return f"{statistic(values):.1f} ({low:.1f} to {high:.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.filterwarnings("ignore", "most of the depth map")
    rows: dict[object, list[list[float]]] = {visibility: [] for visibility in VISIBILITIES}
    for path in sorted((folder / "rgb").iterdir()):
        clear = np.array(Image.open(path).convert("RGB")) / 255
        sparse = np.array(Image.open(folder / "depth" / f"{path.stem}.png")) / 256
        filled = dense(clear, sparse)
        for visibility in VISIBILITIES:
            rows[visibility] += [
                trial(clear, sparse, filled, visibility, visibility + i) for i in range(DRAWS)
            ]
    rows["All"] = [row for own in rows.values() for row in own]
    gains = "Within the visibility, dB: LiDAR | Dense depth | Whole image: LiDAR | Dense depth"
    print(f"| Visibility, m | Error, %: median | Worst | Determined | {gains} |")
    print("|---" * 8 + "|")
    for name, own in rows.items():
        error, determined, *from_depth = np.array(own).T
        print(
            f"| {name} | {interval(error, np.median)} | {error.max():.0f} | {determined.mean():.0%} | "
            f"{' | '.join(interval(gain, np.mean) for gain in from_depth)} |"
        )


if __name__ == "__main__":
    main()
