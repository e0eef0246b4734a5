import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import hazetorch
from benchmarks import reference as ref
from hazetorch import functional as HF
from hazetorch.contract.precision import as_dtype
from hazetorch.functional.resample import resize, shrink
from hazetorch.functional.windows import _by_gathering, _by_pooling
from tests.images import chw, hwc, noise, photo

sides = st.integers(1, 40)
seeds = st.integers(0, 99)
channels = st.sampled_from([1, 3])


@given(sides, sides, channels, st.integers(0, 45), seeds)
def test_extrema_match_scipy(backend, height, width, count, radius, seed):
    image = noise(seed, height, width, count) - 0.5
    size = 2 * radius + 1
    x = chw(image, backend)
    assert np.array_equal(hwc(HF.dark_channel(x, size)), ref.dark(image.astype("f4"), size))
    assert np.array_equal(hwc(HF.bright_channel(x, size)), -ref.dark(-image.astype("f4"), size))
    assert np.array_equal(hwc(HF.min_pool(x, size)[-1:]), ref.erode(image[..., -1].astype("f4"), size))
    assert torch.equal(HF.max_pool(x, size), -HF.min_pool(-x, size))


@given(sides, sides, channels, st.integers(0, 45), seeds)
def test_priors_of_uint8_images_match_float64(backend, height, width, count, radius, seed):
    pixels = (noise(seed, height, width, count) * 256).astype(np.uint8)
    size = 2 * radius + 1
    image = chw(pixels, backend)
    light = noise(seed + 1, count) * 0.9 + 0.1
    assert np.allclose(hwc(HF.dark_channel(image, size)), ref.dark(pixels / 255, size))
    assert np.allclose(hwc(HF.bright_channel(image, size)), -ref.dark(pixels / -255, size))
    t = HF.estimate_transmission(image, tuple(light), patch_size=size, omega=0.9)
    assert np.allclose(hwc(t), 1 - 0.9 * ref.dark(pixels / 255 / light, size), atol=1e-5)


@given(st.integers(1, 90), st.integers(1, 90), st.integers(0, 70), seeds)
def test_the_other_ways_of_pooling_matches_scipy(device, height, width, radius, seed):
    plane = noise(seed, height, width) - 0.5
    size = 2 * radius + 1
    for way in (_by_pooling, _by_gathering, lambda x, n: _by_gathering(x, torch.tensor(n, device=device))):
        assert np.array_equal(hwc(way(chw(plane, device), size)), ref.erode(plane.astype("f4"), size))


@given(sides, sides, st.integers(0, 60), seeds)
def test_box_mean_shrinks_at_the_border(device, height, width, radius, seed):
    values = noise(seed, height, width, 2)
    assert np.allclose(hwc(HF.box_mean(chw(values, device), radius)), ref.box(values, radius), atol=3e-6)


@given(sides, sides, channels, st.integers(0, 45), seeds)
def test_guided_filter_matches_float64(backend, height, width, count, radius, seed):
    guide = noise(seed, height, width, count)
    source = noise(seed + 1, height, width, 2)
    result = hwc(HF.guided_filter(chw(guide, backend), chw(source, backend), radius, 1e-2))
    for c in range(2):
        assert np.allclose(result[..., c], ref.guided(guide, source[..., c], radius, 1e-2), atol=1e-4)


@given(
    st.sampled_from([1e-3, 1, 255]), st.sampled_from([1e-12, -1, 1e9]), st.sampled_from([1e-4, 1e-2]), seeds
)
def test_guided_filter_keeps_its_precision_at_any_scale(backend, guide_scale, scale, eps, seed):
    guide = noise(seed, 30, 41, 1).round() * guide_scale
    source = noise(seed + 1, 30, 41, 2) * [scale, 1]
    eps *= max(guide_scale, 1) ** 2
    result = hwc(HF.guided_filter(chw(guide, backend), chw(source, backend), 4, eps))
    for c, size in enumerate((abs(scale), 1)):
        assert np.abs(result[..., c] - ref.guided(guide, source[..., c], 4, eps)).max() < 1e-4 * size


def test_a_guide_out_of_range_changes_no_bit_of_another_image(backend):
    guide, source = torch.rand(2, 2, 1, 30, 41, device=backend)
    before = HF.guided_filter(guide, source, 4)
    guide[1] *= 255
    assert torch.equal(HF.guided_filter(guide, source, 4)[0], before[0])


