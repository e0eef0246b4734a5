import pytest
import torch
from torch import nn

import hazetorch
from hazetorch.training import fit_pairs
from tests.images import chw, hazy_pair

HAZY = chw(hazy_pair((64, 48))[0] / 255)


def pairs(omega):
    return [(HAZY, hazetorch.DarkChannel(omega=omega)(HAZY))]


def test_a_loss_gets_the_result_and_any_target(device):
    def loss(results, target):
        assert target["level"].device == results[0].device and target["name"] == "mean"
        return (results[0].mean() - target["level"]).abs()

    layer = hazetorch.DarkChannel(learnable=True).to(device)
    wanted = {"level": hazetorch.DarkChannel(omega=0.6)(HAZY).mean(), "name": "mean"}
    fit_pairs(layer, [([HAZY], wanted)], steps=80, lr=0.2, loss=loss)
    assert layer.omega.item() == pytest.approx(0.6, abs=0.02)


def test_options_only_leaves_every_weight_alone():
    model = nn.Sequential(hazetorch.Visibility(learnable=True), nn.Conv2d(3, 3, 1))
    before = {name: values.clone() for name, values in model.named_parameters()}
    fit_pairs(model, pairs(0.6), steps=2, options_only=True)
    changed = {name for name, values in model.named_parameters() if not torch.equal(values, before[name])}
    assert {"0.raw_strength", "0.raw_contrast", "0.raw_lift"} <= changed
    assert all(name.startswith("0.raw_") for name in changed) and model[1].weight.grad is None


def test_validation_keeps_the_best_state_on_the_way():
    layer = hazetorch.DarkChannel(omega=0.9, learnable=True)
    losses = fit_pairs(layer, pairs(0.3), steps=50, lr=0.1, validation=iter(pairs(0.7)))
    assert len(losses) == 50 and layer.omega.item() == pytest.approx(0.7, abs=0.05) and layer.training


def test_validation_checks_the_last_step_of_batches_that_run_out():
    layer = hazetorch.DarkChannel(omega=0.9, learnable=True)
    assert len(fit_pairs(layer, iter(pairs(0.3) * 3), validation=pairs(0.3))) == 3
    assert layer.omega < 0.899


def test_no_gain_keeps_the_start_with_a_warning():
    layer = hazetorch.DarkChannel(omega=0.9, learnable=True)
    with pytest.warns(UserWarning, match="did not fall"):
        fit_pairs(layer, pairs(0.3), steps=5, validation=pairs(0.95))
    assert layer.omega.item() == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": lambda result, clear: result - clear}, "scalar tensor, not shape"),
        ({"loss": lambda result, clear: result.detach().mean()}, "no gradient"),
        ({"validation": []}, "validation is empty"),
        ({"validation": [(HAZY, HAZY * torch.nan)]}, "NaN before training"),
        ({"validation": [HAZY]}, "a batch must be"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        fit_pairs(hazetorch.DarkChannel(learnable=True), pairs(0.6), steps=1, **options)
