"""torch's pooling, which must not meet `channels_last` tensors on a GPU.

There its backward pass is wrong with padding on CUDA (pytorch issue 188344), and aborts on MPS (175190).
"""

from typing import Any

import torch.nn.functional as F
from torch import Tensor


def _with_planar_strides(values: Tensor) -> Tensor:
    """`contiguous` would keep the strides of one channel, by which torch still selects `channels_last`."""
    return values if values.is_cpu else values.contiguous().flatten().view(values.shape)


def avg_pool2d(values: Tensor, *args: Any, **options: Any) -> Tensor:
    return F.avg_pool2d(_with_planar_strides(values), *args, **options)  # noqa: TID251


def max_pool2d(values: Tensor, *args: Any, **options: Any) -> Tensor:
    return F.max_pool2d(_with_planar_strides(values), *args, **options)  # noqa: TID251
