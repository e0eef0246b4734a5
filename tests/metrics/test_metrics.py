import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.color import deltaE_ciede2000, rgb2lab
from skimage.measure import shannon_entropy
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from benchmarks import reference as ref
from hazetorch import metrics
from tests.images import chw, hazy_pair, noise


@given(st.integers(0, 99), st.sampled_from(["noise", "photo", "grey"]))
def test_reference_metrics_match_scikit_image(device, seed, kind):
    a, b = (
        (noise(seed, 20, 25, 3), noise(seed + 1, 20, 25, 3))
        if kind != "photo"
        else (x / 255 for x in hazy_pair())
    )
    a = a[..., [0, 0, 0]] if kind == "grey" else a
    x = torch.stack([chw(a, device), chw(b, device)])
    y = torch.stack([chw(b, device)] * 2)
    ssim = structural_similarity(
        a, b, channel_axis=2, data_range=1, gaussian_weights=True, use_sample_covariance=False
    )
    assert metrics.psnr(x, y).tolist() == pytest.approx(
        [peak_signal_noise_ratio(b, a, data_range=1), np.inf], rel=1e-5
    )
    assert metrics.ssim(x, y).tolist() == pytest.approx([ssim, 1], abs=1e-4)
    assert metrics.ciede2000(x, y).tolist() == pytest.approx(
        [deltaE_ciede2000(rgb2lab(a), rgb2lab(b)).mean(), 0], rel=1e-3
    )


def test_contrast_and_entropy(device):
    levels = hazy_pair()[0][..., 0]
    assert metrics.contrast(chw(levels, device)).item() == pytest.approx(levels.std(), rel=1e-5)
    assert metrics.entropy(chw(levels, device)).item() == pytest.approx(shannon_entropy(levels), rel=1e-5)


def test_visibility_matches_a_plain_loop(device):
    hazy = hazy_pair((40, 30))[0][..., 1]
    clear = np.clip((hazy.astype(int) - 140) * 3, 0, 255).astype(np.uint8)
    before, after = (ref.visible_edges(x.astype(float)) for x in (hazy, clear))
    old, new = (
        np.hypot(*(ndimage.sobel(x.astype(float), i, mode="nearest") for i in (0, 1))) for x in (hazy, clear)
    )
    counted = after & (old > 0) & (new > 0)
    result = metrics.visibility(chw(clear, device), chw(hazy, device))
    assert result.e.item() == pytest.approx(after.sum() / before.sum() - 1, abs=0.01)
    assert result.r.item() == pytest.approx(np.exp(np.log(new[counted] / old[counted]).mean()), rel=0.01)
    assert result.sigma.item() == pytest.approx(np.isin(clear, (0, 255)).mean())


@pytest.mark.parametrize("shape", [(3, 1, 1), (3, 4, 30), (2, 1, 20, 20)])
def test_unchanged_image_gains_nothing(shape):
    for image in (torch.rand(shape), torch.zeros(shape)):
        assert [x.unique().item() for x in metrics.visibility(image, image)] == [0, 1, 0]


@pytest.mark.parametrize("name", ["psnr", "ssim", "ciede2000", "contrast", "entropy"])
def test_a_mask_gives_the_score_of_the_crop(name):
    metric = getattr(metrics, name)
    images = torch.rand(1 if name in ("contrast", "entropy") else 2, 2, 3, 20, 24)
    padded = torch.nn.functional.pad(images, (3, 9, 0, 5), value=torch.nan)
    mask = padded[0, 0, :1].isfinite()
    torch.testing.assert_close(metric(*padded, mask=mask), metric(*images))
    assert metric(*padded, mask=torch.zeros_like(mask)).isnan().all()
