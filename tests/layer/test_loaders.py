"""A layer within a model that Transformers, Accelerate or torch's own `meta` device builds and loads."""

import pytest
import torch
from torch import nn

import hazetorch
from hazetorch.methods import METHODS
from tests.images import chw, hazy_pair

IMAGE = chw(hazy_pair((48, 36))[0] / 255)[None]
each_kind = pytest.mark.parametrize("learnable", [False, True])


def changed(layer):
    """As if it had been tuned."""
    layer.t0 = 0.7
    for name, parameter in layer.named_parameters():
        parameter.data += 0.2 if "raw_" in name else 0.002
    return layer


def model_class(make):
    transformers = pytest.importorskip("transformers")

    class Config(transformers.PretrainedConfig):
        model_type = "dehazing"

    class Model(transformers.PreTrainedModel):
        config_class = Config

        def __init__(self, config):
            super().__init__(config)
            self.layer = make()
            self.head = nn.Conv2d(3, 2, 1)
            self.post_init()

    return Model


def saved(make, folder, change=lambda layer: layer):
    kind = model_class(make)
    model = kind(kind.config_class())
    change(model.layer)
    model.save_pretrained(folder)
    return model


@pytest.mark.slow
@each_kind
@pytest.mark.parametrize("options", [{}, {"device_map": "cpu"}, {"dtype": torch.bfloat16}], ids=str)
def test_from_pretrained_gives_what_was_saved(method, learnable, options, tmp_path):
    model = saved(lambda: method(learnable=learnable), tmp_path, changed)
    kind = model_class(lambda: method(learnable=learnable))
    loaded, info = kind.from_pretrained(tmp_path, output_loading_info=True, **options)
    assert not any(info.values())
    tolerance = 0.05 if "dtype" in options else 1e-5
    torch.testing.assert_close(loaded.layer(IMAGE), model.layer(IMAGE), atol=tolerance, rtol=0)
    assert learnable or loaded.layer.t0 == 0.7
    assert all(parameter.requires_grad == learnable for parameter in loaded.layer.parameters())


@pytest.mark.slow
@each_kind
def test_from_pretrained_passes_between_learnable_and_frozen(method, learnable, tmp_path):
    model = saved(lambda: method(learnable=not learnable), tmp_path, changed)
    layer = model_class(lambda: method(learnable=learnable)).from_pretrained(tmp_path).layer
    torch.testing.assert_close(layer(IMAGE), model.layer(IMAGE), atol=0.01, rtol=0)
    assert all(parameter.abs().max() < 20 for parameter in layer.parameters())


@pytest.mark.slow
@each_kind
def test_a_layer_that_the_checkpoint_lacks_has_its_defaults(method, learnable, tmp_path):
    base = saved(nn.Identity, tmp_path)
    model = model_class(lambda: method(t0=0.3, learnable=learnable)).from_pretrained(tmp_path)
    assert torch.equal(model.layer(IMAGE), method(t0=0.3, learnable=learnable)(IMAGE))
    assert torch.equal(model.head.weight, base.head.weight)


@pytest.mark.slow
def test_a_tuned_layer_that_the_checkpoint_lacks_stays_tuned(tmp_path):
    tuned = changed(hazetorch.Visibility(learnable=True))
    wanted = tuned(IMAGE)
    hazetorch.save(tuned, tmp_path / "tuned")
    saved(nn.Identity, tmp_path)
    for make in (lambda: hazetorch.load(tmp_path / "tuned"), lambda: tuned):
        assert torch.equal(model_class(make).from_pretrained(tmp_path).layer(IMAGE), wanted)


@pytest.mark.slow
@each_kind
@pytest.mark.parametrize("has_layer", [False, True])
def test_accelerate(method, learnable, has_layer, tmp_path):
    accelerate = pytest.importorskip("accelerate")
    layer = changed(method(learnable=learnable)) if has_layer else method(learnable=learnable)
    torch.save(
        nn.Sequential(layer if has_layer else nn.Identity(), nn.Conv2d(3, 2, 1)).state_dict(),
        tmp_path / "a.pt",
    )
    with accelerate.init_empty_weights():
        model = nn.Sequential(method(learnable=learnable), nn.Conv2d(3, 2, 1))
    model = accelerate.load_checkpoint_and_dispatch(model, str(tmp_path / "a.pt"), device_map={"": "cpu"})
    assert torch.equal(model[0](IMAGE), layer(IMAGE)) and model(IMAGE).isfinite().all()


@each_kind
@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("name", METHODS)
def test_built_on_meta_and_given_a_base_checkpoint(name, learnable, assign):
    state = nn.Sequential(nn.Identity(), nn.Conv2d(3, 2, 1)).state_dict()
    with torch.device("meta"):
        model = nn.Sequential(METHODS[name](t0=0.3, learnable=learnable), nn.Conv2d(3, 2, 1))
    if not assign:
        model.to_empty(device="cpu")
    model.load_state_dict(state, strict=False, assign=assign)
    assert torch.equal(model.to("cpu")[0](IMAGE), METHODS[name](t0=0.3, learnable=learnable)(IMAGE))
