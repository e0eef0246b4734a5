"""What earlier releases stored opens, and gives what it gave. Each release wrote its own folder of `data`."""

import copy
import io
import json
from pathlib import Path

import pytest
import safetensors.torch
import torch
from PIL import Image
from torch import nn

import hazetorch
from hazetorch.methods import METHODS

DATA = Path(__file__).parents[1] / "data"
WEIGHTS = {"0.1.0": "v1", "0.2.0": "v2", "0.3.0": "v3", "0.4.0": "v4"}
MODELS = [
    (release, path.stem)
    for release in WEIGHTS
    for path in sorted((DATA / f"release-{release}").glob("*.safetensors"))
    if "results" not in path.stem
]
each_release = pytest.mark.parametrize("release", WEIGHTS)


def stored(release, name):
    return safetensors.torch.load_file(DATA / f"release-{release}" / f"{name}.safetensors")


def gives(layer, release, wanted, device="cpu", atol=2e-4):
    torch.manual_seed(0)
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):  # TF32 moves v2 by a tenth of a level
        found = layer(stored(release, "results")["input"].to(device))
    torch.testing.assert_close(found.cpu(), wanted, atol=atol, rtol=0)


@pytest.mark.parametrize(("release", "name"), MODELS)
def test_model_files(backend, release, name, tmp_path):
    layer = hazetorch.load(DATA / f"release-{release}" / f"{name}.safetensors")
    hazetorch.save(layer, tmp_path / "again")
    for one in (layer, hazetorch.load(tmp_path / "again")):
        gives(one.to(backend), release, stored(release, "results")[name], backend)


@pytest.mark.parametrize(
    ("release", "kind", "name"),
    [
        ("0.1.0", hazetorch.Adaptive, "shipped"),
        ("0.2.0", hazetorch.Adaptive, "shipped"),
        ("0.2.0", hazetorch.Visibility, "shipped_visibility"),
        ("0.3.0", hazetorch.Adaptive, "shipped"),
        ("0.3.0", hazetorch.Visibility, "shipped_visibility"),
        ("0.4.0", hazetorch.Adaptive, "shipped"),
        ("0.4.0", hazetorch.Visibility, "shipped_visibility"),
    ],
)
def test_old_weights_by_name(backend, release, kind, name):
    gives(kind(weights=WEIGHTS[release]).to(backend), release, stored(release, "results")[name], backend)


@each_release
@pytest.mark.filterwarnings("ignore:the state_dict holds v")
@pytest.mark.parametrize("learnable", [False, True])
def test_state_dict_loads_into_a_larger_model(release, learnable):
    kinds = hazetorch.Adaptive, hazetorch.DarkChannel, hazetorch.ColorAttenuation
    model = nn.Sequential(*(kind(learnable=learnable) for kind in kinds), nn.Conv2d(3, 2, 1))
    model.load_state_dict(torch.load(DATA / f"release-{release}" / "state_dict.pt"))
    gives(model, release, stored(release, "results")["state_dict"], atol=5e-4)


def pickles(release):
    return torch.load(DATA / f"release-{release}" / "pickles.pt", weights_only=False)


@each_release
def test_pickles_give_their_results_and_pickle_again(release):
    layers = pickles(release)
    torch.save(layers, file := io.BytesIO())
    again = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    wanted = stored(release, "pickles-results")
    assert layers.keys() == wanted.keys()
    for name in wanted:
        for layer in (layers[name], again[name]):
            gives(layer, release, wanted[name], atol=5e-4)


@each_release
def test_pickled_layers_are_whole(release, tmp_path):
    """They print, train and go into model files, as a layer built today does."""
    image = stored(release, "results")["input"]
    layers = pickles(release)
    for layer in (layers["adaptive"][0], layers["dark_channel"], layers["color_attenuation"]):
        assert "learnable=True" in repr(layer)
        layer(image).sum().backward()
        assert all(p.grad is not None for p in layer.parameters())
        hazetorch.save(layer, tmp_path / "model")
        torch.testing.assert_close(hazetorch.load(tmp_path / "model")(image), layer(image))


def reset(layer):
    for module in layer.modules():
        getattr(module, "reset_parameters", lambda: None)()
    return layer


@each_release
@pytest.mark.parametrize("name", ["adaptive", "dark_channel", "color_attenuation"])
def test_pickled_layers_reset_to_their_initial_values(release, name):
    layer = pickles(release)[name]
    if name == "adaptive":
        layer = layer[0]  # of a Sequential
    initial = reset(copy.deepcopy(layer)).state_dict()
    for parameter in layer.parameters():
        parameter.data += 0.3
    torch.testing.assert_close(reset(layer).state_dict(), initial)
    if name == "adaptive":
        pretrained = hazetorch.Adaptive(weights=WEIGHTS[release]).net
        torch.testing.assert_close(layer.net.state_dict(), pretrained.state_dict(), atol=0, rtol=0)
    if release >= "0.3.0" and name == "dark_channel":
        assert layer.options()["omega"] == pytest.approx(0.9)


def weights(name, version):
    return {"weights": version} if name in ("adaptive", "visibility") else {}


@pytest.mark.parametrize("prefix", ["", "hazy_"])
@pytest.mark.parametrize("name", METHODS)
def test_every_method_gives_its_released_result_on_the_sample(backend, name, prefix):
    results = stored("0.3.0", "sample-results")
    found = hazetorch.dehaze(results[f"{prefix}input"].to(backend), name, **weights(name, "v3")).cpu()
    difference = (found.int() - results[prefix + name]).abs()
    assert difference.max() <= 1 and difference.float().mean() < 0.01


@pytest.mark.parametrize("name", METHODS)
def test_every_method_gives_its_released_result_at_a_size_that_is_filtered_on_cells(backend, name):
    """The exact filter is from 3e-4 to 2e-3 away from these."""
    image = stored("0.3.0", "sample-results")["hazy_input"].repeat(1, 7, 7) / 255
    found = hazetorch.dehaze(image.to(backend), name, **weights(name, "v4"))[:, ::17, ::17].cpu()
    torch.testing.assert_close(found, stored("0.4.0", "large-results")[name], atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_smooths_a_video_as_it_did(backend, name):
    frames = torch.stack([stored("0.4.0", "results")["input"] * gain for gain in (0.94, 1, 0.97, 0.99)])
    found = hazetorch.VideoDehazer(name, **weights(name, "v4")).batch(frames.to(backend))[-1].cpu()
    torch.testing.assert_close(found, stored("0.4.0", "large-results")[f"video_{name}"], atol=2e-4, rtol=0)


@pytest.mark.parametrize(
    ("name", "digest"), json.loads((DATA / "release-0.4.0/settings.json").read_text()).items()
)
def test_released_outputs_do_not_become_stale(name, digest, tmp_path):
    from hazetorch.batch import dehaze_files
    from hazetorch.formats.records import read_record

    Image.new("RGB", (32, 32), "grey").save(tmp_path / "a.png")
    method = name if name in METHODS else hazetorch.load(DATA / "release-0.4.0" / name)
    dehaze_files(tmp_path / "a.png", tmp_path / "b.png", method, **weights(name, "v4"))
    assert read_record(tmp_path / "b.png", "").settings == digest


def test_a_replaced_network_warns_the_optimizers_owner():
    with pytest.warns(UserWarning, match="weights='v1'"):
        hazetorch.Adaptive(learnable=True).load_state_dict(hazetorch.Adaptive(weights="v1").state_dict())
