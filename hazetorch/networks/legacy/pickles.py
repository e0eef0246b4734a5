"""The classes that a pickle of hazetorch 0.1.0 names. Each becomes the present class when it is loaded."""

from typing import Any

from ..base import Projection
from . import v1


class _Conv(Projection):
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"stride": state["stride"][0]})
        self.__class__ = Projection  # type: ignore[assignment]


class _Linear(Projection):
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"stride": 1})
        self.__class__ = Projection  # type: ignore[assignment]


class PriorNet(v1.PriorNet):
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.assign_version("v1")
        self.__class__ = v1.PriorNet  # type: ignore[assignment]
