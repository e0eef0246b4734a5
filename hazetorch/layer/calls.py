"""Calling a layer as its user would, with its hooks, and also getting the estimate that it made."""

import inspect
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

from ..contract.masks import Mask
from .base import Dehazer, Masked
from .coarse import is_plain
from .context import Context
from .haze import Haze

Called = tuple[Any, Haze | None]  # the result, and the estimate unless the layer made none for this image


def _forward_takes_mask(layer: Dehazer) -> bool:
    parameters = inspect.signature(layer.forward).parameters.values()
    return any(x.name == "mask" or x.kind is x.VAR_KEYWORD for x in parameters)


def call_layer(layer: Dehazer, image: Any, mask: Mask, context: Context) -> Called:
    # A compiled graph could not read the context.
    call = layer if layer._compiled_call_impl is None else layer._call_impl
    if mask is not None and not _forward_takes_mask(layer):
        warnings.warn(f"{type(layer).__name__}.forward takes no mask, so it is skipped", stacklevel=2)
        call = partial(Dehazer.forward, layer)
    estimates: list[Any] = []
    masked = {} if mask is None else {"mask": mask}
    result = replace(context, layer=layer, estimates=estimates).run(call, image, **masked)
    return result, next((haze for shape, haze in estimates if shape == image.shape), None)


def call_on_batches(layer: Dehazer, batches: list[Masked], context: Context) -> list[Called]:
    """A coarse method runs its network once for all."""
    if len(batches) == 1 or not is_plain(layer):
        return [call_layer(layer, *batch, context) for batch in batches]
    estimates: list[Any] = []
    results = replace(context, layer=layer, estimates=estimates).run(layer, *zip(*batches, strict=True))
    return [(result, haze) for result, (_, haze) in zip(results, estimates, strict=True)]
