"""`torch.fx` support. Layers branch on shapes, which it cannot trace, so each call is one node."""

from typing import Any, Self

from torch import nn
from torch.fx import Proxy


class FxLeaf(nn.Module):
    """A module that records itself as a leaf of a symbolic trace, as those of `torch.nn` are."""

    @property
    def _itself(self) -> Self:
        """An attribute path for the root module of a trace, which has none."""
        return self

    def _record(self, method: str, image: Proxy, *args: Any, **options: Any) -> Any:
        tracer: Any = image.tracer
        path = tracer.path_of_module(self) or "_itself"
        if method == "forward":
            return tracer.create_proxy("call_module", path, (image,), options)
        layer = tracer.create_proxy("get_attr", path, (), {})
        return tracer.create_proxy("call_method", method, (layer, image, *args), options)
