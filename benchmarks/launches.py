"""Operator launches and memory traffic of the torch path: what bounds its speed on a GPU."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import peers
from hazetorch.methods import METHODS
from measure import table

HEIGHT, WIDTH = 1080, 1920
aten = torch.ops.aten
_POOLINGS = aten.max_pool2d_with_indices.default, aten.avg_pool2d.default
_POOLING_GRADIENTS = aten.max_pool2d_with_indices_backward.default, aten.avg_pool2d_backward.default


def _stored(values: Tensor) -> int:
    return (
        values.element_size()
        * torch.Size(n for n, s in zip(values.shape, values.stride(), strict=True) if s).numel()
    )


class Traffic(TorchDispatchMode):
    """Counts operators but for views, the bytes of their inputs and outputs, and windows' repeated reads."""

    def __init__(self) -> None:
        super().__init__()
        self.launches = self.bytes = self.rereads = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if not func.is_view and not func.name().startswith(
            ("aten::empty", "aten::new_empty", "aten::_unsafe_view")
        ):
            self.launches += 1
            self.bytes += sum(_stored(x) for x in tree_leaves((args, result)) if isinstance(x, Tensor))
        if func in _POOLINGS:
            self.rereads += _stored(tree_leaves(result)[0]) * args[1][0] * args[1][-1]
        elif func in _POOLING_GRADIENTS:
            self.rereads += _stored(args[0]) * args[2][0] * args[2][-1]
        elif func is aten.convolution.default:
            self.rereads += _stored(result) * args[1][0].numel()
        elif func is aten.convolution_backward.default:
            self.rereads += _stored(args[0]) * args[2][0].numel()
        return result


def count(layer: Callable[[Tensor], Tensor], batch: int, backward: bool) -> tuple[int, int, int]:
    image = torch.empty(batch, 3, HEIGHT, WIDTH, device="meta", requires_grad=backward)
    with Traffic() as traffic:
        result = layer(image)
        if backward:
            result.backward(result)
    pixels = batch * HEIGHT * WIDTH
    return traffic.launches, round(traffic.bytes / pixels), round(traffic.rereads / pixels)


def main() -> None:
    layers = {"max_pool2d + kornia": peers.recipe, "dark_channel, same settings": peers.ours()}
    layers |= {name: kind().to("meta") for name, kind in METHODS.items()}
    for layer in layers.values():
        assert count(layer, 2, True)[0] == count(layer, 16, True)[0], "launches grow with the batch"
    columns = ["Launches", "Bytes/pixel", "Window reads"]
    rows = ([name, *count(layer, 8, False), *count(layer, 8, True)] for name, layer in layers.items())
    table(["float32 1080p", *columns, *(f"{column} with backward" for column in columns)], rows)


if __name__ == "__main__":
    main()
