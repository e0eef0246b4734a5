from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import hazetorch
from hazetorch.layer.coarse import takes_tiles, takes_ycbcr
from hazetorch.networks import base, pretrained


def test_new_weights_need_only_a_file_and_a_line(monkeypatch, tmp_path):
    weights = {name: values + 0.01 for name, values in base.read_weights("v3").items()}
    read = base.read_weights
    for module in (base, pretrained):
        monkeypatch.setattr(module, "read_weights", lambda name: weights if name == "next" else read(name))
    monkeypatch.setitem(pretrained.PRETRAINED, "next", pretrained.PRETRAINED["v3"])

    layer = hazetorch.Visibility(weights="next")
    hazetorch.save(layer, tmp_path / "model")
    loaded = hazetorch.load(tmp_path / "model")
    loaded.net.fine.bias.zero_()
    loaded.net.fine.reset_parameters()
    assert loaded.weights == "next" and takes_ycbcr(loaded) and takes_tiles(loaded)
    torch.testing.assert_close(loaded.net.state_dict(), {k: torch.from_numpy(v) for k, v in weights.items()})


@pytest.mark.parametrize("stored", pretrained.PRETRAINED)
@pytest.mark.parametrize("built", pretrained.PRETRAINED)
def test_a_state_dict_brings_its_architecture(stored, built):
    layer = hazetorch.Adaptive(weights=built)
    layer.load_state_dict({"strength": torch.tensor(0.5)}, strict=False)
    assert layer.weights == built
    layer.load_state_dict(hazetorch.Adaptive(weights=stored).state_dict())
    assert type(layer.net) is pretrained.PRETRAINED[stored] and layer.weights == stored


@pytest.mark.parametrize("name", ["adaptive", "visibility"])
def test_v4_gives_its_stored_result_on_the_sample(backend, name):
    results = load_file(Path(__file__).parents[1] / "data/v4-results.safetensors")
    found = hazetorch.dehaze(results["input"].to(backend), name, weights="v4").cpu()
    difference = (found.int() - results[name]).abs()
    assert difference.max() <= 1 and difference.float().mean() < 0.01
