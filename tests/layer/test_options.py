"""Options: a user's own, those of one call, and their place in the `state_dict`."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import fx, nn
from torch.func import functional_call
from torch.utils._python_dispatch import TorchDispatchMode

import hazetorch
from hazetorch.methods import METHODS
from tests.images import chw, hazy_pair
from tests.layers import Small, Wrapped

ONE = chw(hazy_pair((64, 48))[0] / 255)
BATCH = torch.stack([ONE, ONE.flip(-1) * 0.9]) + torch.randn(2, 3, 48, 64, generator=torch.Generator()) * 0.01
T0 = {"t0": (0.8, 0.7)}
VALUES = {
    "adaptive": T0 | {"strength": (0.5, 1.6), "denoise": (0.5, 2.0), "exposure": (0.8, 1.2)},
    "visibility": T0
    | {"strength": (0.5, 1.6), "contrast": (1.0, 2.0), "lift": (0.2, 0.7), "denoise": (0.5, 2.0)},
    "dark_channel": T0
    | {"omega": (0.5, 0.8), "exposure": (0.8, 1.2), "airlight": ((0.8, 0.9, 1.0), (0.7,) * 3)},
    "color_attenuation": T0 | {"beta": (0.5, 1.5), "theta": ((0.1, 0.9, -0.7), (0.2, 0.5, -0.2))},
    "brightness_map": T0 | {"omega": (0.5, 0.8), "eps": (0.1, 0.001), "sharpen": (1.0, 1.5)},
    "white_balance": T0 | {"omega": (0.5, 0.8), "gamma": (1.0, 2.0)},
}
CASES = [(name, option) for name in VALUES for option in VALUES[name]]


@pytest.mark.parametrize("learnable", [False, True])
@pytest.mark.parametrize(("name", "option"), CASES)
def test_one_value_per_image_equals_a_layer_for_each(backend, name, option, learnable):
    values = VALUES[name][option]
    images = BATCH.to(backend)
    wanted = torch.stack(
        [METHODS[name](**{option: x}).to(backend)(y) for x, y in zip(values, images, strict=True)]
    )
    layer = METHODS[name](learnable=learnable).to(backend)
    before = layer.options()
    given = torch.tensor(values, device=backend, requires_grad=True)
    found = layer(images, **{option: given})
    tolerance = 0.01 if learnable else 2e-4  # a learnable option starts a little inside its bound
    torch.testing.assert_close(found, wanted, atol=tolerance, rtol=0)
    (gradient,) = torch.autograd.grad(found.square().sum(), given)
    assert gradient.isfinite().all() and gradient.all() and repr(layer.options()) == repr(before)
    for other in (
        torch.stack(layer(list(images), **{option: given})),
        layer.decompose(images[None], **{option: given[None]}).radiance[0],
        hazetorch.Normalized(layer)(images, **{option: given}),
    ):
        torch.testing.assert_close(other, found, atol=2e-4, rtol=0)
    torch.testing.assert_close(layer(images[1], **{option: values[1]}), found[1], atol=2e-4, rtol=0)


@pytest.mark.parametrize(("name", "option"), CASES)
def test_the_gradient_of_an_option_is_that_of_finite_differences(name, option):
    values = torch.tensor(VALUES[name][option], dtype=torch.float64) * 0.97
    layer = METHODS[name]()

    def loss(given):
        return layer(BATCH.double(), **{option: given}).square().mean()

    assert torch.autograd.gradcheck(loss, values.requires_grad_(), eps=1e-7, atol=1e-5, rtol=0.02)


def test_an_option_of_a_refiner_or_of_an_inner_method():
    wanted = hazetorch.DarkChannel(omega=0.5, refine=hazetorch.GuidedFilter(eps=0.1))(BATCH)
    options = {"inner.omega": torch.tensor(0.5), "inner.refine.eps": torch.tensor([0.1, 0.1])}
    torch.testing.assert_close(Wrapped(hazetorch.DarkChannel())(BATCH, **options), wanted, atol=1e-4, rtol=0)
    assert torch.equal(hazetorch.DarkChannel()(BATCH, **{"omega": 0.5, "refine.eps": 0.1}), wanted)


def test_a_users_halves_read_the_calls_value():
    class Dimmed(hazetorch.Adaptive):
        def restore(self, image, haze, *, mask=None):
            return super().restore(image, haze, mask=mask) * self.strength

    assert torch.equal(
        Dimmed()(BATCH, strength=0.5, t0=0.8), hazetorch.Adaptive(strength=0.5, t0=0.8)(BATCH) / 2
    )
    found = Small().eval()(BATCH, amount=torch.tensor([0.3, 0.8]))
    torch.testing.assert_close(found[1], Small(0.8).eval()(BATCH[1]))


def test_threads_do_not_see_each_others_options():
    layer = Small().eval()
    amounts = [0.2 + i / 100 for i in range(40)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda amount: layer(ONE, amount=amount), amounts))
    for amount, result in zip(amounts, results, strict=True):
        torch.testing.assert_close(result, Small(amount).eval()(ONE))


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (BATCH, {"omgea": 0.5}, "cannot set omgea; it can set omega, t0, airlight, exposure, refine.eps"),
        (BATCH, {"omega": 2}, r"omega must be a number in \[0, 1\]"),
        (BATCH, {"omega": torch.ones(3)}, "omega has shape"),
        (list(BATCH), {"omega": torch.ones(3)}, "3 values, but there are 2 images"),
        (BATCH, {"exposure": -1}, "exposure must be"),
    ],
)
def test_a_wrong_option_is_named(image, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hazetorch.DarkChannel()(image, **options)


def test_a_tensor_on_its_bound_has_a_gradient():
    omega = torch.tensor([0.0, 1.0], requires_grad=True)
    assert torch.autograd.grad(hazetorch.DarkChannel()(BATCH, omega=omega).sum(), omega)[0].all()


def test_a_tensor_outside_the_range_is_clamped_with_a_warning():
    with pytest.warns(UserWarning, match="omega is NaN, or outside its range"):
        found = hazetorch.DarkChannel()(BATCH, omega=torch.tensor([-1.0, 5.0]))
    torch.testing.assert_close(found[1], hazetorch.DarkChannel(omega=1)(BATCH[1]))


class Predicting(nn.Module):
    def __init__(self, layer, name):
        super().__init__()
        self.head = nn.Linear(3, 1)
        self.layer = layer
        self.name = name

    def forward(self, image):
        return self.layer(image, **{self.name: self.head(image.mean((2, 3))).sigmoid() * 0.5 + 0.3})


def test_a_predicted_option_traces_with_fx():
    model = Predicting(hazetorch.Adaptive(), "strength")
    assert torch.equal(fx.symbolic_trace(model)(BATCH), model(BATCH))
    assert torch.equal(fx.symbolic_trace(model.layer)(BATCH, strength=0.5), model.layer(BATCH, strength=0.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layer", "name", "fullgraph"),
    [
        (hazetorch.Adaptive(), "strength", True),
        (hazetorch.DarkChannel(), "omega", True),
        (Small().eval(), "amount", False),
    ],
)
def test_a_predicted_option_compiles(layer, name, fullgraph):
    model = Predicting(layer, name)
    found = torch.compile(model, fullgraph=fullgraph, backend="aot_eager")(BATCH)
    torch.testing.assert_close(found, model(BATCH), atol=2e-4, rtol=0)
    assert torch.autograd.grad(found.sum(), model.head.bias)[0] != 0


@pytest.mark.slow
def test_a_users_method_compiles_to_one_graph_and_follows_a_loaded_option():
    layer = Small().eval()
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(BATCH), layer(BATCH))
    layer.load_state_dict(Small(0.3).state_dict())
    torch.testing.assert_close(compiled(BATCH), Small(0.3).eval()(BATCH))
    layer.raw_amount = Small(0.8).raw_amount
    torch.testing.assert_close(compiled(BATCH), Small(0.8).eval()(BATCH))


@pytest.mark.slow
@pytest.mark.parametrize("layer", [hazetorch.Adaptive(), hazetorch.DarkChannel(), Small().eval()])
def test_dehaze_with_a_layer_compiles_to_one_graph(layer):
    compiled = torch.compile(lambda image: hazetorch.dehaze(image, layer), fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(BATCH), layer(BATCH), atol=2e-4, rtol=0)


def test_a_users_option_learns_within_its_bounds(tmp_path):
    layer = hazetorch.register_method("small")(Small)(learnable=True).eval()
    assert layer.amount.item() == pytest.approx(0.7)
    optimizer = torch.optim.Adam([layer.raw_amount], 1.0)
    for _ in range(30):
        optimizer.zero_grad()
        (layer(BATCH) - BATCH).square().mean().backward()
        optimizer.step()
    assert 0.2 <= layer.amount < 0.22
    hazetorch.save(layer, tmp_path / "model")
    assert torch.equal(hazetorch.load(tmp_path / "model")(BATCH), layer(BATCH))
    with pytest.raises(ValueError, match=r"amount must be a number in \[0.2, 0.9\]"):
        Small(0.1)


@pytest.mark.parametrize("learnable", [False, True])
def test_every_key_is_a_parameter_or_a_buffer(method, learnable):
    layer = method(learnable=learnable)
    assert (
        layer.state_dict().keys()
        == dict(layer.named_parameters()).keys() | dict(layer.named_buffers()).keys()
    )
    other = method(t0=0.7, learnable=learnable)
    with torch.no_grad():
        assert torch.equal(functional_call(layer, other.state_dict(), BATCH), other(BATCH))
    assert torch.equal(layer(BATCH), method(learnable=learnable)(BATCH))


@given(st.decimals(0, 1, places=4).map(float), st.sampled_from([1e-12, 3e-7, 0.02, 250.0]))
def test_a_frozen_option_is_the_number_that_was_typed_after_any_round_trip(omega, eps):
    source = hazetorch.DarkChannel(omega=omega, refine=hazetorch.GuidedFilter(eps=eps)).bfloat16()
    loaded = hazetorch.DarkChannel()
    loaded.load_state_dict(source.state_dict())
    assigned = hazetorch.DarkChannel()
    assigned.load_state_dict(source.state_dict(), assign=True)
    for layer in (source, loaded, assigned, copy.deepcopy(loaded), pickle.loads(pickle.dumps(loaded))):
        assert (layer.omega, layer.refine.eps) == (omega, eps)


def test_an_option_on_its_bound_can_still_learn():
    layer = hazetorch.WhiteBalance(omega=0.5, learnable=True)
    layer.load_state_dict(hazetorch.WhiteBalance(omega=1).state_dict())
    assert layer.omega > 0.99 and torch.autograd.grad(layer.omega, layer.raw_omega)[0] > 1e-4


def test_a_frozen_option_on_a_device_is_never_read_and_follows_its_buffer():
    class NoReading(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            assert function is not torch.ops.aten._local_scalar_dense.default
            return function(*args, **kwargs or {})

    layer = hazetorch.DarkChannel(omega=0.9)
    other = hazetorch.DarkChannel(omega=0.5)
    with NoReading():  # under which the CPU is treated like any device
        assert layer.omega == 0.9
        layer.raw_omega.copy_(other.raw_omega)
        found = layer(BATCH)
    torch.testing.assert_close(found, other(BATCH), atol=1e-4, rtol=0)
    assert layer.omega == 0.5 and layer.to("meta").omega == 0.5
