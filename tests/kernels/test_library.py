"""The operators that keep the kernels in a compiled model."""

import pytest
import torch

import hazetorch
from hazetorch.kernels.backends import NUMBA, Kernel
from tests.images import chw, hazy_pair
from tests.kernels.cases import CASES, NO_GRADIENT, Maker

pytestmark = pytest.mark.slow
# Soft matting is never compiled, and the moments of a fit are read on the host.
EAGER = {
    "affinities",
    "stencil_product",
    "correct_on_levels",
    "sum_moments",
}
IMAGE = chw(hazy_pair((80, 60))[0] / 255)[None]


@pytest.mark.parametrize("name", sorted(NUMBA.kernels.keys() - EAGER))
def test_opcheck(name):
    from hazetorch.kernels import library

    library.register(name)
    args = CASES[name](Maker(3, 9, 14, (torch.float32,)))
    differentiable = NUMBA.kernels[name].backward is not None
    args = tuple(
        x.detach().requires_grad_(
            differentiable and x.is_floating_point() and i not in NO_GRADIENT.get(name, ())
        )
        if isinstance(x, torch.Tensor)
        else x
        for i, x in enumerate(args)
    )
    parts = [], [], []
    layout = library.pack(args, *parts)
    checks = "test_schema", "test_autograd_registration", "test_faketensor", "test_aot_dispatch_static"
    torch.library.opcheck(getattr(torch.ops.hazetorch, name), (*parts, layout), test_utils=checks)


@pytest.fixture
def calls(monkeypatch):
    torch._dynamo.reset()
    seen = []
    for name, real in NUMBA.kernels.items():

        def forward(*args, name=name, real=real):
            seen.append(name)
            return real.forward(*args)

        monkeypatch.setitem(NUMBA.kernels, name, Kernel(forward, real.backward))
    return seen


@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize("kind", [hazetorch.Adaptive, hazetorch.DarkChannel])
def test_a_compiled_layer_runs_the_kernels_of_the_eager_one(calls, kind, dynamic):
    layer = kind()
    image = IMAGE.detach().repeat_interleave(8, -1).repeat_interleave(8, -2)  # large enough to have cells
    wanted = layer(image)
    eager = [name for name in calls if name != "to_planar"]
    calls.clear()
    found = torch.compile(layer, fullgraph=True, dynamic=dynamic, backend="aot_eager")(image)
    torch.testing.assert_close(found, wanted, atol=1e-4, rtol=0)
    assert calls == eager and len(eager) >= 4


def test_export_and_vmap_see_plain_torch(calls):
    layer = hazetorch.Adaptive()
    for strict in (False,) if torch.__version__ < "2.10" else (False, True):
        assert "hazetorch." not in torch.export.export(layer, (IMAGE,), strict=strict).graph_module.code
    found = torch.compile(torch.vmap(hazetorch.functional.luma), fullgraph=True, backend="aot_eager")(IMAGE)
    assert not calls
    torch.testing.assert_close(found, hazetorch.functional.luma(IMAGE))


def test_a_compiled_model_still_trains_when_its_kernels_are_turned_off(calls):
    image = IMAGE.clone().requires_grad_()
    compiled = torch.compile(hazetorch.DarkChannel(), fullgraph=True, backend="aot_eager")
    (wanted,) = torch.autograd.grad(compiled(image).square().sum(), image)
    calls.clear()
    with hazetorch.fused(False):
        (found,) = torch.autograd.grad(compiled(image).square().sum(), image)
    assert not calls and (found - wanted).norm() < 5e-3 * wanted.norm()
