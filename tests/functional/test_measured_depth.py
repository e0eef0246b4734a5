"""Filling the holes of measured depth, and measuring the attenuation with it."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hazetorch import functional as HF
from hazetorch.functional.depth import depth_problems, fill_holes, with_holes
from tests.images import as_lidar, in_fog, road

CLEAR, DEPTH = road()


def two_walls():
    """A dark wall at 10 m, and from column 45 a bright one at 50 m."""
    is_far = (torch.arange(96) >= 45).expand(1, 64, 96)
    return torch.where(is_far, 0.8, 0.2).expand(3, -1, -1), torch.where(is_far, 50.0, 10.0)


def test_filled_edges_follow_the_image_and_samples_are_kept():
    image, depth = two_walls()
    sensed = depth.clone()
    sensed[:, 20:44, 38:70] = math.nan  # the edge is far from the middle of the hole
    filled = fill_holes(image, sensed)
    assert torch.equal(filled[~sensed.isnan()], depth[~sensed.isnan()])
    beside_edge = (torch.arange(96) - 44.5).abs() < 3
    assert (filled / depth).log().abs()[..., ~beside_edge].max() < 0.15


def test_a_far_mismatch_does_not_spread():
    depth = torch.full((1, 64, 96), 10.0)
    depth[:, 20:44, 30:70] = math.nan
    depth[:, 30, 29] = 15_000
    assert fill_holes(torch.rand(3, 64, 96), depth).max() < 10.5


def test_what_lies_above_the_top_beam_is_far():
    sensed = with_holes(as_lidar(DEPTH))
    filled = fill_holes(CLEAR, sensed)
    assert filled[:, :24].min() > 2 * sensed.nan_to_num().max()
    assert (filled / DEPTH)[:, 48:].log().abs().max() < 0.1


@given(st.integers(0, 99), st.integers(1, 12), st.integers(1, 12), st.floats(0, 1))
def test_any_holes_are_filled_and_images_stay_apart(seed, height, width, holes):
    torch.manual_seed(seed)
    image = torch.rand(2, 3, height, width)
    depth = (1 + 50 * torch.rand(2, 1, height, width)).masked_fill(
        torch.rand(2, 1, height, width) < holes, math.nan
    )
    filled = fill_holes(image, depth)
    assert filled.isfinite().all() and filled.min() >= 0
    torch.testing.assert_close(filled[1], fill_holes(image[1], depth[1]))


def test_problems_are_named():
    assert not depth_problems(DEPTH)
    assert "holes" in depth_problems(with_holes(as_lidar(DEPTH)))[0]
    assert "falls upward" in depth_problems(1 / DEPTH + 1e-3)[0]


def test_infinite_depth_has_a_finite_gradient():
    beta = torch.tensor(0.1, requires_grad=True)
    depth = torch.tensor([[[5.0, math.inf]]], requires_grad=True)
    t = HF.transmission_from_depth(depth, beta=beta)
    t.sum().backward()
    assert t.flatten().tolist() == pytest.approx([math.exp(-0.5), 0])
    assert float(beta.grad) == pytest.approx(-5 * math.exp(-0.5)) and depth.grad.isfinite().all()


@pytest.mark.parametrize("sensor", [torch.clone, as_lidar])
def test_visibility_and_airlight_of_each_image(device, sensor):
    visibilities = [50, 100, 200, 400]
    airlights = [(0.6, 0.6, 0.62), (0.9, 0.85, 0.8), (0.75, 0.8, 0.85), (0.95, 0.95, 0.95)]
    hazy = torch.stack([in_fog(CLEAR, DEPTH, *air) for air in zip(visibilities, airlights, strict=True)])
    depth = sensor(DEPTH).expand(4, -1, -1, -1)
    air = HF.estimate_attenuation((hazy * 255).round().byte().to(device), depth.to(device))
    assert air.determined.all()
    assert air.visibility.tolist() == pytest.approx(visibilities, rel=0.12)
    torch.testing.assert_close(air.airlight.flatten(1).cpu(), torch.tensor(airlights), atol=0.01, rtol=0)
    torch.testing.assert_close(air.beta, math.log(20) / air.visibility)


ROOM = torch.linspace(4, 2, 128)[:, None].expand(1, 128, 192)


@pytest.mark.parametrize(
    ("image", "depth"),
    [
        pytest.param(in_fog(torch.rand(3, 128, 192), ROOM, 30), ROOM, id="nothing far"),
        pytest.param(CLEAR, DEPTH, id="clear air"),
        pytest.param(in_fog(CLEAR, DEPTH, 100), DEPTH.flip(-2), id="another depth"),
        pytest.param(CLEAR, torch.zeros_like(DEPTH), id="only holes"),
        pytest.param(torch.rand(3, 1, 1), torch.ones(1, 1, 1), id="one pixel"),
    ],
)
def test_it_says_when_the_data_determines_nothing(image, depth):
    air = HF.estimate_attenuation(image, depth)
    assert not air.determined and all(x.isfinite().all() for x in air)


def test_masked_and_nan_pixels_influence_nothing():
    hazy = in_fog(CLEAR, DEPTH, 100)
    mask = (torch.arange(192) >= 60).expand(1, 128, 192)
    masked = HF.estimate_attenuation(hazy * mask, DEPTH, mask=mask)
    torch.testing.assert_close(masked, HF.estimate_attenuation(hazy.where(mask, math.nan), DEPTH))
    assert float(masked.visibility) == pytest.approx(100, rel=0.1)
