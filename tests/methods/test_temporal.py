import numpy as np
import pytest

import hazetorch
from tests.images import hazy_pair, photo


@pytest.mark.parametrize("corner", [(20, 130), (160, 40)])
def test_blinking_box_barely_moves_the_background(method, corner):
    still = hazy_pair((320, 240), 0.75)[0]
    (y, x) = corner
    boxed = still.copy()
    boxed[y : y + 40, x : x + 40] = 255
    background = np.ones(still.shape[:2], bool)
    background[y : y + 40, x : x + 40] = False

    def flicker(dehaze):
        frames = np.array([dehaze(frame)[background] for frame in (still, boxed) * 10], float)
        return np.abs(np.diff(frames, axis=0)).mean()

    layer = method()
    assert flicker(hazetorch.VideoDehazer(layer)) <= flicker(lambda frame: hazetorch.dehaze(frame, layer)) / 5


def test_cuts_and_new_sizes_start_afresh(method):
    layer = method()
    live = hazetorch.VideoDehazer(layer)
    for frame in (hazy_pair((150, 100))[0], photo(), photo(size=(90, 60))):
        assert np.array_equal(live(frame), hazetorch.dehaze(frame, layer))


def test_follows_a_slow_change(method):
    layer = method()
    last = hazy_pair(airlight=0.9)[0]
    live = hazetorch.VideoDehazer(layer, smoothing=0.8)
    live(hazy_pair(airlight=0.85)[0])
    result = [live(last) for _ in range(50)][-1]
    assert np.abs(result - hazetorch.dehaze(last, layer).astype(int)).mean() < 0.3
