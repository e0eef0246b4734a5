import numpy as np
import pytest
import torch

import hazetorch
from benchmarks import reference as ref
from hazetorch import functional as HF
from hazetorch.training import dark_channel_loss, fit_pairs, matting_loss, synthesize
from hazetorch.training.pretrain.loop import initialise, train_on_photographs
from tests.images import CLEAR, chw, hazy_pair, noise, photo


def sample(size=(160, 120)):
    image = hazy_pair(size)[0] / 255
    rows = ref.attenuation_rows(image)
    return image, rows, rows @ (0.3, 1.1, -0.9) + noise(0, *size[::-1]) * 0.3


def test_fit_matches_lstsq_and_skips_invalid_pixels(backend):
    image, rows, depth = sample()
    valid = noise(1, 120, 160) > 0.3
    depth[:5] = np.inf
    valid[:5] = True
    used = valid & np.isfinite(depth)
    theta, (squares,), *_ = np.linalg.lstsq(rows[used], depth[used])
    layer = hazetorch.ColorAttenuation().to(backend)
    report = layer.fit((chw(image[s]), chw(depth[s])[0], chw(valid[s])) for s in (slice(50), slice(50, None)))
    assert np.allclose(layer.theta.cpu(), theta, atol=1e-5) and report.pixels == used.sum()
    assert report.sigma == pytest.approx((squares / used.sum()) ** 0.5, rel=1e-4)
    assert report.r2 == pytest.approx(1 - squares / used.sum() / depth[used].var(), rel=1e-4)


@pytest.mark.slow
def test_fit_keeps_its_accuracy_over_100_megapixels(backend):
    image, rows, depth = sample((1000, 1000))
    report = hazetorch.ColorAttenuation().to(backend).fit([(chw(image), chw(depth))] * 101)
    assert report.pixels == 101_000_000
    assert np.allclose(report.theta, np.linalg.lstsq(rows.reshape(-1, 3), depth.ravel())[0], atol=1e-5)


def test_fit_to_transmission_divides_by_beta():
    image, rows, _ = sample()
    t = np.exp(-2 * rows @ (0.6, 0.5, -0.4))
    report = hazetorch.ColorAttenuation(beta=2).fit([(chw(image), chw(t))], target="transmission")
    assert report.theta == pytest.approx((0.6, 0.5, -0.4), abs=1e-4)


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        ([(torch.rand(1, 9, 9).expand(3, 9, 9), torch.rand(1, 9, 9))], "rank-deficient.*grey"),
        ([(torch.rand(3, 1, 1).expand(3, 9, 9), torch.rand(1, 9, 9))], "rank-deficient"),
        ([(torch.rand(3, 9, 9), torch.full((1, 9, 9), torch.nan))], "nothing to fit"),
        ([(torch.rand(3, 9, 9), torch.rand(1, 9, 8))], "depth has shape"),
        ([], "nothing to fit"),
    ],
)
def test_fit_refuses_and_keeps_theta(backend, batches, message):
    layer = hazetorch.ColorAttenuation().to(backend)
    with pytest.raises(ValueError, match=message):
        layer.fit(batches)
    assert torch.equal(layer.theta.cpu(), hazetorch.ColorAttenuation().theta)


def test_descent_finds_the_option_that_made_the_data(device):
    hazy = chw(hazy_pair((64, 48))[0] / 255)
    layer = hazetorch.DarkChannel(learnable=True).to(device)
    losses = fit_pairs(layer, [(hazy, hazetorch.DarkChannel(omega=0.6)(hazy))], steps=150, lr=0.1)
    assert len(losses) == 150 and layer.omega.item() == pytest.approx(0.6, abs=0.01)
    with pytest.raises(ValueError, match="learnable=True"):
        fit_pairs(hazetorch.DarkChannel(), [(hazy, hazy)])


def test_synthesis_is_physical_and_seeded(device):
    clear = chw(photo(CLEAR) / 255, device).expand(2, -1, -1, -1)
    made, again = (synthesize(clear, generator=torch.Generator().manual_seed(3)) for _ in range(2))
    t = torch.exp(-made.beta * made.depth)
    torch.testing.assert_close(made.hazy, clear * t + made.airlight * (1 - t))
    assert torch.equal(made.hazy, again.hazy) and not torch.equal(made.hazy[0], made.hazy[1])


def test_losses(device):
    hazy = hazy_pair((40, 30))[0] / 255
    image = chw(hazy, device)
    assert dark_channel_loss(image, patch_size=5).item() == pytest.approx(ref.dark(hazy, 5).mean(), rel=1e-5)
    coarse = HF.dark_channel(image, 5)
    gradients = [
        torch.autograd.grad(matting_loss(image, t.requires_grad_(), coarse), t)[0].norm()
        for t in (coarse.clone(), HF.soft_matting(image, coarse).value)
    ]
    assert gradients[1] < 1e-3 * gradients[0]


@pytest.mark.slow
def test_adaptive_training_is_seeded_and_learns():
    def train():
        torch.manual_seed(0)
        layer = hazetorch.Adaptive()
        initialise(layer.net, 0)
        return layer, list(train_on_photographs(layer, [CLEAR], steps=12, lr=3e-3, seed=1))

    (first, losses) = train()
    (second, _) = train()
    assert all(map(torch.equal, first.parameters(), second.parameters()))
    assert np.mean(losses[-4:]) < np.mean(losses[:4])
