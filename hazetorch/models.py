"""Model files: safetensors, with the method and its options as JSON in the header."""

import hashlib
import inspect
import json
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from .formats.atomic import write_bytes
from .layer.base import Dehazer
from .layer.normalized import Normalized
from .layer.refiners import REFINERS
from .methods import METHODS, REGISTERED

FORMAT = 2
_ARGUMENT = "argument:"  # prefix of the tensors that are constructor arguments, and not state
# What a file means that was written before these options existed.
_ADDED_OPTIONS = {"brightness_map": {"subsample": 1}, "white_balance": {"subsample": 1}}


def _kinds() -> dict[str, type[nn.Module]]:
    return {"hazetorch.Normalized": Normalized, **METHODS, **REFINERS, **REGISTERED}


def _describe(value: Any, tensors: dict[str, Tensor]) -> dict[str, Any]:
    """A module as JSON. A tensor is added to `tensors`, and described by its key there."""
    if isinstance(value, Tensor):
        key = f"{_ARGUMENT}{len(tensors)}"
        tensors[key] = value.detach().cpu().contiguous().clone()
        return {"hazetorch_tensor": key}
    kind = type(value)
    name = next((name for name, known in _kinds().items() if known is kind), None)
    if name is None:
        remedy = "register it with hazetorch.register_method, or " if isinstance(value, Dehazer) else ""
        raise TypeError(f"a model file cannot describe {kind.__name__}; {remedy}save a state_dict instead")
    if kind is Normalized:
        options = {argument: getattr(value, argument) for argument in inspect.signature(kind).parameters}
    else:
        options = value.options()
    for argument in inspect.signature(kind).parameters.values():
        if argument.name not in options and argument.kind not in (
            argument.VAR_POSITIONAL,
            argument.VAR_KEYWORD,
        ):
            raise TypeError(f"to be saved, {kind.__name__} must keep its argument as self.{argument.name}")
    return {"kind": name, "options": options}


def _rebuild(fields: dict[str, Any], tensors: dict[str, Tensor]) -> Any:
    if fields.keys() == {"hazetorch_tensor"}:
        return tensors.pop(fields["hazetorch_tensor"])
    if fields.keys() != {"kind", "options"}:
        return fields
    if fields["kind"] not in _kinds():
        raise ValueError(f"no method {fields['kind']!r} is registered")
    return _kinds()[fields["kind"]](**_ADDED_OPTIONS.get(fields["kind"], {}) | fields["options"])


def _storable(value: Tensor) -> Tensor:
    return (value.cpu().float() if value.is_floating_point() else value.cpu()).contiguous().clone()


def _checksum(description: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def save(layer: Dehazer | Normalized, path: str | PathLike[str]) -> None:
    """Write a method, its options and its parameters to a safetensors file.

    Args:
        layer: A built-in method, an instance of a class that `register_method` knows, or one of those in
            `Normalized`.
        path: The file to write. It is replaced atomically.

    Example:
        >>> hazetorch.save(hazetorch.DarkChannel(omega=0.9), "mine.safetensors")
    """
    tensors: dict[str, Tensor] = {}
    description = json.dumps(_describe(layer, tensors), default=partial(_describe, tensors=tensors))
    tensors |= {name: _storable(value) for name, value in layer.state_dict().items()}
    metadata = {
        "hazetorch_format": str(FORMAT),
        "layer": description,
        "sha256": _checksum(description, tensors),
    }
    write_bytes(Path(path), safetensors.torch.save(tensors, metadata))


def load(path: str | PathLike[str]) -> Any:
    """Read a model file written by `save` or `hazetorch fit`, of any release. Nothing is unpickled.

    Args:
        path: The model file.

    Returns:
        The layer that was saved, on the CPU and in evaluation mode.

    Example:
        >>> hazetorch.save(hazetorch.DarkChannel(omega=0.9), "mine.safetensors")
        >>> hazetorch.load("mine.safetensors").omega
        0.9
    """
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no model file at {path}")
    damaged = f"{path} is damaged, or is not a hazetorch model file"
    try:
        with safetensors.safe_open(Path(path), "pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        version = int(metadata["hazetorch_format"])
        intact = version > FORMAT or metadata["sha256"] == _checksum(metadata["layer"], tensors)
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(damaged) from error
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, from a newer hazetorch (this one reads {FORMAT}); upgrade"
        )
    if not intact:
        raise ValueError(f"{damaged}: its checksum does not match")
    try:
        with torch.device("cpu"):
            layer = json.loads(metadata["layer"], object_hook=partial(_rebuild, tensors=tensors))
        layer.load_state_dict(tensors)
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} describes a model that this hazetorch lacks ({error}); "
            "upgrade, or import the module that registers it"
        ) from error
    return layer.eval()
