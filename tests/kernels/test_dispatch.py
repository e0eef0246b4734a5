import re
from pathlib import Path

import pytest
import torch
from torch.autograd import forward_ad

import hazetorch
from hazetorch import functional as HF
from hazetorch.kernels import accelerated
from hazetorch.kernels.backends import NUMBA, TRITON, Backend, Kernel, choose_for


@pytest.fixture
def calls(monkeypatch):
    """The calls that reach the luma kernel."""
    real = NUMBA.kernels["weighted_sum"]
    seen = []
    spy = Kernel(lambda *args: seen.append(args) or real.forward(*args), real.backward)
    monkeypatch.setitem(NUMBA.kernels, "weighted_sum", spy)
    return seen


def test_the_rule(monkeypatch):
    x = torch.rand(3, 4, 4)
    assert choose_for([x, x.byte(), x > 0]) is NUMBA
    assert not any(choose_for([x, other]) for other in (x.double(), x.half(), x.to("meta"), x[:0].clone()))
    with hazetorch.fused(False):
        assert choose_for([x]) is None
    monkeypatch.setenv("HAZETORCH_BACKEND", "torch")
    assert choose_for([x]) is None
    monkeypatch.setenv("HAZETORCH_BACKEND", "triton")
    with pytest.warns(UserWarning, match="cannot take cpu tensors"):
        assert choose_for([x]) is None
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    assert choose_for([x]) is TRITON
    monkeypatch.setenv("HAZETORCH_BACKEND", "cuda")
    with pytest.raises(ValueError, match="torch, numba or triton"):
        choose_for([x])


def test_other_devices_and_missing_libraries_mean_torch(monkeypatch):
    from hazetorch.kernels.backends import _backend_for

    assert (_backend_for(torch.device("mps")), _backend_for(torch.device("cuda"))) == (None, TRITON)
    assert Backend("no_such_library", ".cuda", TRITON.dtypes, True).kernels == {}
    with pytest.warns(UserWarning, match="cannot load its numba kernels"):
        assert Backend("numba", ".broken", NUMBA.dtypes, False).kernels == {}


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # forward mode calls it
def test_transforms_see_the_torch_body(calls):
    x = torch.rand(2, 3, 4, 4)
    expected = HF.luma(x)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(HF.luma(forward_ad.make_dual(x, x))).tangent
    for result in (
        tangent,
        torch.vmap(HF.luma)(x),
    ):
        torch.testing.assert_close(result, expected)
    assert len(calls) == 1


@pytest.mark.parametrize(
    "hook", ["torch._C._len_torch_dispatch_stack", "torch.autograd.forward_ad._current_level"]
)
def test_a_missing_private_hook_means_torch(calls, monkeypatch, hook):
    monkeypatch.delattr(hook)
    assert HF.luma(torch.ones(3, 1, 1)).item() == pytest.approx(1) and not calls


@pytest.mark.slow
def test_gradients_of_any_order_agree_with_torch(method):
    layer = method(learnable=True)
    image = (torch.rand(1, 3, 20, 24) * 0.5 + 0.4).requires_grad_()
    results = []
    inputs = [image, *(p for name, p in layer.named_parameters() if "net." not in name)]
    for enabled in (True, False):
        with hazetorch.fused(enabled):
            out = layer(image)
            plain = torch.autograd.grad(out.square().sum(), inputs, retain_graph=True)
            batched = torch.autograd.grad(
                out, image, torch.stack([out, -out]).detach(), retain_graph=True, is_grads_batched=True
            )
            (first,) = torch.autograd.grad(out.square().sum(), image, create_graph=True)
            results.append([*plain, *batched, first, *torch.autograd.grad(first.square().sum(), image)])
    for found, wanted in zip(*results, strict=True):
        assert (found - wanted).norm() <= 5e-3 * wanted.norm() + 1e-4


def test_stages_and_methods_name_no_back_end():
    package = Path(hazetorch.__file__).parent
    for path in (*package.glob("functional/**/*.py"), *package.glob("methods/**/*.py")):
        assert not re.search(r"numba|triton|kernels\.(cpu|cuda|backends)", path.read_text("utf-8"), re.I), (
            path
        )


def test_a_second_kernel_or_stage_of_one_name_is_refused():
    def to_planar(image):
        return image

    backend = Backend("mock", "", frozenset(), verify=False)
    first = backend.kernel(to_planar)
    with pytest.raises(ValueError, match="already has a kernel named to_planar"):
        backend.kernel(to_planar)
    assert backend.registered == {"to_planar": first}
    with pytest.raises(ValueError, match="contract.layout already has a stage named to_planar"):
        accelerated(to_planar)
