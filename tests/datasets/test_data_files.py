from pathlib import Path

import cv2
import numpy as np
import pytest
import safetensors.torch
import torch

import hazetorch
from hazetorch.datasets.depth import DepthFormat, read_transmission
from tests.images import chw, hazy_pair

METRES = np.array([[1, 2, 0], [4, 5, 8]], np.float32)


def read_depth(path, unit, scale=1.0):
    return DepthFormat(unit, scale).read(path)


@pytest.mark.parametrize(
    ("name", "stored", "unit", "scale"),
    [
        ("a.png", (METRES * 1000).astype("u2"), "mm", 1),
        ("a.png", (METRES * 10).astype("u1"), "m", 0.1),
        ("a.png", np.dstack([METRES.astype("u1")] * 3), "relative", 8),
        ("a.tiff", METRES, "m", 1),
        ("a.pfm", np.divide(40, METRES, out=np.full_like(METRES, np.inf), where=METRES > 0), "disparity", 40),
        ("a.npy", METRES.astype("f8")[None], "m", 1),
    ],
)
def test_depth_files(tmp_path, name, stored, unit, scale):
    (np.save if name.endswith("npy") else cv2.imwrite)(str(tmp_path / name), stored)
    depth = read_depth(tmp_path / name, unit, scale)
    assert np.allclose(depth, np.where(METRES > 0, METRES, np.nan), equal_nan=True)


def test_bad_maps_are_named(tmp_path):
    np.save(tmp_path / "pickled.npy", np.array([{}]))
    cv2.imwrite(str(tmp_path / "colour.png"), hazy_pair()[0])
    for name, message in (("pickled.npy", "not a readable map"), ("colour.png", "colour picture")):
        with pytest.raises(ValueError, match=f"{name} is.*{message}"):
            read_depth(tmp_path / name, "m")
    np.save(tmp_path / "depth.npy", METRES)
    with pytest.raises(ValueError, match="is it depth"):
        read_transmission(tmp_path / "depth.npy")


@pytest.mark.parametrize("learnable", [False, True])
def test_model_round_trip(tmp_path, method, learnable):
    layer = method(t0=0.3, learnable=learnable)
    image = chw(hazy_pair()[0] / 255)
    for parameter in layer.parameters():
        parameter.data += 0.01
    hazetorch.save(layer, tmp_path / "model")
    loaded = hazetorch.load(str(tmp_path / "model"))
    assert (
        type(loaded) is method and loaded.learnable == learnable and torch.equal(loaded(image), layer(image))
    )


def test_format_1_file_still_opens():
    layer = hazetorch.load(Path(__file__).parents[1] / "data" / "format1.safetensors")
    assert layer.theta.tolist() == [0.25, 1, -0.5] and (layer.beta, layer.refine.lam, layer.airlight) == (
        2,
        0.01,
        (0.5,),
    )


def test_damaged_and_newer_models(tmp_path):
    path = tmp_path / "model"
    hazetorch.save(hazetorch.ColorAttenuation(), path)
    good = path.read_bytes()
    foreign = safetensors.torch.save({"x": torch.ones(1)})
    for data in (b"", good[:-3], good[:-1] + b"\1", good.replace(b"zhu2015", b"zhu2014"), foreign):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="damaged"):
            hazetorch.load(path)
    path.write_bytes(good.replace(b'"hazetorch_format":"2"', b'"hazetorch_format":"3"'))
    with pytest.raises(ValueError, match="format 3, from a newer hazetorch"):
        hazetorch.load(path)