@pytest.mark.parametrize("radius", [2, 900])
def test_a_tall_picture_that_guides_itself(backend, radius):
    x = chw(photo(size=(24, 2000))[..., 0] / 255, backend)
    expected = ref.guided(hwc(x), hwc(x), radius, 1e-3)
    assert np.abs(hwc(HF.guided_filter(x, x, radius)) - expected).max() < 2e-4


@pytest.mark.parametrize("count", [1, 3])
def test_guided_filter_matches_opencv_inside(backend, count):
    import cv2.ximgproc

    guide = (photo()[..., :count] / 255).astype("f4")
    source = noise(0, 100, 150).astype("f4")
    result = hwc(HF.guided_filter(chw(guide, backend), chw(source, backend), 5, 0.02))
    assert np.allclose(
        result[10:-10, 10:-10], cv2.ximgproc.guidedFilter(guide, source, 5, 0.02)[10:-10, 10:-10], atol=1e-4
    )


@pytest.mark.parametrize(("left", "error"), [(0.9, 2e-6), (0.1, 3e-4)])
def test_long_rows_keep_a_tiny_variance(backend, left, error):
    plane = np.where(np.arange(8192) < 4096, left, 0.9) + (noise(0, 64, 8192) - 0.5) * 0.002
    x = chw(plane, backend)
    assert np.abs(hwc(HF.guided_filter(x, x, 3, 1e-6)) - ref.guided(hwc(x), hwc(x), 3, 1e-6)).max() < error


def test_box_sums_are_safe_under_a_serial_float32_cumsum(monkeypatch):
    """As CUDA's is; the CPU's accumulates in float64."""
    monkeypatch.setattr(torch.Tensor, "cumsum", lambda x, dim: torch.from_numpy(x.numpy().cumsum(dim, "f4")))
    guide = chw(photo(size=(40, 3000))[..., 0] / 255)
    source = HF.min_pool(guide, 7)
    with hazetorch.fused(False):
        result = HF.guided_filter(guide, source, 4, 1e-6)
    assert np.abs(hwc(result) - ref.guided(hwc(guide), hwc(source), 4, 1e-6)).max() < 0.2 / 255


@pytest.mark.parametrize("count", [1, 3])
def test_subsampling_stays_near_the_full_filter(backend, count):
    image = chw(photo(size=(301, 203)), backend)
    coarse = HF.dark_channel(image, 9)
    full, quick = (HF.guided_filter(image[:count], coarse, 24, 1e-2, subsample=s) for s in (1, 4))
    assert (full - quick).abs().mean() < 0.006


@given(sides, sides, st.integers(1, 9), seeds)
def test_shrink_is_mirror_symmetric_and_keeps_constants(backend, height, width, factor, seed):
    x = chw(noise(seed, height, width), backend)
    torch.testing.assert_close(shrink(x.flip(1, 2), factor, factor), shrink(x, factor, factor).flip(1, 2))
    assert (shrink(torch.ones_like(x), factor, factor) - 1).abs().max() < 1e-6


