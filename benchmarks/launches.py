"""Counts of what bounds speed on a GPU: launches, memory traffic, registers and spills. Nothing is timed."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import dry_run
import hazetorch
import peers
from hazetorch.methods import METHODS
from measure import table

HEIGHT = 1080
WIDTH = 1920
aten = torch.ops.aten


def _stored(values: Tensor) -> int:
    return (
        values.element_size()
        * torch.Size(n for n, s in zip(values.shape, values.stride(), strict=True) if s).numel()
    )


class Traffic(TorchDispatchMode):
    """Counts operators but for views, and the bytes of their inputs and outputs."""

    def __init__(self) -> None:
        super().__init__()
        self.launches = self.bytes = 0

    def launch(self, function: Any, programs: int, *args: Any, **options: Any) -> None:
        self.launches += 1
        self.bytes += sum(_stored(x) for x in args if isinstance(x, Tensor))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if not func.is_view and not func.name().startswith(
            ("aten::empty", "aten::new_empty", "aten::_unsafe_view")
        ):
            # Of its source, a selection reads only what it returns.
            self.launch(
                None, 0, *tree_leaves((result if func is aten.index_select.default else args, result))
            )
        return result


def count(layer: Callable[[Tensor], Tensor], batch: int, backward: bool, triton: bool) -> tuple[int, int]:
    image = torch.empty(batch, 3, HEIGHT, WIDTH, device="meta", requires_grad=backward)
    with Traffic() as traffic, dry_run.as_on_cuda(traffic.launch) if triton else nullcontext():
        result = layer(image)
        if backward:
            result.backward(result)
    pixels = batch * HEIGHT * WIDTH
    return traffic.launches, round(traffic.bytes / pixels)


def count_frames(frames: int) -> int:
    """The launches for a batch of video frames, after the first batch."""
    video = hazetorch.VideoDehazer(hazetorch.Adaptive().to("meta"))
    batch = torch.empty(frames, 3, HEIGHT, WIDTH, dtype=torch.uint8, device="meta")
    for _ in range(2):
        with Traffic() as traffic, dry_run.as_on_cuda(traffic.launch):
            video.batch(batch)
    return traffic.launches


def resources() -> list[list[object]]:
    """Every kernel that the methods launch at 1080p, at its costliest over types, masks and directions."""
    worst: dict[str, list[tuple[int, int]]] = {}

    def launch(function: Any, programs: int, *args: Any, **options: Any) -> None:
        name = f"{function.fn.__module__.rpartition('.')[2]}.{function.fn.__name__}"
        built = [dry_run.build(function, args, options, capability) for capability in (80, 90)]
        worst[name] = [
            tuple(map(max, pair, old)) for pair, old in zip(built, worst.get(name, built), strict=True)
        ]

    matting = hazetorch.DarkChannel(refine=hazetorch.SoftMatting(early_exit=False, max_iterations=1))
    with dry_run.as_on_cuda(launch):
        for layer in (hazetorch.DarkChannel(), hazetorch.Adaptive(), hazetorch.Visibility(), matting):
            image = torch.empty(2, 3, HEIGHT, WIDTH, device="meta", requires_grad=True)
            layer.to("meta")(image.byte())
            for mask in (None, image[:, :1] > 0):
                layer(image, mask=mask).sum().backward()
    return [
        [name, *(f"{registers} / {spilled}" for registers, spilled in cards)]
        for name, cards in sorted(worst.items())
    ]


def main() -> None:
    layers = {name: kind().to("meta") for name, kind in METHODS.items()}
    runs = [("max_pool2d + kornia", peers.recipe, False)]
    runs += [
        (f"{name}, {path}", layer, path == "Triton")
        for name, layer in layers.items()
        for path in ("torch", "Triton")
    ]
    for _, layer, triton in runs:
        assert count(layer, 2, True, triton)[0] == count(layer, 16, True, triton)[0], (
            "launches grow with the batch"
        )
    columns = ["Launches", "Bytes/pixel"]
    rows = (
        [name, *count(layer, 8, False, triton), *count(layer, 8, True, triton)]
        for name, layer, triton in runs
    )
    table(["float32 1080p", *columns, *(f"{column} with backward" for column in columns)], rows)
    table(["Video frames in a batch", "Launches with Triton"], ([n, count_frames(n)] for n in (1, 8)))
    table(["Kernel", "sm_80 registers / bytes spilled", "sm_90"], resources())


if __name__ == "__main__":
    main()
