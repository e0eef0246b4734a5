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

    def _record(self, method: str, args: tuple[Any, ...], mask: Any, options: Any) -> Any:
        tracer = args[0].tracer
        path = tracer.path_of_module(self) or "_itself"
        if method == "forward" and not isinstance(options, Proxy):
            return tracer.create_proxy("call_module", path, args, {"mask": mask, **options})
        layer = tracer.create_proxy("get_attr", path, (), {})
        if isinstance(options, Proxy):  # those of the root module, which are not known yet
            return tracer.create_proxy("call_function", _call, (layer, *args, mask, options), {})
        return tracer.create_proxy("call_method", method, (layer, *args), {"mask": mask, **options})


def _call(layer: nn.Module, image: Any, mask: Any, options: dict[str, Any]) -> Any:
    return layer(image, mask=mask, **options)
