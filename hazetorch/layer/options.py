"""Numeric options that can become parameters and never leave their range."""

import math
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..contract.broadcast import Scalar
from ..contract.modules import add_parameter, real_device
from ..contract.precision import as_float
from ..kernels.tracing import can_read, is_plain
from .context import current

if TYPE_CHECKING:
    from .tunable import Tunable

_MARGIN = 1e-3  # a sigmoid cannot start on its bound, and has almost no gradient near it
_LOG_LIMIT = 20.0
_ON_BOUND = 1000.0  # the raw value of a frozen option on a bound; an infinite one would spoil weight averages


class _Stored(NamedTuple):
    """The buffer that a frozen option was last written to."""

    buffer: Tensor
    version: int
    raw: float


class Option:
    """A bounded numeric option of a method. Declare it on the class, and assign its value in `__init__`.

    It reads as a float. On a learnable layer it reads as a tensor within the range, and in a call that is
    given one value per image, as `(..., 1, 1, 1)`. The `state_dict` holds it without bounds as `raw_<name>`:
    a logit if the range has a top, else a logarithm.

    Args:
        low: The lowest value.
        high: The highest value.
        exclude_low: Refuse `low` itself, as for a divisor.

    Returns:
        A descriptor for a subclass of `Dehazer`.

    Example:
        >>> class Uniform(hazetorch.Dehazer):
        ...     level = hazetorch.Option(0.2, 1)
        ...     def __init__(self, level=0.5, learnable=False):
        ...         super().__init__(learnable=learnable)
        ...         self.level = level
        ...     def estimate(self, image, *, mask=None):
        ...         return hazetorch.Haze(self.level * torch.ones_like(image[..., :1, :, :]), airlight=0.8)
        >>> [name for name, _ in Uniform(learnable=True).named_parameters()]
        ['raw_t0', 'raw_level']
    """

    def __init__(self, low: float = 0.0, high: float = math.inf, *, exclude_low: bool = False) -> None:
        if not -math.inf < low < high:
            raise ValueError(f"low must be finite and below high, not {low!r} and {high!r}")
        self.low = low
        self.high = high
        self.exclude_low = exclude_low

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name
        self.raw = f"raw_{name}"

    def __get__(self, layer: "Tunable | None", owner: type | None = None) -> Scalar:
        if layer is None:
            return self  # type: ignore[return-value]
        given = current().options_for(layer)
        if self.name in given:
            return given[self.name]
        raw = getattr(layer, self.raw)
        if isinstance(raw, float):  # frozen for export
            return raw
        if self.raw not in layer._buffers:
            return self._bounded(as_float(raw).clamp(-_LOG_LIMIT, _LOG_LIMIT))
        if raw.is_cpu and not raw.requires_grad and can_read(raw):
            return self._decoded(layer, raw.item())
        # Reading a device would synchronise. So there, a buffer that others have written is used as a tensor.
        return layer._given[self.name] if self._is_unchanged(layer, raw) else self._bounded(as_float(raw))

    def __set__(self, layer: "Tunable", value: float) -> None:
        layer._given[self.name] = self._checked(value)
        if self.raw in layer._parameters:
            getattr(layer, self.raw).data.fill_(self._trainable(value))
            return
        self._write(layer, getattr(layer, self.raw).device if self.raw in layer._buffers else real_device())
        if layer.learnable:
            self._learn(layer)

    def _checked(self, value: Any) -> float:
        valid = isinstance(value, Real) and math.isfinite(value) and self.low <= float(value) <= self.high
        if not valid or (self.exclude_low and value == self.low):
            low = f"({self.low:g}" if self.exclude_low else f"[{self.low:g}"
            high = "∞)" if self.high == math.inf else f"{self.high:g}]"
            raise ValueError(f"{self.name} must be a number in {low}, {high}, not {value!r}")
        return float(value)

    def _clamped(self, values: Tensor) -> Tensor:
        clamped = values.clamp(self.low + 1e-9 * self.exclude_low, self.high)
        return values.where(values == clamped, clamped)  # on a bound, `clamp` may pass no gradient

    def _bounded(self, raw: Tensor) -> Tensor:
        above = raw.exp() if self.high == math.inf else raw.sigmoid() * (self.high - self.low)
        return above + self.low if self.low else above

    def _unbounded(self, value: float) -> float:
        if value in (self.low, self.high):
            return -_ON_BOUND if value == self.low else _ON_BOUND
        below = 1 if self.high == math.inf else self.high - value
        return float(np.float32(math.log((value - self.low) / below)))

    def _trainable(self, value: float) -> float:
        span = self.high - self.low
        if value == self.low:
            value += _MARGIN * min(span, 1)
        return self._unbounded(value if span == math.inf else min(value, self.high - _MARGIN * span))

    def _number(self, raw: float) -> float:
        """The shortest decimal with this raw value, which is what was typed."""
        if abs(raw) != _ON_BOUND:
            raw = min(max(raw, -5 * _LOG_LIMIT), _LOG_LIMIT)
        exact = self._bounded(torch.tensor(raw, dtype=torch.float64, device="cpu")).item()
        rounded = (float(f"{exact:.{digits}g}") for digits in range(1, 10))
        return next((x for x in rounded if self.low <= x <= self.high and self._unbounded(x) == raw), exact)

    def _is_unchanged(self, layer: "Tunable", raw: Tensor) -> bool:
        stored = layer._stored[self.name]
        return raw is stored.buffer and (torch.compiler.is_compiling() or raw._version == stored.version)

    def _decoded(self, layer: "Tunable", raw: float) -> float:
        return layer._given[self.name] if raw == layer._stored[self.name].raw else self._number(raw)

    def _read(self, layer: "Tunable") -> float:
        """A frozen option as a number, even if that takes a synchronisation."""
        raw = getattr(layer, self.raw)
        if self._is_unchanged(layer, raw) and not (raw.is_cpu and can_read(raw)):
            return layer._given[self.name]
        return self._decoded(layer, raw.item()) if is_plain(raw) else layer._given[self.name]

    def _write(self, layer: "Tunable", device: torch.device) -> None:
        raw = self._unbounded(layer._given[self.name])
        with torch.inference_mode(False):  # otherwise it would have no version
            buffer = torch.full((), raw, dtype=torch.float32, device=device)
        layer._buffers[self.raw] = buffer
        layer._stored[self.name] = _Stored(buffer, buffer._version, raw)

    def _learn(self, layer: "Tunable") -> None:
        if self.raw in layer._buffers:
            raw = self._trainable(self._read(layer))
            device = getattr(layer, self.raw).device
            del layer._buffers[self.raw]
            add_parameter(layer, self.raw, torch.tensor(raw, device=device))

    def _freeze(self, layer: "Tunable", value: float) -> None:
        device = getattr(layer, self.raw).device
        layer._parameters.pop(self.raw, None)
        layer._given[self.name] = self._checked(value)
        self._write(layer, device)

    def _leave_bound(self, layer: "Tunable") -> None:
        """A parameter that was loaded from a frozen option on its bound would get no gradient."""
        raw = layer._parameters.get(self.raw)
        if raw is not None and is_plain(raw) and abs(raw.item()) == _ON_BOUND:
            raw.data.fill_(self._trainable(self._number(raw.item())))

    def _migrate(self, layer: "Tunable", state: dict[str, Any], prefix: str, version: int) -> None:
        """Version 2 stored a frozen option as a plain number under its name. Version 1 omitted it."""
        value = layer._given[self.name]
        plain = state.pop(prefix + self.name, None)
        if plain is not None and not plain.is_meta and np.float32(plain.item()) != np.float32(value):
            value = float(str(np.float32(plain.item())))  # the shortest decimal
        is_frozen = self.raw in layer._buffers
        if is_frozen:  # in a new buffer, so that an earlier `state_dict` keeps its value
            self._freeze(layer, value)
        if plain is not None or is_frozen or version < 2:
            raw = self._unbounded(value) if is_frozen else self._trainable(value)
            state.setdefault(prefix + self.raw, torch.tensor(raw, device="cpu"))
