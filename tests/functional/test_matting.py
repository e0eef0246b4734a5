import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import hazetorch
from benchmarks import reference as ref
from hazetorch import functional as HF
from hazetorch.functional.matting import laplacian
from hazetorch.functional.matting.multilevel import multilevel_for, precondition
from tests.images import chw, decibels, hazy_pair, hwc, noise, photo

sides = st.integers(3, 12)


def problem(image):
    return image, 1 - 0.95 * ref.dark(image, 7)


@given(sides, sides, st.sampled_from([1, 3]), st.integers(0, 99))
def test_operator_is_equation_14(backend, height, width, channels, seed):
    image = noise(seed, height, width, channels)
    size = height * width
    weights = laplacian.affinities(chw(image, backend)[None], 1e-7, None).expand(size, -1, -1, -1)
    dense = laplacian.stencil_product(
        weights, torch.eye(size, device=backend).view(size, 1, height, width), 0.0
    )
    assert np.allclose(dense.flatten(1).cpu(), ref.matting_laplacian(image, 1e-7).toarray(), atol=2e-5)


@pytest.mark.slow  # importing pymatting compiles it
def test_reference_agrees_with_pymatting():
    import pymatting

    image = noise(0, 8, 9, 3)
    assert np.allclose(
        pymatting.cf_laplacian(image, 1e-7).toarray(), ref.matting_laplacian(image, 1e-7).toarray()
    )


@given(st.integers(1, 40), st.integers(1, 40))
def test_preconditioner_is_symmetric_and_the_same_on_both_paths(height, width):
    image = torch.rand(2, 3, height, width)
    (u, v) = torch.randn(2, 2, 1, height, width)
    multilevel = multilevel_for(image, laplacian.affinities(image, 1e-7, None), 1e-2, 1e-2, None)

    def apply(residual):
        return precondition(residual, *multilevel)[0]

    with hazetorch.fused(False):
        plain = apply(u)
    torch.testing.assert_close(apply(u), plain, atol=1e-3 * plain.abs().max().item(), rtol=0)
    assert (apply(u) * v).sum().item() == pytest.approx((apply(v) * u).sum().item(), rel=1e-2, abs=1e-2)


SCENES = {
    "plain": lambda x: x,
    "saturated": lambda x: np.minimum(x * 1.4, 1),
    "grey": lambda x: x[..., :1],
    "grey as colour": lambda x: x[..., [0, 0, 0]],
    "flat sky": lambda x: np.where(np.arange(len(x))[:, None, None] < 50, 0.8, x),
}


@pytest.mark.parametrize("change", SCENES.values(), ids=SCENES)
def test_error_against_a_direct_solve(backend, change):
    image, coarse = problem(change(photo() / 255))
    solution = HF.soft_matting(chw(image, backend), chw(coarse, backend))
    assert solution.converged and solution.iterations < 400
    assert np.abs(hwc(solution.value) - ref.soft_matting(image, coarse)).max() < 2e-3


@pytest.mark.parametrize("shape", [(3, 5, 6), (1, 4, 5), (3, 2, 5)])
def test_gradcheck(shape):
    inputs = (
        torch.rand(2, *shape),
        torch.rand(2, 1, *shape[1:]),
        torch.tensor(0.01),
        torch.tensor([1e-3, 1e-2]),
    )
    inputs = [x.double().requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(lambda *x: HF.soft_matting(*x).value, inputs, fast_mode=True)


def test_float32_gradient_is_near_float64(backend):
    image, coarse = problem(photo(size=(48, 32)) / 255)
    gradients = []
    for dtype, where in ((torch.float32, backend), (torch.float64, "cpu")):
        inputs = [chw(x).to(where, dtype).requires_grad_() for x in (image, coarse)]
        gradients.append(torch.autograd.grad(HF.soft_matting(*inputs).value.square().mean(), inputs))
    # The image's gradient rests on residuals near float32's resolution of the map.
    for low, high, error in zip(*gradients, (0.08, 1e-3), strict=True):
        assert (low.cpu() - high).norm() < error * high.norm()


def test_backward_stores_no_iterates():
    def saved(limit):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            image = torch.rand(3, 20, 20, requires_grad=True)
            HF.soft_matting(image, torch.rand(1, 20, 20), max_iterations=limit, early_exit=False)
        return sum(sizes)

    assert 0 < saved(3) == saved(60)


def test_stopping_short_is_reported(backend):
    image, coarse = (chw(x, backend) for x in problem(photo() / 255))
    short = HF.soft_matting(image, coarse, max_iterations=2)
    assert not short.converged and short.iterations == 2
    assert short.residual > 100 * HF.soft_matting(image, coarse).residual
    with pytest.warns(hazetorch.ConvergenceWarning, match="1 of 1 images in 2 iterations"):
        hazetorch.SoftMatting(max_iterations=2)(image, coarse)


def test_each_image_stops_on_its_own(backend):
    image, coarse = (chw(x, backend) for x in problem(photo(size=(60, 40)) / 255))
    images = torch.stack([image, image * 0, image * 0 + 0.5, image * torch.nan])
    batch = HF.soft_matting(images, torch.stack([coarse, coarse * 0, coarse * 0 + 0.3, coarse]))
    alone = HF.soft_matting(image, coarse)
    assert batch.converged.tolist() == [True, True, True, False]
    assert batch.iterations.tolist()[:3] == [alone.iterations.item(), 0, 0]
    torch.testing.assert_close(batch.value[:3], torch.stack([alone.value, coarse * 0, coarse * 0 + 0.3]))


@pytest.mark.parametrize("shape", [(1, 1), (2, 9), (9, 1)])
def test_image_without_a_window_keeps_its_coarse_map(backend, shape):
    coarse = torch.rand(1, *shape, device=backend)
    solution = HF.soft_matting(torch.rand(3, *shape, device=backend), coarse)
    assert solution.converged and torch.allclose(solution.value, coarse)


def test_energy_is_equation_13():
    image = noise(0, 7, 8, 3)
    t = noise(1, 7, 8)
    coarse = noise(2, 7, 8)
    expected = t.ravel() @ ref.matting_laplacian(image, 1e-7) @ t.ravel() + 0.1 * np.sum((t - coarse) ** 2)
    assert HF.matting_energy(chw(image), chw(t), chw(coarse), lam=0.1).item() == pytest.approx(
        expected, rel=1e-4
    )


def test_large_images_are_refused_or_subsampled():
    huge = torch.zeros(1, 1, 1).expand(3, 6000, 8000)
    with pytest.raises(ValueError, match="subsample=3"):
        HF.soft_matting(huge, huge[:1])
    hazy, _ = hazy_pair((320, 240))
    full, quick = (
        hazetorch.dehaze(hazy, "dark_channel", refine=hazetorch.SoftMatting(subsample=s)) for s in (1, 2)
    )
    assert decibels(full, quick) > 32
