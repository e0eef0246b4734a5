"""An estimate restores itself, whichever layer returns it."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

import hazetorch
from tests.images import chw, hazy_pair
from tests.layers import Wrapped

HAZY = chw(hazy_pair((96, 64))[0] / 255)
MASK = torch.arange(96).expand(1, 64, 96) < 80
LAYERS = [
    hazetorch.Adaptive(t0=0.6, exposure="auto", denoise=0),
    hazetorch.Visibility(t0=0.6, denoise=2),
    hazetorch.DarkChannel(t0=0.6, exposure="auto"),
    hazetorch.ColorAttenuation(t0=0.6),
    hazetorch.BrightnessMap(t0=0.6, eps=0.1),
    hazetorch.WhiteBalance(t0=0.6),
]
each_layer = pytest.mark.parametrize("layer", LAYERS, ids=lambda layer: type(layer).__name__)


@each_layer
@pytest.mark.parametrize("mask", [None, MASK])
def test_a_method_inside_another_gives_its_own_result(layer, mask):
    wanted = layer.decompose(HAZY, mask=mask)
    torch.testing.assert_close(Wrapped(Wrapped(layer)).decompose(HAZY, mask=mask), wanted)
    assert torch.equal(layer.estimate(HAZY, mask=mask).restore(HAZY, mask=mask), wanted.radiance)


@each_layer
def test_a_method_inside_another_is_smoothed_as_it_is_alone(layer):
    frames = torch.stack([HAZY * gain for gain in (0.95, 1, 0.97)])
    wanted = hazetorch.VideoDehazer(layer).batch(frames)
    assert (wanted - layer(frames)).abs().max() > 2e-3
    torch.testing.assert_close(torch.stack(hazetorch.VideoDehazer(Wrapped(layer))(list(frames))), wanted)


@each_layer
def test_the_outer_t0_applies_if_it_was_given(layer):
    assert Wrapped(layer, t0=0.9).decompose(HAZY).transmission.min() == pytest.approx(0.9)
    assert Wrapped(layer, t0=0.1).decompose(HAZY).transmission.min() < 0.6


def test_the_restoring_layer_decides_its_own_options():
    haze = hazetorch.Adaptive(denoise=0).estimate(HAZY)
    other = hazetorch.Adaptive(t0=0.7, denoise=0, exposure=1.2)
    assert torch.equal(other.restore(HAZY, haze), other(HAZY))
    assert not torch.equal(hazetorch.Adaptive().restore(HAZY, haze), haze.restore(HAZY))
    plain = hazetorch.Haze(torch.full_like(HAZY[:1], 0.8), 0.9)
    brighter = hazetorch.DarkChannel(exposure=1.2).restore(HAZY, plain)
    torch.testing.assert_close(brighter, (plain.restore(HAZY) * 1.2).clamp(0, 1))


def test_an_inner_method_may_be_given_other_images_than_the_frames():
    class Halves(hazetorch.Dehazer):
        def __init__(self):
            super().__init__()
            self.inner = hazetorch.DarkChannel()

        def estimate(self, image, *, mask=None):
            t = self.inner.estimate(torch.stack(image.chunk(2, -1))).transmission
            return hazetorch.Haze(torch.cat(list(t), -1), 0.85)

    video = hazetorch.VideoDehazer(Halves())
    torch.testing.assert_close(video([HAZY, HAZY])[1], Halves()(HAZY))


def enlarged(values):
    return F.interpolate(values.double(), HAZY.shape[1:], mode="bilinear").numpy()


@given(st.integers(1, 64), st.integers(1, 96), st.integers(2, 64), st.sampled_from([1, 3]), st.booleans())
def test_coarse_maps_of_ones_own(height, width, side, channels, as_bytes):
    t = torch.rand(2, 1, height, width) * 0.9 + 0.1
    light = torch.rand(2, channels, side, side) * 0.3 + 0.7
    images = torch.stack([HAZY, HAZY.flip(-1)])
    wanted = (enlarged(light) + (images.numpy() - enlarged(light)) / enlarged(t)).clip(0, 1)
    found = hazetorch.Haze(t, light).restore((images * 255).round().byte() if as_bytes else images)
    assert np.abs(found.numpy() / (255 if as_bytes else 1) - wanted).max() < (0.0021 if as_bytes else 1e-4)


class Coarse(hazetorch.Dehazer):
    def estimate(self, image, *, mask=None):
        small = F.adaptive_avg_pool2d(image, 8)
        t = 1.1 - small.amin(-3, keepdim=True)
        return hazetorch.Haze(t, small * 0.5 + 0.5, depth=1 - t)


def test_coarse_maps_decompose_train_and_are_smoothed(backend):
    image = HAZY.to(backend).clone().requires_grad_()
    scene = Coarse().decompose(image, mask=MASK.to(backend))
    assert scene.transmission.shape == scene.depth.shape == (1, 64, 96) and scene.airlight.shape == (3, 1, 1)
    assert torch.autograd.grad(scene.radiance.sum(), image)[0].isfinite().all()
    video = hazetorch.VideoDehazer(Coarse(), smoothing=0.9)
    video([HAZY, HAZY * 0.98])
    torch.testing.assert_close(video.last_estimate.airlight, F.adaptive_avg_pool2d(HAZY, 8) * 0.499 + 0.5)


@pytest.mark.parametrize("shape", [(3, 65, 8), (2, 8, 8), (5, 3, 8, 8)])
def test_an_airlight_map_that_does_not_fit_is_refused(shape):
    with pytest.raises(ValueError, match="airlight has shape"):
        hazetorch.Haze(torch.ones(1, 4, 4), torch.ones(shape)).restore(HAZY)
