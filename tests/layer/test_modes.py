"""A user's method with a training mode, and with weights of another precision."""

import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import hazetorch
from hazetorch.batch import dehaze_files
from hazetorch.transforms import Dehaze
from tests.images import chw, hazy_pair
from tests.layers import Small

HAZY = hazy_pair((64, 48))[0]
WANTED = hazetorch.dehaze(HAZY, Small().eval())


def in_a_job(layer, folder):
    Image.fromarray(HAZY).save(folder / "a.png")
    assert dehaze_files(folder / "a.png", folder / "b.png", layer).ok
    return Image.open(folder / "b.png")


def loaded(layer, folder):
    hazetorch.register_method("small")(Small)
    hazetorch.save(layer, folder / "model")
    return hazetorch.load(folder / "model")(chw(HAZY)).permute(1, 2, 0).numpy()


def on_threads(layer, folder):
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(lambda _: hazetorch.dehaze(HAZY, layer), range(40)))


WAYS = {
    "dehaze": lambda layer, _: hazetorch.dehaze(HAZY, layer),
    "transform": lambda layer, _: Dehaze(layer)(Image.fromarray(HAZY)),
    "video": lambda layer, _: hazetorch.VideoDehazer(layer)(HAZY),
    "job": in_a_job,
    "load": loaded,
    "threads": on_threads,
}


@pytest.mark.parametrize("way", WAYS)
def test_it_runs_in_evaluation_mode_and_is_left_as_it_was(way, tmp_path):
    layer = Small()
    layer.net[0].eval()
    modes = [module.training for module in layer.modules()]
    state = copy.deepcopy(layer.state_dict())
    assert np.abs(np.array(WAYS[way](layer, tmp_path), int) - WANTED).max() <= 1
    assert [module.training for module in layer.modules()] == modes
    torch.testing.assert_close(layer.state_dict(), state, atol=0, rtol=0)
    assert (layer(chw(HAZY)).int() - chw(WANTED)).abs().max() > 20  # which is what training mode gives


class Refiner(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv2d(4, 1, 3, padding=1)

    def forward(self, image, coarse):
        image = image / 255 if image.dtype == torch.uint8 else image
        return coarse + 0.1 * self.conv(torch.cat([image, coarse], -3))


@pytest.mark.parametrize("weights", [torch.float16, torch.bfloat16, torch.float64, torch.float32])
@pytest.mark.parametrize("pixels", [torch.uint8, torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("make", [Small, lambda: hazetorch.DarkChannel(refine=Refiner())])
def test_convolutions_of_any_precision_take_any_image(make, weights, pixels):
    layer = make().eval()
    image = chw(HAZY)[None] if pixels == torch.uint8 else chw(HAZY / 255)[None].to(pixels)
    wanted = layer(chw(HAZY / 255)[None])
    found = layer.to(weights)(image)
    assert found.dtype == pixels
    assert (found / (255 if pixels == torch.uint8 else 1) - wanted).abs().max() < 0.03