@given(
    st.integers(1, 90),
    st.integers(1, 90),
    channels,
    st.sampled_from(["brightest", "mean"]),
    st.sampled_from([2, 6, 256]),
    seeds,
)
def test_airlight_averages_ties(backend, height, width, count, pick, levels, seed):
    image = (np.floor(noise(seed, height, width, count) * levels) * (255 // (levels - 1))).astype(np.uint8)
    score = ref.dark(image / 255, 3)
    result = HF.estimate_airlight(chw(image, backend), chw(score, backend), pick=pick)
    assert np.allclose(hwc(result).ravel(), ref.airlight(image / 255, score, pick), atol=1e-5)


@pytest.mark.parametrize("fraction", [0.001, 0.3, 1])
def test_airlight_candidates_are_the_top_fraction(backend, fraction):
    image = noise(0, 200, 300, 3)
    score = noise(1, 200, 300)
    expected = image[score >= np.sort(score, None)[-int(60000 * fraction)]].mean(0)
    result = HF.estimate_airlight(chw(image, backend), chw(score, backend), fraction=fraction, pick="mean")
    assert np.allclose(hwc(result).ravel(), expected, atol=1e-5)


@given(seeds, st.booleans())
def test_trough_matches_a_plain_search(backend, seed, descending):
    rng = np.random.default_rng(seed)
    values = rng.normal(rng.choice(rng.random(3), (50, 60)), 0.04).astype("f4")
    assert HF.first_trough(chw(values, backend), descending=descending).item() == ref.trough(
        values, descending
    )


def test_recovery_inverts_add_haze(backend):
    clear = torch.rand(2, 3, 9, 11, device=backend)
    t = torch.rand(2, 1, 9, 11, device=backend) * 0.8 + 0.2
    light = torch.tensor([[0.7, 0.8, 0.9], [1, 0.9, 0.6]], device=backend)
    hazy = HF.add_haze(clear, t, light)
    torch.testing.assert_close(hazy, clear * t + light[..., None, None] * (1 - t))
    torch.testing.assert_close(HF.recover_radiance(hazy, t, light), clear)
    torch.testing.assert_close(HF.transmission_from_depth(HF.depth_from_transmission(t, beta=2), beta=2), t)
    assert HF.depth_from_transmission(torch.full((1, 1, 1), 0.5)).item() == pytest.approx(np.log(2))


def test_uint8_is_rounded_and_never_wraps(backend):
    values = torch.tensor([-3, 0.4 / 255, 0.6 / 255, 254.6 / 255, 1.004, 40], device=backend).view(1, 1, -1)
    assert as_dtype(values, torch.uint8).flatten().tolist() == [0, 0, 1, 255, 255, 255]
    image = torch.tensor([0, 127, 129, 255], dtype=torch.uint8, device=backend).view(1, 1, -1)
    t = torch.full((1, 1, 4), 0.15, device=backend)
    assert HF.recover_radiance(image, t, 128 / 255).flatten().tolist() == [0, 121, 135, 255]


PER_IMAGE = {
    "omega": lambda x, v: HF.estimate_transmission(x, 0.9, patch_size=3, omega=v),
    "t0": lambda x, v: HF.recover_radiance(x, x[:, :1], 0.9, t0=v),
    "eps": lambda x, v: HF.guided_filter(x[:, :1], x, 2, v),
    "color eps": lambda x, v: HF.guided_filter(x, x[:, :1], 2, v, subsample=2),
    "beta": lambda x, v: HF.transmission_from_depth(x[:, :1], beta=v),
    "transmission": lambda x, v: HF.add_haze(x, v, 0.9),
    "gamma": lambda x, v: HF.enhance_transmission(x[:, :1], gamma=v),
    "delta": lambda x, v: HF.fuse_transmission(x[:, :1], x[:, 1:2], 0.5, 0.5, delta=v),
    "sharpen eps": lambda x, v: HF.unsharp_mask(x, x[:, :1], radius=2, eps=v),
    "lam": lambda x, v: HF.soft_matting(x, x[:, :1].flip(-1), v).value,
}


@pytest.mark.parametrize("stage", PER_IMAGE.values(), ids=PER_IMAGE)
def test_options_may_differ_per_image(backend, stage):
    x = torch.rand(3, 3, 8, 9, device=backend)
    values = [0.25, 0.5, 0.75]
    expected = torch.cat([stage(x[i : i + 1], value) for i, value in enumerate(values)])
    torch.testing.assert_close(stage(x, torch.tensor(values, device=backend)), expected, atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="one per image"):
        stage(x, torch.ones(2, device=backend))


@pytest.mark.parametrize("stage", PER_IMAGE.values(), ids=PER_IMAGE)
def test_gradients_reach_image_and_option(stage):
    x = (torch.rand(2, 3, 5, 6, dtype=torch.float64) * 0.8 + 0.1).requires_grad_()
    value = torch.tensor([0.3, 0.6], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(stage, (x, value), fast_mode=True)


@pytest.mark.parametrize(
    "stage", [lambda x: HF.box_mean(x, 2), lambda x: resize(x, 11, 4), lambda x: shrink(x, 2, 4)]
)
def test_own_backward_passes_to_second_order(stage):
    x = torch.rand(1, 5, 7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(stage, x)
    assert torch.autograd.gradgradcheck(lambda x: stage(x * x), x)


def test_misaligned_maps_are_named():
    with pytest.raises(ValueError, match=r"source has shape \(1, 4, 5\)"):
        HF.guided_filter(torch.rand(3, 4, 4), torch.rand(1, 4, 5))
    with pytest.raises(ValueError, match="airlight has shape"):
        HF.add_haze(torch.rand(3, 4, 4), 0.5, (0.5, 0.5))
