"""A user's method that defines only `estimate`."""

import copy
import pickle

import numpy as np
import pytest
import torch
from PIL import Image

import hazetorch
from hazetorch.batch import dehaze_files
from hazetorch.methods import REGISTERED
from hazetorch.transforms import Dehaze
from tests.clips import decode, encode
from tests.images import CLEAR, chw, photo

SCENE = photo(CLEAR, (48, 32))
DEPTH = torch.linspace(1, 0.2, 32)[:, None].expand(32, 48)
LIGHT = (0.8, 0.85, 0.9)
_T = np.exp(-DEPTH.double().numpy())[..., None]
HAZY = np.rint(SCENE * _T + 255 * np.array(LIGHT) * (1 - _T)).astype("u1")


class FromDepth(hazetorch.Dehazer):
    def __init__(self, depth, beta=1.0, t0=0.1):
        super().__init__(t0=t0)
        self.register_buffer("depth", depth)
        self.beta = beta

    def estimate(self, image, *, mask=None):
        return hazetorch.Haze(transmission=torch.exp(-self.beta * self.depth), airlight=LIGHT)


class Brightest(hazetorch.Dehazer):
    """It keeps no argument, and works only on floats."""

    def __init__(self, level=0.5):
        super().__init__()
        self.other_name = level

    def estimate(self, image, *, mask=None):
        t = torch.full_like(image[..., :1, :, :], self.other_name)
        return hazetorch.Haze(t, image.amax((-2, -1), keepdim=True))


@pytest.fixture
def registered():
    return hazetorch.register_method("from_depth")(FromDepth)


def is_the_scene(result):
    return np.abs(np.asarray(result, int) - SCENE).max() <= 2


def test_every_call_recovers_the_scene():
    layer = FromDepth(DEPTH)
    assert is_the_scene(hazetorch.dehaze(HAZY, layer)) and is_the_scene(Dehaze(layer)(Image.fromarray(HAZY)))
    video = hazetorch.VideoDehazer(layer)
    assert all(map(is_the_scene, [video(HAZY), *video.batch(np.stack([HAZY] * 3))]))
    assert is_the_scene(hazetorch.dehaze(HAZY, pickle.loads(pickle.dumps(copy.deepcopy(layer)))))
    scene = layer.decompose(chw(HAZY).expand(2, -1, -1, -1))
    torch.testing.assert_close(scene.depth, DEPTH.expand(2, 1, -1, -1))
    torch.testing.assert_close(scene.airlight.flatten(), torch.tensor(LIGHT * 2))


@pytest.mark.parametrize("options", [{}, {"sequence": True}, {"save_transmission": True}, {"batch_size": 4}])
def test_jobs_recover_the_scene(tmp_path, options):
    (tmp_path / "in").mkdir()
    for name in "abc":
        Image.fromarray(HAZY).save(tmp_path / f"in/{name}.png")
    encode([HAZY] * 5, "nut", "rawvideo", "rgb24", target=tmp_path / "in/clip.nut")
    assert dehaze_files(tmp_path / "in", tmp_path / "out", FromDepth(DEPTH), **options).ok
    assert all(is_the_scene(Image.open(tmp_path / f"out/{name}.png")) for name in "abc")
    assert is_the_scene(decode(tmp_path / "out/clip.nut"))
    with pytest.warns(UserWarning, match="other settings.*depth was [0-9a-f]{8} "):
        dehaze_files(tmp_path / "in", tmp_path / "out", FromDepth(DEPTH * 2), **options)


def test_estimate_receives_floats_without_the_masked_pixels(tmp_path):
    mask = chw(HAZY).amax(0, keepdim=True) < 200
    image = chw(HAZY / 255).where(mask, torch.nan)
    found = Brightest()(image, mask=mask)
    assert torch.equal(found.isnan(), image.isnan())
    assert (Brightest()(chw(HAZY), mask=mask) - found * 255).nan_to_num().abs().max() < 0.51
    Image.fromarray(HAZY).save(tmp_path / "a.png")
    assert dehaze_files(tmp_path / "a.png", tmp_path / "out", Brightest()).ok and "Brightest" in repr(
        Brightest()
    )


def test_the_airlight_is_a_moving_average():
    frame = chw(HAZY / 255) * 0.8
    flash = frame.clone()
    flash[:, 0, 0] = 1
    video = hazetorch.VideoDehazer(Brightest(), smoothing=0.9)
    video([frame, flash])
    torch.testing.assert_close(video.last_estimate.airlight, 0.9 * frame.amax((1, 2), keepdim=True) + 0.1)


def test_a_registered_method_is_saved_and_loaded_whole(registered, tmp_path):
    layer = FromDepth(DEPTH.double() * 2, beta=0.5, t0=0.2)
    hazetorch.save(layer, tmp_path / "model")
    loaded = hazetorch.load(tmp_path / "model")
    assert (type(loaded), loaded.beta, loaded.t0, loaded.depth.dtype) == (FromDepth, 0.5, 0.2, torch.float64)
    assert is_the_scene(hazetorch.dehaze(HAZY, loaded))
    assert is_the_scene(hazetorch.dehaze(HAZY, "from_depth", depth=DEPTH))
    REGISTERED.clear()
    with pytest.raises(ValueError, match="no method 'from_depth' is registered"):
        hazetorch.load(tmp_path / "model")


def test_mistakes_name_the_remedy(registered, tmp_path):
    with pytest.raises(TypeError, match="register_method"):
        hazetorch.save(Brightest(), tmp_path / "model")
    for name in ("adaptive", "guided", "from_depth"):
        with pytest.raises(ValueError, match="is taken"):
            hazetorch.register_method(name)(Brightest)
    with pytest.raises(TypeError, match="takes a name"):
        hazetorch.register_method(Brightest)
    with pytest.raises(TypeError, match="keep its argument as self.level"):
        hazetorch.save(hazetorch.register_method("brightest")(Brightest)(), tmp_path / "model")
    with pytest.raises(NotImplementedError, match="must define estimate"):
        hazetorch.Dehazer()(chw(HAZY))

    class Careless(hazetorch.Dehazer):
        def estimate(self, image, *, mask=None):
            return image

    with pytest.raises(TypeError, match="must return a hazetorch.Haze"):
        Careless()(chw(HAZY))


@pytest.mark.parametrize("image", [chw(HAZY), chw(HAZY / 255)])
def test_holes_in_the_depth_are_warned_of(image):
    with pytest.warns(UserWarning, match="FromDepth estimated a transmission with NaN"):
        FromDepth(DEPTH.where(DEPTH < 0.9, torch.nan))(image)
