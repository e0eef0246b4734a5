"""From a module to an ONNX model, with few and ordinary operators."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import onnx
import torch
from onnxscript import opset18
from onnxscript.function_libs.torch_lib.ops.core import aten_div_mode
from torch import Tensor, nn

from ..kernels.dispatch import substituting
from .stages import SUBSTITUTES

op: Any = opset18  # its annotations do not cover the exporter's symbolic values
_OPSET = 18
_IR_VERSION = 8  # the oldest for that opset, which the most runtimes read
_LOGGERS = ("torch.onnx", "torch.export", "onnxscript", "onnx_ir")


# The parameters of these translations have ATen's names, by which torch 2.9 checks their types.
# `size` has another name and a default, because that check rejects dynamic sizes.
def _lerp(self: Any, end: Any, weight: Any) -> Any:
    """The exporter's has a comparison and five more operators, for the last bit of precision."""
    return op.Add(self, op.Mul(op.CastLike(weight, self), op.Sub(end, self)))


def _floor_divide(self: Any, other: Any) -> Any:
    """The exporter's compares booleans, which OpenCV cannot."""
    divisor = op.CastLike(other, self)
    if self.dtype.is_floating_point():
        return op.Floor(op.Div(self, divisor))
    return op.Div(op.Sub(self, op.Mod(self, divisor)), divisor)


def _divide(self: Any, other: Any, rounding_mode: str | None = None) -> Any:
    if rounding_mode == "floor":
        return _floor_divide(self, other)
    return aten_div_mode(self, other, rounding_mode)


def _bilinear(input: Any, size: Any = None, align_corners: bool = False, scale_factors: Any = None) -> Any:
    """Between fixed sizes it uses constant factors, where the exporter computes the shape at run time."""
    mode = {
        "mode": "linear",
        "coordinate_transformation_mode": "align_corners" if align_corners else "half_pixel",
    }
    old = list(input.shape[2:])
    if all(isinstance(n, int) for n in (*size, *old)):
        factors = [new / length for new, length in zip(size, old, strict=True)]
        if all(factor.is_integer() for factor in factors):
            return op.Resize(input, None, op.Constant(value_floats=[1.0, 1.0, *factors]), **mode)
    sides = (op.Constant(value_ints=[n]) if isinstance(n, int) else op.Reshape(n, [1]) for n in size)
    return op.Resize(input, None, None, op.Concat(op.Shape(input, end=2), *sides, axis=0), **mode)


def _replace_integer_clips(graph: onnx.GraphProto) -> None:
    """Use `Max` and `Min` for integers. OpenCV's `Clip` reads them as floats."""
    types = {value.name: value.type.tensor_type.elem_type for value in graph.value_info}
    nodes = []
    for node in graph.node:
        if node.op_type != "Clip" or types.get(node.output[0]) != onnx.TensorProto.INT64:
            nodes.append(node)
            continue
        source, *bounds = node.input
        steps = [(kind, bound) for kind, bound in zip(("Max", "Min"), bounds, strict=False) if bound]
        for kind, bound in steps:
            target = node.output[0] if (kind, bound) == steps[-1] else f"{node.output[0]}_raised"
            nodes.append(onnx.helper.make_node(kind, [source, bound], [target], f"{node.name}_{kind}"))
            source = target
    del graph.node[:]
    graph.node.extend(nodes)


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporter reports on its own internals."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _LOGGERS)}
    try:
        for logger in levels:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def convert(
    module: nn.Module, example: Tensor, dynamic: dict[int, str], names: tuple[str, ...]
) -> onnx.ModelProto:
    """`dynamic` names the input's axes that may vary. `names` are those of the input and the outputs."""
    aten = torch.ops.aten
    translations: dict[Any, Any] = {
        aten.lerp.Tensor: _lerp,
        aten.lerp.Scalar: _lerp,
        aten.floor_divide.default: _floor_divide,
        aten.div.Tensor_mode: _divide,
        aten.div.Scalar_mode: _divide,
        aten.upsample_bilinear2d.vec: _bilinear,
    }
    with _quietly(), torch.no_grad(), substituting(SUBSTITUTES):
        program = torch.onnx.export(
            module.eval(),
            (example,),
            dynamic_shapes=(dynamic,) if dynamic else None,
            input_names=[names[0]],
            output_names=list(names[1:]),
            opset_version=_OPSET,
            custom_translation_table=translations,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    model.ir_version = _IR_VERSION
    _replace_integer_clips(model.graph)
    # The exporter's notes hold stack traces, with the paths of this machine.
    for part in (
        model.graph,
        *model.graph.node,
        *model.graph.input,
        *model.graph.output,
        *model.graph.initializer,
    ):
        del part.metadata_props[:]
    del model.graph.value_info[:]
    return model
