"""Without kernels, a large image is restored in tiles."""

import pytest
import torch
from torch.overrides import TorchFunctionMode

import hazetorch
from hazetorch.layer import coarse_haze
from tests.images import chw, hazy_pair

IMAGE = torch.nn.functional.pad(chw(hazy_pair((300, 200))[0]), (0, 9, 30, 11)).expand(2, -1, -1, -1)


class Largest(TorchFunctionMode):
    """The most float values that an operator returned."""

    values = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and result.is_floating_point():
            self.values = max(self.values, result.numel())
        return result


@hazetorch.fused(False)
@pytest.mark.parametrize("layer", [hazetorch.Visibility(), hazetorch.Adaptive(exposure="auto", denoise=0)])
@pytest.mark.parametrize("masked", [False, True])
def test_tiles_give_the_same_result_from_small_temporaries(monkeypatch, layer, masked):
    mask = torch.rand(1, *IMAGE.shape[-2:]) < 0.9 if masked else None
    haze = layer.estimate(IMAGE[0, :, ::2, ::2])  # of a preview, and shared by the batch
    wanted = layer.restore(IMAGE, haze, mask=mask)
    monkeypatch.setattr(coarse_haze, "_CPU_TILE_PIXELS", 10_000)
    with Largest() as largest:
        found = layer.restore(IMAGE, haze, mask=mask)
    assert (found.int() - wanted).abs().max() <= 1 and largest.values < IMAGE.numel() / 4


@hazetorch.fused(False)
def test_gradients_are_computed_on_the_whole_image(monkeypatch):
    image = (IMAGE[0] / 255).requires_grad_()
    (wanted,) = torch.autograd.grad(hazetorch.Adaptive()(image).sum(), image)
    monkeypatch.setattr(coarse_haze, "_CPU_TILE_PIXELS", 10_000)
    assert torch.equal(torch.autograd.grad(hazetorch.Adaptive()(image).sum(), image)[0], wanted)
