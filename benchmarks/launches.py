"""Counts of what bounds speed on a GPU: launches, bytes, instructions, binaries and registers. No timing."""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

import counts
import hazetorch
import instructions
from counts import PIXELS, Cost
from dry_run import Launch, record
from hazetorch import functional as HF
from hazetorch.methods import METHODS
from measure import table

CARD = "H100 SXM"
BYTES_PER_SECOND = 3.35e12
INSTRUCTIONS_PER_SECOND = 132 * 128 * 1.98e9  # multiprocessors, lanes each, and the boost clock
Row = list[object]


def full_cost(launches: list[Launch]) -> Cost:
    """Each launch takes at least as long as its bytes, or its instructions, at the card's peak rate."""
    executed = instructions.count(launches)
    seconds = (
        max(launch.bytes / BYTES_PER_SECOND, count / INSTRUCTIONS_PER_SECOND)
        for launch, count in zip(launches, executed, strict=True)
    )
    return Cost(len(launches), counts.bytes_per_pixel(launches), sum(executed) / PIXELS, sum(seconds))


def cells(cost: Cost) -> Row:
    return [
        f"{cost.launches:g}",
        f"{cost.bytes:,.0f}",
        f"{cost.instructions:,.0f}",
        f"{cost.least_seconds * 1e6:,.0f}",
    ]


def work() -> Iterator[Row]:
    for name, kind in METHODS.items():
        layer = kind().to("meta")
        images: dict[str, Any] = {"uint8": counts.image(torch.uint8)}
        if kind in (hazetorch.Adaptive, hazetorch.DarkChannel):
            images["uint8, interleaved"] = counts.image(torch.uint8, interleaved=True)
        if kind is hazetorch.Adaptive:
            images["YCbCr 4:2:0"] = counts.planes(counts.image())
        images["float16"] = counts.image(torch.float16)
        images["float32"] = counts.image()
        images["float32, with backward"] = counts.image().requires_grad_()
        for label, image in images.items():
            yield [f"`{name}`, {label}", *cells(full_cost(counts.of_layer(layer, image)))]
    default = counts.of_layer(hazetorch.Adaptive().to("meta"), counts.image(torch.uint8))
    restoring = [launch for launch in default if launch.name == "restoration._restore"]
    yield ["Restoring alone, of `adaptive` in uint8", *cells(full_cost(restoring))]
    setup, iteration = counts.of_matting(counts.image(), full_cost)
    yield ["`dark_channel` with soft matting, but for its iterations", *cells(setup)]
    yield ["An iteration of soft matting", *cells(iteration)]
    yield ["A batch of `ColorAttenuation.fit`", *cells(full_cost(counts.of_fit()))]


def windows() -> Iterator[Row]:
    for size in (1, 5, 7, 15, 41, 65, 67, 151, 513, 1025, 2049):
        images = counts.image(torch.uint8), counts.image()
        costs = [full_cost(record(partial(HF.dark_channel, image, size))) for image in images]
        yield [size, costs[0].launches, *(f"{cost.instructions:.0f}" for cost in costs)]


def without_kernels() -> Iterator[Row]:
    from recipe import recipe

    layers = {f"`{name}`": kind().to("meta") for name, kind in METHODS.items()}
    for name, layer in (layers | {"`max_pool2d` and kornia": recipe}).items():
        images = counts.image(), counts.image().requires_grad_()
        costs = [counts.cost(counts.of_layer(layer, image, kernels=False)) for image in images]
        yield [name, *(f"{value:,.0f}" for cost in costs for value in (cost.launches, cost.bytes))]


def binaries() -> Iterator[Row]:
    for name, kind in METHODS.items():
        yield [f"`{name}`", counts.binaries(kind().to("meta"))]


def frames() -> Iterator[Row]:
    for count in (1, 8):
        yield [count, len(counts.of_frames(count))]


def registers() -> Iterator[Row]:
    """Each kernel at its costliest over types, masks and directions."""
    found = counts.all_binaries(counts.image(count=2))
    for name in sorted({binary.name for binary in found}):
        cards = ([x.resources(card) for x in found if x.name == name] for card in (80, 90))
        yield [name, *("{} / {}".format(*map(max, zip(*uses, strict=True))) for uses in cards)]


TABLES = {
    work: ["At 1080p", "Launches", "Bytes/pixel", "Instructions/pixel", f"Lower bound on an {CARD}, µs"],
    windows: ["Patch of a window minimum", "Launches", "Instructions/pixel, uint8", "float32"],
    without_kernels: [
        "Without kernels, float32",
        "Launches",
        "Bytes/pixel",
        "Launches with backward",
        "Bytes/pixel",
    ],
    binaries: ["uint8 images of 128 sizes", "Binaries compiled"],
    frames: ["Video frames in a batch", "Launches"],
    registers: ["Kernel", "sm_80 registers / bytes spilled", "sm_90"],
}


def main() -> None:
    names = [rows.__name__ for rows in TABLES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=names, default=names)
    chosen = parser.parse_args().parts
    for rows, header in TABLES.items():
        if rows.__name__ in chosen:
            table(header, rows())


if __name__ == "__main__":
    main()
