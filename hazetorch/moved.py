"""Classes under their former names. A pickle records each class's module and name, so these must resolve."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_PROJECTION = {"Mix": "networks.base.Projection"}
_STATE = {"Memory": "layer.temporal.TemporalState"}
_V1 = {"PriorNet": "networks.legacy.v1.PriorNet"}
_V2 = {"GlowNet": "networks.legacy.v2.GlowNet"}
_MOVED = {  # former module: {former name: present path}
    "layer.memory": _STATE,
    "methods.adaptive.frozen.v1": _V1,
    "methods.adaptive.frozen.v2": _V2,
    "methods.adaptive.network": {"HazeNet": "networks.hazenet.HazeNet"},
    "methods.adaptive.parts": _PROJECTION,
    "methods.base": {"Scene": "layer.haze.Scene"},
    "methods.networks.parts": _PROJECTION,
    "methods.networks.v1": _V1,
    "methods.networks.v2": _V2,
    "methods.normalized": {"Normalized": "layer.normalized.Normalized"},
    "methods.prior_net": {
        name: f"networks.legacy.pickles.{name}" for name in ("PriorNet", "_Conv", "_Linear")
    },
    "methods.refiners": {name: f"layer.refiners.{name}" for name in ("GuidedFilter", "SoftMatting")},
    "methods.temporal": _STATE,
}


def _alias(name: str, paths: dict[str, str]) -> ModuleType:
    def find(attribute: str) -> Any:
        if attribute not in paths:
            raise AttributeError(f"module {name!r} has no attribute {attribute!r}")
        module, _, member = paths[attribute].rpartition(".")
        return getattr(import_module(f"hazetorch.{module}"), member)

    alias = ModuleType(name)
    vars(alias).update(__getattr__=find, __path__=[])
    return alias


def install_aliases() -> None:
    """Register the former modules, and their former packages. Each imports nothing until it is used."""
    packages: dict[str, dict[str, str]] = {"methods.networks": {}, "methods.adaptive.frozen": {}}
    for name, paths in (packages | _MOVED).items():
        sys.modules[f"hazetorch.{name}"] = _alias(f"hazetorch.{name}", paths)
