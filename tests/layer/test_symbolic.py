import pytest
import torch
from torch import fx, nn
from torchvision.models.feature_extraction import create_feature_extractor

import hazetorch
from tests.images import chw, hazy_pair

IMAGE = chw(hazy_pair((48, 36))[0] / 255)[None]
MASK = torch.arange(48).expand(1, 1, 36, 48) > 9


def test_a_model_traces_and_still_trains(method):
    model = nn.Sequential(method(learnable=True), nn.Conv2d(3, 2, 1))
    traced = fx.symbolic_trace(model)
    for image in (IMAGE, IMAGE[..., :20, :30]):
        assert torch.equal(traced(image), model(image))
    traced(IMAGE).sum().backward()
    assert traced.state_dict().keys() == model.state_dict().keys()
    assert all(p.grad is not None for p in model.parameters())


@pytest.mark.parametrize(
    "layer", [hazetorch.Adaptive(), hazetorch.Normalized(hazetorch.DarkChannel(), std=0.9)]
)
def test_features_can_be_extracted(layer):
    model = nn.Sequential(layer, nn.Conv2d(3, 2, 1), nn.ReLU())
    features = create_feature_extractor(model, {"0": "clear", "1": "conv"})(IMAGE)
    assert torch.equal(features["clear"], layer(IMAGE)) and torch.equal(features["conv"], model[:2](IMAGE))


def test_a_layer_traces_by_itself():
    layer = hazetorch.Visibility()
    traced = fx.symbolic_trace(layer)
    assert torch.equal(traced(IMAGE), layer(IMAGE)) and torch.equal(traced(IMAGE, MASK), layer(IMAGE, MASK))


def test_masks_lists_scenes_and_the_function():
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = hazetorch.Adaptive()

        def forward(self, image, mask):
            first, second = self.layer([image, image.flip(-2)], mask=[mask, None])
            t = self.layer.decompose(image, mask=mask).transmission
            return first + second * t + hazetorch.dehaze(image, "dark_channel", omega=0.5)

    model = Model()
    assert torch.equal(fx.symbolic_trace(model)(IMAGE, MASK), model(IMAGE, MASK))


def test_the_two_halves_trace():
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = hazetorch.Adaptive()

        def forward(self, image):
            return self.layer.restore(image, self.layer.estimate(image[..., ::2, ::2]))

    model = Model()
    assert torch.equal(fx.symbolic_trace(model)(IMAGE), model(IMAGE))
