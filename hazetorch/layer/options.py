"""Numeric options that can become parameters and never leave their range."""

import inspect
import math
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..contract.broadcast import Scalar
from ..contract.precision import as_float

_MARGIN = 1e-3  # a sigmoid cannot start on its bound, and has almost no gradient near it
_LOG_LIMIT = 20.0


class Option:
    """A class attribute that reads as a float, or on a learnable layer as a tensor within the range.

    The parameter behind it, `raw_<name>`, is unconstrained: a logit if the range has a top, else a logarithm.
    """

    def __init__(self, *, high: float = math.inf, zero: bool = False) -> None:
        self.high = high
        self.zero = zero

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name
        self.raw = f"raw_{name}"

    def __get__(self, layer: Any, owner: type | None = None) -> Scalar:
        if layer is None:
            return self  # type: ignore[return-value]
        raw = getattr(layer, self.raw)
        return self._constrained(raw) if isinstance(raw, Tensor) else raw

    def _constrained(self, raw: Tensor) -> Tensor:
        raw = as_float(raw).clamp(-_LOG_LIMIT, _LOG_LIMIT)
        return raw.exp() if self.high == math.inf else raw.sigmoid() * self.high

    def __set__(self, layer: Any, value: float) -> None:
        valid = isinstance(value, Real) and math.isfinite(value) and value <= self.high
        if not valid or value < 0 or (value == 0 and not self.zero):
            low = "[0" if self.zero else "(0"
            high = "∞)" if self.high == math.inf else f"{self.high:g}]"
            raise ValueError(f"{self.name} must be a number in {low}, {high}, not {value!r}")
        layer._given[self.name] = float(value)
        raw = getattr(layer, self.raw, None)
        if isinstance(raw, Tensor):
            raw.data.fill_(self._unconstrained(value))
        else:
            setattr(layer, self.raw, float(value))

    def _unconstrained(self, value: float) -> float:
        if self.high == math.inf:
            return math.log(value or _MARGIN)
        share = min((value or _MARGIN) / self.high, 1 - _MARGIN)
        return math.log(share / (1 - share))

    def learn(self, layer: nn.Module) -> None:
        value = getattr(layer, self.raw)
        if not isinstance(value, Tensor):
            setattr(layer, self.raw, nn.Parameter(torch.tensor(self._unconstrained(value))))

    def load(self, layer: "Tunable", state: dict[str, Any], prefix: str, version: int) -> None:
        """Take this option from `state`, whether it was stored as a parameter or as a number."""
        name = prefix + self.name
        raw = prefix + self.raw
        own = getattr(layer, self.raw)
        if isinstance(own, Tensor):
            if name in state:
                state[raw] = torch.tensor(self._unconstrained(float(state.pop(name))), device="cpu")
            elif raw not in state and version < 2:  # version 1 stored only learnable options
                state[raw] = torch.tensor(self._unconstrained(layer._given[self.name]), device="cpu")
        elif name in state or raw in state:
            stored = state.pop(name) if name in state else self._constrained(state.pop(raw).detach())
            if not stored.is_meta and np.float32(own) != (value := np.float32(stored.item())):
                self.__set__(layer, float(str(value)))  # the shortest decimal, which is what was typed

    def freeze(self, layer: nn.Module) -> None:
        value = self.__get__(layer)
        if isinstance(value, Tensor):
            value = value.item()  # `item` avoids float64, which MPS lacks
        delattr(layer, self.raw)
        self.__set__(layer, value)


class Tunable(nn.Module):
    """A module whose constructor arguments can be read back as attributes of the same names."""

    _version = 2  # of the state_dict, which records it
    learnable = False

    def __init__(self) -> None:
        super().__init__()
        self._given: dict[str, float] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_given" not in state:  # pickled by 0.1.0
            values = self.options()
            self._given = {option.name: values[option.name] for option in self._own_options()}

    def reset_parameters(self) -> None:
        """Reset this module's own options to the values that it was given, as FSDP expects.

        Returns:
            None.

        Example:
            >>> hazetorch.DarkChannel(learnable=True).reset_parameters()
        """
        for name, value in self._given.items():
            setattr(self, name, value)

    def _own_options(self) -> list[Option]:
        return [option for _, option in inspect.getmembers(type(self)) if isinstance(option, Option)]

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        for option in self._own_options():
            if not isinstance(value := getattr(self, option.raw), Tensor):
                state[prefix + option.name] = torch.tensor(value, dtype=torch.float32, device="cpu")

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        for option in self._own_options():
            option.load(self, state, prefix, metadata.get("version", 1))
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def options(self) -> dict[str, Any]:
        """The constructor arguments that describe this module in its present state.

        Returns:
            A dict, with learned options as plain numbers. An argument that the module does not keep as an
            attribute is left out.

        Example:
            >>> hazetorch.DarkChannel(omega=0.9).options()["omega"]
            0.9
        """
        names = inspect.signature(type(self)).parameters
        values = {name: getattr(self, name) for name in names if hasattr(self, name)}
        return {name: v.item() if isinstance(v, Tensor) and v.ndim == 0 else v for name, v in values.items()}

    def extra_repr(self) -> str:
        if any(parameter.is_meta for parameter in self.parameters()):
            return ""
        shown = {name: v for name, v in self.options().items() if not isinstance(v, nn.Module | Tensor)}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())


def _all_options(layer: nn.Module) -> list[tuple[Tunable, Option]]:
    modules = [module for module in layer.modules() if isinstance(module, Tunable)]
    return [(module, option) for module in modules for option in module._own_options()]


def make_learnable(layer: nn.Module) -> None:
    """Turn the options of a layer and of its refiner into parameters."""
    for module, option in _all_options(layer):
        module.learnable = True
        option.learn(module)


def freeze(layer: nn.Module) -> None:
    """Turn learned options back into plain numbers, and stop all gradients."""
    for module, option in _all_options(layer):
        module.learnable = False
        option.freeze(module)
    layer.requires_grad_(False)
