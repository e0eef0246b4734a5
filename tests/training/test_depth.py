"""Measured depth in training: where it is found, its holes and units, and a β for each image."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import tv_tensors
from torchvision.transforms import v2

import hazetorch
from benchmarks import reference as ref
from hazetorch.datasets.attenuation import read_betas
from hazetorch.datasets.depth import DepthFormat
from hazetorch.transforms import RandomHaze
from tests.command import run
from tests.images import chw, hazy_pair

CLEAR = chw(hazy_pair((40, 30))[1] / 255)
METRES = torch.linspace(5, 60, 40).expand(30, 40).round()
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def hazy(clear, metres):
    t = torch.exp(-0.02 * metres)
    return clear * t + 0.8 * (1 - t)


def haze(**options):
    return RandomHaze(beta=0.02, airlight=0.8, tint=0, **options)


def test_depth_is_found_in_a_target_and_follows_its_image():
    depth = tv_tensors.Mask(METRES)
    transform = v2.Compose([v2.RandomHorizontalFlip(1), v2.CenterCrop(20), haze()])
    expected = hazy(CLEAR, METRES).flip(-1)[:, 5:25, 10:30]
    for image, target in (
        transform(CLEAR, {"depth": depth, "id": 3}),
        transform([CLEAR, {"depth": depth, "id": 3}]),
    ):
        torch.testing.assert_close(image, expected)
        assert isinstance(target["depth"], tv_tensors.Mask) and target["id"] == 3


@pytest.mark.parametrize("wrap", [torch.clone, pytest.param(torch.Tensor.numpy, id="array")])
def test_a_plain_depth_is_used_with_a_warning(wrap):
    with pytest.warns(UserWarning, match="tv_tensors.Mask"):
        image, _ = haze()(CLEAR, {"depth": wrap(METRES)})
    torch.testing.assert_close(image, hazy(CLEAR, METRES))


@pytest.mark.parametrize(("hole", "dtype"), [(0, torch.uint16), (0, torch.int32), (math.nan, torch.float32)])
def test_holes_are_filled_and_millimetres_get_a_scale(hole, dtype):
    sensed = METRES * 1000
    sensed[10:20, 5:9] = hole
    image, _ = haze(depth_scale=0.001)(CLEAR, {"depth": tv_tensors.Mask(sensed.to(dtype))})
    torch.testing.assert_close(image, hazy(CLEAR, METRES), atol=0.04, rtol=0)
    torch.testing.assert_close(image[:, :8], hazy(CLEAR, METRES)[:, :8])


@pytest.mark.parametrize(
    ("depth", "message"), [(METRES, "beta is per unit of depth"), (METRES * 0, "only holes")]
)
def test_a_blank_or_clear_result_names_its_cause(depth, message):
    with pytest.warns(UserWarning, match=message):
        assert RandomHaze()(CLEAR, {"depth": tv_tensors.Mask(depth)})[0].isfinite().all()


def test_a_fit_to_metres_names_beta():
    pairs = [(hazy(CLEAR, METRES), METRES)]
    with pytest.warns(UserWarning, match="mean depth is 32.5 and beta is 1"):
        hazetorch.ColorAttenuation().fit(pairs)
    hazetorch.ColorAttenuation(beta=0.02).fit(pairs)


@pytest.mark.parametrize("column", ["beta", "visibility"])
def test_fit_takes_a_beta_for_each_image(tmp_path, monkeypatch, column):
    monkeypatch.chdir(tmp_path)
    theta = (0.3, 0.9, -0.3)  # of the optical depth
    lines = [f"image,{column}"]
    for folder in ("hazy", "depth"):
        Path(folder).mkdir()
    for i, beta in enumerate((0.01, 0.02, 0.05, 0.3)):
        image = hazy_pair((40, 30), 0.6 + 0.1 * i)[0]
        Image.fromarray(image).save(f"hazy/{i}.png")
        np.save(f"depth/{i}.npy", ref.attenuation_rows(image / 255) @ theta / beta)
        lines.append(f"{i}.png,{beta if column == 'beta' else math.log(20) / beta}")
    Path("log.csv").write_text("\n".join(lines[:-1]))
    said = run("fit --hazy hazy --depth depth --depth-unit m --beta log.csv --holdout 0 -o m").stderr
    layer = hazetorch.load("m")
    assert "3.png: left out" in said and layer.beta == pytest.approx(0.02)
    assert (layer.theta * layer.beta).tolist() == pytest.approx(theta, abs=1e-3)


IMAGES = [Path("day/0001.png"), Path("day/Fog é.jpg")]


@pytest.mark.parametrize(
    "data",
    [
        "image,visibility\n0001.png,250\nFog é.jpg,1500\n".encode(),
        "Sensor 4\r\n\r\nTime;File name;Visibility (km)\r\n8:00;1;0,25\r\n;;\r\n9:00;fog é;1,5\r\n".encode(
            "cp1252"
        ),
        "MOR [m]\tpath\n250 m\tC:\\log\\0001.png\n1 500\tday/Fog é.jpg\nn/a\tother.png\n".encode("utf-16"),
        f"\ufeffname, Beta\n0001, {math.log(20) / 250:e}\nFog é, {math.log(20) / 1500}".encode(),
    ],
)
def test_untidy_tables(tmp_path, data):
    (tmp_path / "a.csv").write_bytes(data)
    betas = read_betas(tmp_path / "a.csv", IMAGES)
    assert [math.log(20) / betas[path] for path in IMAGES] == pytest.approx([250, 1500])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0001.png,250", "needs a header"),
        ("image,beta,visibility\n1,1,1", "keep one"),
        ("image;visibility\n1;1,500", "line 2.*thousands"),
        ("image,beta\n1,0,5", "line 2 has more values"),
        ("image,visibility\n1,>2000", "line 2.*not a number"),
        ("image,visibility\n1,-999", "line 2.*not positive"),
        ("image,beta\n1,0.1\n0001.png,0.2", "line 3.*another value"),
        ("image,visibility (furlongs)\n1,2", "unit.*unknown"),
        ("image,extinction (mm-1)\n1,2", "unit.*unknown"),
        ("image,beta\nother.png,0.1", "none of the images"),
    ],
)
def test_unclear_tables_are_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_betas(tmp_path / "a.csv", IMAGES)


@pytest.mark.parametrize(
    ("header", "beta"),
    [
        ("visibility_mile", math.log(20) / 2 / 1609.344),
        ("Visibility (SM)", math.log(20) / 2 / 1609.344),
        ("visibility (kilometer)", math.log(20) / 2000),
        ("visibility (NM)", math.log(20) / 2 / 1852),
        ("visibility, nautical miles", math.log(20) / 2 / 1852),
        ("extinction (Mm-1)", 2e-6),
        ("extinction (Mm⁻¹)", 2e-6),
        ("beta [1/km]", 2e-3),
    ],
)
def test_units_in_a_header(tmp_path, header, beta):
    (tmp_path / "a.csv").write_text(f"image;{header}\n1;2", encoding="utf-8")
    assert read_betas(tmp_path / "a.csv", IMAGES)[IMAGES[0]] == pytest.approx(beta)


@pytest.mark.parametrize(
    ("unit", "stored", "wanted"),
    [
        ("kitti", [0, 256, 5120], [math.nan, 1, 20]),
        ("cityscapes", [0, 1, 2561], [math.nan, math.inf, 0.209313 * 2262.52 / 10]),
        ("inverse", [0, 100, 1900], [1, 0.5, 0.05]),
    ],
)
def test_depth_files_by_name(tmp_path, unit, stored, wanted):
    Image.fromarray(np.array([stored], np.uint16)).save(tmp_path / "a.png")
    np.testing.assert_allclose(DepthFormat(unit).read(tmp_path / "a.png")[0], wanted, rtol=1e-5)


def test_normalized_names_its_own_arguments_when_they_are_wrong():
    with pytest.warns(UserWarning, match="check mean=") as caught:
        hazetorch.Normalized(hazetorch.Adaptive(), mean=0.5, std=0.25)(CLEAR * 255)
    assert len(caught) == 1 and "wrap" not in str(caught[0].message)


def test_normalized_is_saved_and_the_command_takes_its_method(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    inner = hazetorch.Adaptive(strength=0.7, learnable=True)
    inner.net.to_transmission.bias.data += 0.5
    layer = hazetorch.Normalized(inner, mean=(0.4, 0.5, 0.6), std=0.25, channels="bgr")
    hazetorch.save(layer, "m")
    image = (hazy(CLEAR, METRES) - 0.5) / 0.4
    torch.testing.assert_close(hazetorch.load("m")(image), layer(image))
    Image.fromarray(hazy_pair()[0]).save("a.png")
    with warnings.catch_warnings(action="ignore"):
        run("dehaze a.png -o b.png --model m")
    assert np.abs(np.array(Image.open("b.png"), int) - hazetorch.dehaze(hazy_pair()[0], inner)).max() <= 1
