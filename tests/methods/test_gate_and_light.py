"""The default's two further outputs: whether there is haze, and the light that the result needs."""

import copy

import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import hazetorch
from hazetorch import Adaptive
from hazetorch.functional.light import correct_light
from hazetorch.functional.motion import running_peak
from tests.command import run
from tests.images import chw, hazy_pair

HAZY, CLEAR = (chw(x) / 255 for x in hazy_pair())
DIM = HAZY * torch.tensor([0.5, 0.55, 0.65]).view(3, 1, 1)


def change(result, image):
    return float((result - image).abs().mean() * 255)


def doubting(logit, **options):
    """A layer whose head always gives this logit."""
    layer = Adaptive(**options)
    layer.net.head[1].weight[0] = 0
    layer.net.head[1].bias[0] = logit
    return layer


def test_assume_haze_skips_the_question(backend):
    image = HAZY.to(backend)
    assert change(doubting(-9).to(backend)(image), image) < 0.01
    sure = doubting(9).to(backend)(image)
    torch.testing.assert_close(doubting(-9, assume_haze=True).to(backend)(image), sure)
    assert change(sure, image) > 15


def test_dim_tinted_haze_gets_brighter_and_more_neutral(backend):
    off, half, full = (
        Adaptive(light_correction=x).to(backend)(DIM.to(backend)).mean((1, 2)) for x in (0, 0.5, 1)
    )
    assert (off < half).all() and (half < full).all() and full.mean() > 1.15 * off.mean()
    assert full[0] / full[2] > 1.05 * off[0] / off[2]


def test_clear_images_and_strength_zero_keep_their_light():
    assert change(Adaptive()(CLEAR * 0.6), CLEAR * 0.6) < 3
    torch.testing.assert_close(Adaptive(strength=0)(DIM), DIM)


def test_light_correction_per_image_has_a_gradient():
    amounts = torch.tensor([0.2, 0.8], requires_grad=True)
    result = Adaptive()(torch.stack([DIM, DIM]), light_correction=amounts)
    torch.testing.assert_close(result[1], Adaptive(light_correction=0.8)(DIM), atol=1e-4, rtol=0)
    result.mean().backward()
    assert (amounts.grad > 0).all()


@given(st.floats(1, 3))
def test_the_shoulder_is_monotonic_and_keeps_black_and_white(gain):
    ramp = torch.linspace(0, 1, 101).expand(1, 1, -1)
    result = correct_light(ramp, torch.full((1, 1, 1), gain)).flatten()
    assert (result.diff() > 0).all() and float(result[-1]) == pytest.approx(1, abs=1e-5)
    torch.testing.assert_close(result[:26], ramp.flatten()[:26] * gain)


@pytest.mark.parametrize("options", [{"assume_haze": True}, {"light_correction": 0.5}])
def test_earlier_weights_refuse_the_options(options):
    with pytest.raises(ValueError, match="v5"):
        Adaptive(weights="v4", **options)


def test_a_held_value_falls_only_on_evidence():
    values = torch.tensor([0.2, 1, 0, 0, 0, 0])[:, None]
    may_fall = torch.tensor([False, False, False, False, True, True])[:, None]
    held = running_peak(values, values[0], torch.ones_like(may_fall), may_fall, 0.1).flatten()
    assert held[:4].tolist() == pytest.approx([0.2, 1, 1, 1]) and 1 > held[4] > held[5] > 0


@pytest.mark.parametrize(("logit", "stays"), [(-2.2, True), (-9, False)])
def test_haze_in_a_video_stays_found_until_it_has_clearly_gone(logit, stays):
    layer = doubting(9)
    video = hazetorch.VideoDehazer(layer)
    first = change(video(HAZY), HAZY)
    layer.net.head[1].bias[0] = logit
    last = change(video.batch(HAZY.expand(80, -1, -1, -1))[-1], HAZY)
    assert change(layer(HAZY), HAZY) < 0.01
    assert last == pytest.approx(first if stays else 0, abs=0.5)


def test_measured_data_keeps_its_light_unless_asked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    floats = DIM.permute(1, 2, 0).numpy()
    tifffile.imwrite("a.tif", floats, photometric="rgb")
    Image.fromarray(np.rint(floats * 255).astype(np.uint8)).save("a.png")
    for source, flags, amount in (("a.tif", "", 0), ("a.tif", "--light-correction 1", 1), ("a.png", "", 1)):
        run(f"dehaze {source} -o b.png --overwrite {flags}")
        assert change(chw(np.array(Image.open("b.png"))) / 255, Adaptive(light_correction=amount)(DIM)) < 1.5


def test_a_checkpoint_of_v4_resumes_with_its_optimizer():
    def trained(layer, optimizer):
        optimizer.zero_grad()
        layer(HAZY).square().mean().backward()
        optimizer.step()
        return layer(HAZY)

    old, new = Adaptive(weights="v4", learnable=True), Adaptive(learnable=True)
    optimizers = [torch.optim.Adam(layer.parameters()) for layer in (old, new)]
    trained(old, optimizers[0])
    new.load_state_dict(old.state_dict())
    optimizers[1].load_state_dict(copy.deepcopy(optimizers[0].state_dict()))
    torch.testing.assert_close(trained(new, optimizers[1]), trained(old, optimizers[0]))
