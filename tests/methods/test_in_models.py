"""The layers in other people's training code."""

import warnings

import pytest
import torch
from torch import nn

import hazetorch
from tests.images import chw, hazy_pair

IMAGE = chw(hazy_pair((48, 36))[0] / 255)[None]
MEAN, STD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]


@pytest.mark.parametrize(
    ("image", "cure"),
    [
        ((IMAGE - MEAN) / STD, "normalised.*Normalized"),
        (IMAGE * 2 - 1, "normalised.*Normalized"),
        (IMAGE * 255, "by 255"),
        (IMAGE.where(torch.arange(48 * 36).view(36, 48) != 700, 4), "highlights"),
    ],
)
def test_wrong_ranges_stay_finite_and_warn_once(backend, method, image, cure):
    layer = method(learnable=True).to(backend)
    image = image.to(backend).clone().requires_grad_()
    with pytest.warns(UserWarning, match=cure) as caught:
        results = layer(image), layer(image)
    results[1].sum().backward()
    assert len(caught) == 1
    assert all(x.isfinite().all() for x in (*results, image.grad, *(p.grad for p in layer.parameters())))


def test_normalized_takes_and_returns_such_tensors(method):
    layer = method()
    mask = torch.rand(1, 36, 48) < 0.9
    expected = layer(IMAGE, mask=mask)
    cases = [
        ({"mean": MEAN, "std": STD.flatten().tolist()}, lambda x: (x - MEAN) / STD),
        ({"std": 1 / 255, "channels": "bgr"}, lambda x: x.flip(1) * 255),
        ({"mean": MEAN, "std": STD, "channels": "bgr"}, lambda x: (x.flip(1) - MEAN) / STD),
    ]
    for options, normalise in cases:
        with warnings.catch_warnings(action="error"):
            (result,) = hazetorch.Normalized(method(), **options)([normalise(IMAGE)], mask=[mask])
        assert (result - normalise(expected)).abs().mean() < 2e-4 * normalise(IMAGE).abs().max()
        assert torch.equal(result.where(~mask, 0), normalise(IMAGE).where(~mask, 0))


@pytest.mark.parametrize("options", [{"std": 0}, {"mean": (1, 2)}, {"channels": "hsv"}])
def test_normalized_names_a_bad_option(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        hazetorch.Normalized(hazetorch.Adaptive(), **options)


@pytest.mark.parametrize("learnable", [False, True])
def test_weights_survive_a_models_initialisation(method, learnable):
    def initialise(module):
        if isinstance(getattr(module, "weight", None), torch.Tensor):
            nn.init.normal_(module.weight)

    model = nn.Sequential(method(learnable=learnable), nn.Conv2d(3, 3, 1)).apply(initialise)
    for module in model.modules():
        if isinstance(module, nn.Conv2d | nn.Linear) or "Conv" in type(module).__name__:
            nn.init.zeros_(module.weight)
    assert torch.equal(model[0](IMAGE), method(learnable=learnable)(IMAGE))


@pytest.mark.parametrize("learnable", [False, True])
def test_built_on_meta_and_reset(method, learnable):
    options = {"t0": 0.3, "learnable": learnable} | (
        {"theta": (0.2, 1, -1)} if method is hazetorch.ColorAttenuation else {}
    )
    with torch.device("meta"):
        layer = method(**options)
    for module in layer.modules():  # as FSDP does
        if list(module.parameters(recurse=False)):
            for parameter in module.to_empty(device="cpu", recurse=False).parameters(recurse=False):
                parameter.data.fill_(torch.nan)
            module.reset_parameters()
    assert torch.equal(layer(IMAGE), method(**options)(IMAGE))


def test_state_dicts_pass_between_learnable_and_frozen(method):
    trained = method(learnable=True)
    frozen = method()
    copy = method()
    again = method(learnable=True)
    for name, parameter in trained.named_parameters():
        parameter.data -= 0.5 if "raw_" in name else 0.001
    for source, target in ((trained, frozen), (frozen, copy), (copy, again)):
        nn.Sequential(target).load_state_dict(nn.Sequential(source).state_dict())
        assert (
            (target(IMAGE) - trained(IMAGE)).abs().max()
            < 1e-4
            < (method()(IMAGE) - trained(IMAGE)).abs().max()
        )
    assert not any(parameter.requires_grad for parameter in frozen.parameters())


def test_lists_of_sizes(method):
    layer = method()
    images = [IMAGE[0], IMAGE[0, :, :20, :30]]
    masks = [None, torch.rand(1, 20, 30) < 0.9]
    assert all(map(torch.equal, layer(images), map(layer, images)))
    for results in (
        layer(images, mask=masks),
        [x.radiance for x in layer.decompose(images, mask=masks)],
        hazetorch.dehaze(images, layer, mask=masks),
    ):
        assert torch.equal(results[1], layer(images[1], mask=masks[1]))
    with pytest.raises(ValueError, match="list of 1, but there are 2"):
        layer(images, mask=[None])


@pytest.mark.parametrize("layout", [torch.channels_last, torch.contiguous_format])
def test_memory_format_is_kept(backend, method, layout):
    batch = IMAGE.repeat(2, 1, 1, 1).to(backend).contiguous(memory_format=layout)
    for layer in (method(), method(learnable=True), hazetorch.Normalized(method(), channels="bgr")):
        assert layer.to(backend)(batch).is_contiguous(memory_format=layout)


def test_video_moves_its_layer_once():
    frame = torch.empty(3, 20, 30, device="meta")
    mine = hazetorch.Adaptive()
    assert next(hazetorch.VideoDehazer().to("meta").layer.parameters()).is_meta
    live = hazetorch.VideoDehazer(mine)
    live(frame)
    moved = next(live.layer.parameters())
    live.reset()
    live(frame)
    assert moved.is_meta and next(live.layer.parameters()) is moved and not next(mine.parameters()).is_meta
