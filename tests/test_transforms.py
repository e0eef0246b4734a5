import pickle

import kornia.augmentation as K
import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import tv_tensors
from torchvision.transforms import v2

import hazetorch
from hazetorch.transforms import Dehaze, RandomHaze
from tests.images import chw, hazy_pair

HAZY = hazy_pair((40, 30))[0]
IMAGE = chw(HAZY)


@pytest.mark.parametrize("transform", [Dehaze(), Dehaze("dark_channel", omega=0.8), RandomHaze()])
def test_mixed_sample(transform):
    others = {
        "boxes": tv_tensors.BoundingBoxes([[1, 2, 9, 9]], format="XYXY", canvas_size=(30, 40)),
        "mask": tv_tensors.Mask(torch.ones(3, 30, 40, dtype=torch.uint8)),
        "points": tv_tensors.KeyPoints([[3, 4]], canvas_size=(30, 40)),
        "label": torch.tensor(3),
        "name": "a",
    }
    pictures = {
        "image": tv_tensors.Image(IMAGE),
        "video": tv_tensors.Video(IMAGE.expand(2, -1, -1, -1)),
        "pil": Image.fromarray(HAZY),
    }
    out = v2.Compose([pickle.loads(pickle.dumps(transform))])(pictures | others)
    assert all(out[key] is value for key, value in others.items())
    assert all(type(out[key]) is type(value) for key, value in pictures.items())
    assert not torch.equal(out["image"], IMAGE)
    for same in (*out["video"], v2.functional.pil_to_tensor(out["pil"])):
        assert (same.int() - out["image"]).abs().max() <= 1


def test_dehaze_equals_the_function_and_checks_values():
    assert torch.equal(Dehaze()(IMAGE), hazetorch.dehaze(IMAGE))
    with pytest.raises(ValueError, match="before normalising"):
        v2.Compose([v2.Normalize([0.5] * 3, [0.2] * 3), Dehaze()])(IMAGE / 255)


def test_random_haze_follows_torch_seed():
    def draw(seed, **options):
        torch.manual_seed(seed)
        return RandomHaze(**options)(IMAGE)

    assert torch.equal(draw(1), draw(1)) and not torch.equal(draw(1), draw(2))
    assert torch.equal(draw(1, p=0), IMAGE)


@pytest.mark.parametrize("wrap", [lambda d: tv_tensors.Mask(d[0]), tv_tensors.Image])
def test_random_haze_uses_the_samples_depth(wrap):
    depth = torch.rand(1, 30, 40) * 20
    sample = {"depth": wrap(depth), "image": IMAGE / 255}
    out = RandomHaze(beta=0.1, airlight=0.8, tint=0)(sample)
    t = torch.exp(-0.1 * depth)
    torch.testing.assert_close(out["image"], IMAGE / 255 * t + 0.8 * (1 - t))
    assert out["depth"] is sample["depth"]


def test_layers_work_in_kornia_containers(method):
    layer = method()
    batch = IMAGE[None] / 255
    mask = torch.rand(1, 1, 30, 40).round()
    image, flipped = K.AugmentationSequential(
        K.RandomHorizontalFlip(p=1), layer, data_keys=["input", "mask"]
    )(batch, mask)
    torch.testing.assert_close(image, layer(batch.flip(-1)))
    assert torch.equal(flipped, mask.flip(-1))
    assert torch.equal(K.ImageSequential(layer)(batch), layer(batch))


@pytest.mark.parametrize("transform", [Dehaze(), RandomHaze()])
@pytest.mark.parametrize("mode", ["P", "L"])
def test_arrays_are_treated_and_label_pictures_pass(transform, mode):
    labels = Image.fromarray(HAZY[..., 0] // 64).convert(mode)
    boxes = np.array([[1.0, 2, 9, 9]])
    torch.manual_seed(1)
    expected = transform(IMAGE).permute(1, 2, 0)
    for image in (HAZY, Image.fromarray(HAZY)):
        torch.manual_seed(1)
        out = transform({"boxes": boxes, "labels": labels, "image": image})
        assert out["labels"] is labels and out["boxes"] is boxes
        assert type(out["image"]) is type(image) and np.array_equal(out["image"], expected)
    assert transform(Image.fromarray(HAZY).convert("P")).mode == "RGB"
