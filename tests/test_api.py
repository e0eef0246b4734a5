import numpy as np
import pytest
import torch
from PIL import Image

import hazetorch
from tests.images import chw, hazy_pair, hwc

HAZY = hazy_pair()[0]


@pytest.mark.parametrize(
    ("dtype", "white"), [("u1", 255), ("u2", 65535), (">u2", 65535), ("f2", 1), ("f4", 1), ("f8", 1)]
)
def test_arrays_of_any_depth(dtype, white):
    result = hazetorch.dehaze((HAZY * (white / 255)).astype(dtype))
    assert result.dtype == dtype
    assert np.abs(result / white - hwc(hazetorch.Adaptive()(chw(HAZY / 255)))).max() < 0.004


def test_grey_alpha_reversed_and_read_only_arrays():
    alpha = np.arange(120 * 160, dtype=np.uint8).reshape(120, 160) | 1  # alpha 0 would be a mask
    assert np.array_equal(
        hazetorch.dehaze(np.dstack([HAZY, alpha])), np.dstack([hazetorch.dehaze(HAZY), alpha])
    )
    assert np.array_equal(hazetorch.dehaze(HAZY[..., 0]), hazetorch.dehaze(HAZY[..., :1])[..., 0])
    view = HAZY.copy()[..., ::-1]
    view.flags.writeable = False
    assert np.array_equal(hazetorch.dehaze(view), hazetorch.dehaze(view.copy()))


@pytest.mark.parametrize(
    ("mode", "kept"),
    [("RGB", "RGB"), ("RGBA", "RGBA"), ("L", "L"), ("LA", "LA"), ("P", "RGB"), ("CMYK", "RGB")],
)
def test_pil_images(mode, kept):
    image = Image.fromarray(HAZY).convert(mode)
    result = hazetorch.dehaze(image)
    assert result.mode == kept
    assert np.array_equal(result, hazetorch.dehaze(np.array(image.convert(kept))))


def test_gradients_flow_after_a_call_in_inference_mode():
    image = chw(HAZY / 255)
    with torch.inference_mode():
        hazetorch.dehaze(image, strength=0.77)
    hazetorch.dehaze(image.requires_grad_(), strength=0.77).sum().backward()
    assert image.grad.abs().sum() > 0


IMAGE = chw(HAZY / 255)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (IMAGE.permute(1, 2, 0), {}, "channels-last.*permute"),
        (IMAGE.numpy(), {}, "channels-first.*moveaxis"),
        (IMAGE * 255, {}, "0-255 scale by 255"),
        ((IMAGE - 0.45) / 0.22, {}, "mean and std; dehaze before"),
        (IMAGE * torch.nan, {}, "NaN"),
        (IMAGE.long(), {}, "int64; convert"),
        (IMAGE[0], {}, "add a channel axis"),
        (IMAGE[:, :0], {}, "no pixels"),
        ("photo.jpg", {}, "open files first"),
        (IMAGE, {"method": "dark_channel", "patch_size": 14}, "odd.*13 or 15"),
        (IMAGE, {"method": "dcp"}, "unknown method 'dcp'.*dark_channel"),
        (IMAGE, {"omega": 0.9}, "belongs to method dark_channel"),
        (IMAGE, {"method": "dark_channel", "omega": 95}, r"omega must be a number in \[0, 1\]"),
        (IMAGE, {"method": "dark_channel", "airlight": 200}, "airlight must be"),
        (IMAGE, {"method": "dark_channel", "refine": "box"}, "'guided' or 'matting'"),
        (IMAGE, {"strength": float("nan")}, "strength must be"),
        (IMAGE, {"t0": 0}, "t0 must be"),
    ],
)
def test_mistakes_name_the_cause_and_the_remedy(image, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hazetorch.dehaze(image, **options)


@pytest.mark.parametrize("name", ["adaptive", "visibility"])
@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32])
@pytest.mark.parametrize("size", [(1, 1), (37, 3), (161, 120)])
def test_interleaved_pixels_give_the_planar_result(name, dtype, size, backend):
    planes = chw(hazy_pair(size)[0], backend)[None]
    planes = planes if dtype == torch.uint8 else planes / 255
    expected = hazetorch.dehaze(planes, name)
    result = hazetorch.dehaze(planes.contiguous(memory_format=torch.channels_last), name)
    assert result.is_contiguous(memory_format=torch.channels_last)
    torch.testing.assert_close(result, expected, atol=1 if dtype == torch.uint8 else 1e-5, rtol=0)
    array = hazetorch.dehaze(planes[0].permute(1, 2, 0).cpu().numpy().copy(), name)
    assert array.flags.c_contiguous
    assert np.abs(array - hwc(expected[0])).max() <= (1 if dtype == torch.uint8 else 1e-4)
