"""The methods at their defaults beside what OpenCV offers, and the cost of subsampling the guided filter."""

from collections.abc import Iterator
from functools import partial

import cv2
import numpy as np
import torch

import hazetorch
import peers
from hazetorch.functional.guided import CELLS_PER_RADIUS
from hazetorch.methods import METHODS
from measure import Call, describe, keep_freed_memory, photograph, seconds, table, tensor

FULL_HD = 1920, 1080
CLAHE = cv2.createCLAHE(4, (4, 4))


def clahe(images: list[np.ndarray]) -> list[np.ndarray]:
    """On L*, as in `detection.py`."""
    results = []
    for image in images:
        lab = cv2.cvtColor(image, cv2.COLOR_RGB2LAB)
        cv2.insertChannel(CLAHE.apply(cv2.extractChannel(lab, 0)), lab, 0)
        results.append(cv2.cvtColor(lab, cv2.COLOR_LAB2RGB))
    return results


def row(work: str, ours: Call, peer_name: str, peer: Call) -> list[str]:
    times = seconds({"ours": ours, "peer": peer}, rounds=6)
    ratio = times["peer"] / times["ours"]
    return [work, f"{times['ours'] * 1e3:.1f}", peer_name, f"{times['peer'] * 1e3:.1f}", f"{ratio:.2f}"]


def beside_clahe(name: str, size: tuple[int, int], count: int = 1) -> list[str]:
    pixels = photograph(*size)
    ours = partial(METHODS[name](), tensor(pixels).repeat(count, 1, 1, 1))
    return row(f"`{name}`, {count} of {size[0]}×{size[1]}", ours, "CLAHE", partial(clahe, [pixels] * count))


def beside_opencv(name: str, size: tuple[int, int]) -> list[str]:
    pixels = photograph(*size)
    ours = partial(METHODS[name](), tensor(pixels))
    peer = partial(peers.opencv, pixels, **peers.default_sizes(pixels))
    return row(f"`{name}`, {size[0]}×{size[1]}", ours, "The OpenCV dark channel", peer)


def defaults() -> Iterator[list[str]]:
    array = photograph(*FULL_HD)
    yield row(
        "`dehaze(array)`, 1920×1080", partial(hazetorch.dehaze, array), "CLAHE", partial(clahe, [array])
    )
    yield beside_clahe("adaptive", (224, 224))
    yield beside_clahe("visibility", (640, 480))
    yield beside_clahe("visibility", (224, 224), 32)
    yield beside_opencv("adaptive", (416, 416))
    yield beside_opencv("dark_channel", FULL_HD)
    yield beside_opencv("dark_channel", (600, 400))
    yield beside_opencv("brightness_map", FULL_HD)


def subsampling() -> Iterator[list[object]]:
    """The whole dark channel method. Each library's error is against its own exact filter."""
    pixels = photograph(*FULL_HD)
    image = tensor(pixels)
    sizes = peers.default_sizes(pixels)

    def calls(factor: int) -> dict[str, Call]:
        layer = hazetorch.DarkChannel(refine=hazetorch.GuidedFilter(subsample=factor))
        return {
            "ours": partial(layer, image),
            "peer": partial(peers.opencv, pixels, **sizes, subsample=factor),
        }

    exact = {name: np.asarray(call(), int) for name, call in calls(1).items()}
    for factor in (1, 2, 4, 8, sizes["radius"] // CELLS_PER_RADIUS):
        times = seconds(calls(factor))
        cells: list[object] = [factor]
        for name, call in calls(factor).items():
            cells += [f"{times[name] * 1e3:.1f}", np.abs(np.asarray(call()) - exact[name]).max()]
        yield cells


def main() -> None:
    cv2.setNumThreads(torch.get_num_threads())
    keep_freed_memory()
    describe()
    table(["Work", "ms", "Peer", "Peer ms", "× peer"], defaults())
    table(["Subsampling", "ms", "Largest error, levels", "OpenCV ms", "Its largest error"], subsampling())


if __name__ == "__main__":
    main()
