"""What lies under a mask comes back unchanged and influences nothing."""

from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import hazetorch
from hazetorch import functional as HF
from hazetorch.methods import METHODS
from hazetorch.transforms import Dehaze
from tests.images import chw, decibels, hazy_pair

LAYERS = {
    **METHODS,
    "v1": partial(hazetorch.Adaptive, weights="v1", exposure="auto"),
    "matting": partial(hazetorch.DarkChannel, refine="matting", exposure="auto"),
    "coarse matting": lambda **k: hazetorch.DarkChannel(refine=hazetorch.SoftMatting(subsample=2), **k),
    "colour guide": lambda **k: hazetorch.DarkChannel(
        refine=hazetorch.GuidedFilter(guide="color", subsample=2), **k
    ),
}
layers = pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)
HAZY = hazy_pair((48, 36))[0]


def ragged(device="cpu"):
    mask = torch.rand(1, 36, 48, device=device) < 0.97
    mask[:, :5] = False
    mask[:, 20:, 30:] = False
    return mask


@layers
def test_what_is_hidden_changes_nothing(backend, make):
    image = chw(HAZY / 255, backend)
    mask = ragged(backend)
    layer = make().to(backend)
    hidden = torch.stack([image.where(mask, fill) for fill in (0, 1, torch.nan, -torch.inf)])
    scene = layer.decompose(hidden, mask=mask)
    for part in (scene.radiance.where(mask, 0), *scene[1:]):
        assert part.isfinite().all() and (part - part[0]).abs().max() < 1e-5
    torch.testing.assert_close(
        scene.radiance.where(~mask, 0), hidden.where(~mask, 0), atol=0, rtol=0, equal_nan=True
    )
    assert (scene.radiance[0] - image)[:, mask[0]].abs().mean() > 0.02


@pytest.mark.slow
@layers
def test_gradients_ignore_what_is_hidden(make):
    mask = torch.stack([ragged(), torch.zeros(1, 36, 48, dtype=torch.bool)])
    layer = make(learnable=True)
    image = chw(HAZY / 255).where(mask, torch.nan).requires_grad_()
    layer(image, mask=mask).where(mask, 0).sum().backward()
    assert all(x.grad.isfinite().all() for x in (image, *layer.parameters()))
    assert image.grad.where(~mask, 0).abs().max() == 0 < image.grad.abs().max()


@pytest.mark.slow
@layers
def test_a_letterboxed_image_scores_as_the_bare_one(make):
    hazy, clear = hazy_pair((120, 160))
    padded, mask = (F.pad(x, (0, 0, 26, 26)) for x in (chw(hazy), torch.ones(1, 160, 120, dtype=torch.bool)))
    bare = make()(chw(hazy))
    boxed = make()(padded, mask=mask)[:, 26:-26]
    assert abs(decibels(bare, chw(clear)) - decibels(boxed, chw(clear))) < 0.5


STAGES = {
    "dark": lambda x, **k: HF.dark_channel(x, 5, **k),
    "pool": lambda x, **k: HF.max_pool(x, 3, **k),
    "brightness": lambda x, **k: HF.brightness_map(x, 3, **k),
    "box": lambda x, **k: HF.box_mean(x, 3, **k),
    "grey guide": lambda x, **k: HF.guided_filter(x[:1], x, 3, 0.01, **k),
    "colour guide": lambda x, **k: HF.guided_filter(x, x[:1], 3, 0.01, **k),
    "matting": lambda x, **k: HF.soft_matting(x.double(), x[:1].double(), 0.01, 1e-3, **k).value,
    "airlight": lambda x, **k: HF.estimate_airlight(x, x[:1], fraction=0.07, pick="mean", **k),
    "top airlight": lambda x, **k: HF.top_airlight(x, 3, **k),
    "ambient": lambda x, **k: HF.split_light(x, 0.9, **k)[1],
    "trough": lambda x, **k: HF.first_trough(x[:1], **k),
}


@pytest.mark.slow
@pytest.mark.parametrize("stage", STAGES.values(), ids=STAGES)
@given(st.integers(1, 12), st.integers(1, 12), st.lists(st.integers(0, 4), min_size=4, max_size=4))
def test_a_masked_margin_is_as_the_border(backend, stage, height, width, pads):
    image = torch.rand(3, height, width, generator=torch.Generator().manual_seed(height)).to(backend)
    padded = F.pad(image, pads, value=torch.nan)
    result = stage(padded, mask=~padded[:1].isnan())
    if result.shape[-2:] == padded.shape[-2:]:
        result = F.pad(result, [-n for n in pads])
    torch.testing.assert_close(result, stage(image), atol=2e-4, rtol=0)


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (torch.ones(1, 36, 48), "mask has dtype torch.float32"),
        (torch.ones(36, 48, dtype=torch.bool), r"mask has shape \(36, 48\)"),
        (torch.ones(3, 1, 36, 48, dtype=torch.bool), r"mask has shape \(3, 1, 36, 48\).*\(2, 1, 36, 48\)"),
        (torch.ones(1, 36, 48, dtype=torch.bool, device="meta"), "mask is on the device meta"),
        ("mask.png", "mask must be a torch.Tensor"),
    ],
)
def test_bad_masks_are_named(method, mask, message):
    for call in (method(), partial(hazetorch.dehaze, method=method()), hazetorch.VideoDehazer(method())):
        with pytest.raises((TypeError, ValueError), match=message):
            call(torch.rand(2, 3, 36, 48), mask=mask)


def test_every_way_in_takes_a_mask_and_alpha_is_one():
    mask = ragged()
    expected = hazetorch.Adaptive()(chw(HAZY), mask=mask).permute(1, 2, 0).numpy()
    valid = mask[0].numpy()
    with_alpha = np.dstack([HAZY, mask[0].numpy() * np.uint8(200)])
    results = [
        hazetorch.dehaze(HAZY, mask=valid),
        hazetorch.dehaze(Image.fromarray(HAZY), mask=Image.fromarray(valid)),
        hazetorch.dehaze(with_alpha)[..., :3],
        hazetorch.dehaze(Image.fromarray(with_alpha)).convert("RGB"),
        hazetorch.VideoDehazer(mask=valid)(HAZY),
        hazetorch.VideoDehazer()(HAZY, mask=mask),
        Dehaze(mask=mask)(HAZY),
        Dehaze()(HAZY, mask=mask),
    ]
    assert all(np.array_equal(result, expected) for result in results)
    assert not np.array_equal(hazetorch.dehaze(HAZY)[valid], expected[valid])


def test_video_ignores_what_is_hidden(method):
    mask = ragged()
    frames = [chw(HAZY / 255) * gain for gain in (1, 0.97, 1.02)]
    first = hazetorch.VideoDehazer(method(), mask=mask)
    second = hazetorch.VideoDehazer(method(), mask=mask)
    for frame in frames:
        result = first(frame).where(mask, 0)
        assert torch.equal(result, second(frame.where(mask, torch.nan)).where(mask, 0))
    assert not torch.equal(result, method()(frame, mask=mask).where(mask, 0))
