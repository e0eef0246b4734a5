"""The tensor contract, for every method on every backend."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F

import hazetorch
from hazetorch import functional as HF
from tests.images import chw, hazy_pair, photo

HARD = {
    "black": torch.zeros(3, 24, 32),
    "white": torch.ones(3, 24, 32),
    "flat": torch.full((3, 24, 32), 20 / 255),
    "stripes": torch.eye(3).repeat_interleave(11, 1)[:, None].expand(3, 24, 33),
    "letterboxed": F.pad(chw(photo(size=(32, 12)) / 255), (0, 0, 6, 6)),
    "one pixel": torch.full((3, 1, 1), 0.6),
    "thin": chw(photo(size=(500, 3)) / 255),
    "tall": chw(photo(size=(2, 300)) / 255),
}
hard = pytest.mark.parametrize("image", HARD.values(), ids=HARD)
GPU_ROUNDING = 2e-5  # there, each layout and type has binaries of its own, which round differently


@hard
def test_hard_images_stay_finite_and_in_range(backend, method, image):
    scene = method().to(backend).decompose(image.to(backend))
    assert all(part.isfinite().all() for part in scene)
    assert 0 <= scene.radiance.min() <= scene.radiance.max() <= 1
    assert 0.0999 <= scene.transmission.min() <= scene.transmission.max() <= 1


@hard
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16, "autocast"])
def test_gradients_are_finite(device, method, image, dtype):
    layer = method(learnable=True).to(device)
    x = image.to(device, torch.float32 if dtype == "autocast" else dtype).clone().requires_grad_()
    with torch.autocast(device.type, enabled=dtype == "autocast"):
        result = layer(x)
    result.float().sum().backward()
    assert all(value.grad.isfinite().all() for value in (x, *layer.parameters()))


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float16, torch.bfloat16, torch.float32])
@pytest.mark.parametrize("shape", [(3, 9, 12), (1, 9, 12), (2, 1, 3, 9, 12), (0, 3, 9, 12)])
def test_shape_dtype_and_device_are_kept(backend, method, dtype, shape):
    image = (torch.rand(shape) * (255 if dtype == torch.uint8 else 1)).to(backend, dtype)
    before = image.clone()
    layer = method().to(backend)
    result = layer(image)
    scene = layer.decompose(image)
    assert (result.shape, result.dtype, result.device) == (image.shape, dtype, image.device)
    assert torch.equal(image, before) and torch.equal(scene.radiance, result) and not result.requires_grad
    assert scene.transmission.shape == scene.depth.shape == (*shape[:-3], 1, 9, 12)
    assert scene.airlight.shape == (*shape[:-2], 1, 1)


def test_half_types_and_autocast_compute_in_float32(backend, method):
    image = chw(photo() / 255, backend).half()
    layer = method().to(backend)
    expected = layer(image.float())
    if image.is_cpu:
        assert torch.equal(layer(image), expected.half())
    assert (layer(image) - expected).abs().max() <= torch.finfo(torch.half).eps / 4 + GPU_ROUNDING
    with torch.autocast(backend.type):
        assert torch.equal(layer(image.float()), expected)
    assert (layer.half()(image) - expected).abs().mean() < 0.003


@pytest.mark.filterwarnings("ignore:.* will give wrong results")
def test_images_in_a_batch_are_independent(backend, method):
    batch = torch.stack([chw(x / 255, backend) for x in (photo(), photo(), hazy_pair((150, 100))[0])])
    batch[1, 0, 5, 5] = torch.nan
    layer = method().to(backend)
    torch.testing.assert_close(
        layer(batch)[::2], torch.stack([layer(batch[0]), layer(batch[2])]), atol=2e-3, rtol=0
    )


def test_memory_layout_does_not_matter(backend, method):
    batch = torch.rand(2, 3, 20, 30, device=backend)
    layer = method().to(backend)
    same = partial(torch.testing.assert_close, atol=0 if batch.is_cpu else GPU_ROUNDING, rtol=0)
    same(layer(batch.contiguous(memory_format=torch.channels_last)), layer(batch))
    assert torch.equal(layer(batch[..., ::2]), layer(batch[..., ::2].contiguous()))


def test_mirroring_mirrors_the_result(backend, method):
    image = chw(hazy_pair((151, 101))[0] / 255, backend)
    layer = method().to(backend)
    difference = (layer(image.flip(-1)).flip(-1) - layer(image)).abs()
    assert difference.max() < 1e-3


@pytest.mark.slow
def test_preview_and_full_size_look_alike(method):
    large = chw(hazy_pair((4096, 3072))[0])
    preview = method()(F.avg_pool2d(large / 255, 8))
    assert (F.avg_pool2d(method()(large) / 255, 8) - preview).abs().mean() < 0.03


@pytest.mark.parametrize(
    "method", [hazetorch.DarkChannel, hazetorch.ColorAttenuation, partial(hazetorch.Adaptive, weights="v1")]
)
def test_scene_explains_the_image(backend, method):
    image = chw(hazy_pair()[0] / 255, backend)
    scene = method().to(backend).decompose(image)
    unclipped = (scene.radiance > 0) & (scene.radiance < 1)
    assert (HF.add_haze(*scene[:3]) - image)[unclipped].abs().max() < 1e-5


@pytest.mark.slow
def test_gradcheck(method):
    image = (torch.rand(2, 3, 9, 11, dtype=torch.float64) * 0.4 + 0.45).requires_grad_()
    layer = method(learnable=True).double()
    names, values = zip(*layer.named_parameters(), strict=True)

    def run(image, *values):
        return torch.func.functional_call(layer, dict(zip(names, values, strict=True)), image)

    assert torch.autograd.gradcheck(run, (image, *values), fast_mode=True)
