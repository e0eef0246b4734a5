"""Compiling, exporting, and what can be proved about a GPU without one."""

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import hazetorch
from hazetorch import functional as HF
from hazetorch.methods import METHODS
from tests.images import chw, hazy_pair

LAYERS = {
    **METHODS,
    "color guide": lambda **k: hazetorch.DarkChannel(
        refine=hazetorch.GuidedFilter(guide="color", subsample=2),
        exposure="auto",
        airlight=(0.8, 0.8, 0.9),
        **k,
    ),
    "matting": lambda **k: hazetorch.DarkChannel(
        refine=hazetorch.SoftMatting(early_exit=False, max_iterations=2), **k
    ),
}
# From the list under torch.use_deterministic_algorithms.
NONDETERMINISTIC = (
    *(
        "avg_pool3d_backward",
        "adaptive_avg_pool",
        "adaptive_max_pool",
        "fractional_max",
        "max_unpool",
        "reflection_pad",
    ),
    *(
        "upsample_linear1d_backward",
        "upsample_bilinear2d_backward",
        "upsample_bicubic2d_backward",
        "_aa_backward",
    ),
    *("histc", "bincount", "median", "kthvalue", "grid_sampler", "aten.put", "scatter_reduce"),
)


class Record(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []
        self.tensors = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if func.namespace == "aten" and not func.is_view:
            self.names.append(str(func))
            self.tensors += [x for x in tree_leaves((args, kwargs, result)) if isinstance(x, torch.Tensor)]
        return result

    def check(self, device):
        assert self.names
        assert {x.device.type for x in self.tensors if x.ndim or x.device.type != "cpu"} == {device}
        assert torch.float64 not in {x.dtype for x in self.tensors}
        assert not [
            n for n in self.names if any(bad in n for bad in (*NONDETERMINISTIC, "_local_scalar", "nonzero"))
        ]


def batch(size=(45, 31)):
    image = chw(hazy_pair(size)[0] / 255)
    return torch.stack([image, image.flip(1) * 0.8]) + torch.rand(2, *image.shape) * 0.01


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.10", reason="its fake CUDA tensors want a driver")
@pytest.mark.parametrize("dtype", [torch.uint8, torch.float16])
@pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)
def test_fake_cuda_has_no_host_tensor_read_or_float64(make, dtype):
    layer = make()
    held = dict(layer.named_parameters()) | dict(layer.named_buffers())
    with FakeTensorMode():
        state = {k: torch.empty(v.shape, dtype=v.dtype, device="cuda") for k, v in held.items()}
        image = torch.empty(2, 3, 45, 31, dtype=dtype, device="cuda")
        with Record() as record:
            torch.func.functional_call(layer, state, image)
            torch.func.functional_call(layer, state, image, {"mask": image[:, :1] > 0})
    record.check("cuda")


@pytest.mark.slow
@pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)
def test_meta_backward_is_clean_and_launches_ignore_the_batch(make):
    layer = make(learnable=True).to("meta")
    launches = []
    for count in (2, 7):
        layer.zero_grad()
        image = torch.empty(count, 3, 45, 31, device="meta", requires_grad=True)
        with Record() as record:
            layer(image).sum().backward()
        record.check("meta")
        launches.append(len(record.names))
    assert launches[0] == launches[1]


def test_deterministic_mode(device, method):
    torch.use_deterministic_algorithms(True)
    try:
        layer = method().to(device)
        image = batch().to(device).requires_grad_()
        first, second = (torch.autograd.grad(layer(image).square().sum(), image)[0] for _ in range(2))
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(first, second)


@pytest.mark.slow
def test_compiles_to_one_graph_that_matches_eager(device, method):
    torch._dynamo.reset()
    layer = method(learnable=True).to(device)
    image = batch().to(device).requires_grad_()
    inputs = [image, *layer.parameters()]
    results = []
    mask = image[:, :1] < 0.7
    # Inductor meets all of Adaptive's operators in Visibility.
    backend = "aot_eager" if method is hazetorch.Adaptive else "inductor"
    for run in (layer, torch.compile(layer, fullgraph=True, backend=backend)):
        out = run(image, mask=mask)
        results.append([out, *torch.autograd.grad(out.square().sum(), inputs)])
    for eager, compiled in zip(*results, strict=True):
        assert (eager - compiled).norm() <= 5e-3 * eager.norm() + 1e-4


SIZES = [(45, 31), (71, 53), (30, 97), (128, 128), (129, 300), (400, 257), (64, 64), (517, 411), (20, 16)]


def assert_alike(found, wanted):
    assert np.abs(np.asarray(found) - wanted.numpy()).max() < 1 / 255


@pytest.mark.slow
def test_many_sizes_compile_twice(method):
    torch._dynamo.reset()
    graphs = []
    layer = method()
    compiled = torch.compile(layer, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    for image in map(batch, SIZES):
        assert_alike(compiled(image), layer(image))
    assert len(graphs) <= 2


def check_onnx(path, layer, images):
    import onnxruntime

    session = onnxruntime.InferenceSession(path)
    for x in images:
        assert_alike(session.run(None, {session.get_inputs()[0].name: x.numpy()})[0], layer(x))


SUBSAMPLED = {"patch_size": 5, "refine": hazetorch.GuidedFilter(radius=6, subsample=3)}
EXPORTED = {
    **METHODS,
    "v1": lambda: hazetorch.Adaptive(weights="v1"),
    "color_attenuation": lambda: hazetorch.ColorAttenuation(**SUBSAMPLED),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", EXPORTED.values(), ids=EXPORTED)
def test_export_and_onnx_hold_at_every_size(method, tmp_path):
    layer = method().eval()
    free = torch.export.Dim.DYNAMIC
    program = torch.export.export(layer, (batch(),), dynamic_shapes=({0: free, 2: free, 3: free},))
    images = [batch(size)[[0, 1, 1]] for size in SIZES]
    for x in images:
        assert_alike(program.module()(x), layer(x))
    torch.onnx.export(program, f=tmp_path / "model.onnx", verbose=False)
    check_onnx(tmp_path / "model.onnx", layer, images)


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.10", reason="strict export needs torch 2.10")
def test_strict_export_matches_eager(method):
    layer = method()
    image = batch()
    assert_alike(torch.export.export(layer, (image,), strict=True).module()(image), layer(image))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", EXPORTED.values(), ids=EXPORTED)
def test_the_tracing_onnx_exporter_holds_at_every_size(method, tmp_path):
    axes = {"input_names": ["image"], "dynamic_axes": {"image": {2: "height", 3: "width"}}}
    torch.onnx.export(method().eval(), (batch(),), tmp_path / "model.onnx", dynamo=False, **axes)
    check_onnx(tmp_path / "model.onnx", method(), map(batch, SIZES))


def test_exported_topk_fits_tensorrt():
    class Airlight(torch.nn.Module):
        def forward(self, x):
            return HF.estimate_airlight(x, x[:1], fraction=0.5, pick="mean")

    image = torch.rand(3, 150, 150)
    program = torch.export.export(Airlight(), (image,))
    assert [n.args[1] for n in program.graph.nodes if "topk" in str(n.target)] == [3840, 3840, 3570]
    torch.testing.assert_close(program.module()(image), Airlight()(image))


def test_vmap(method):
    layer = method()
    images = batch()
    torch.testing.assert_close(torch.vmap(layer)(images), layer(images), atol=1e-3, rtol=0)
