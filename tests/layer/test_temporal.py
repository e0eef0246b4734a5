import numpy as np
import pytest
import torch

import hazetorch
from tests.images import chw, hazy_pair, photo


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
        result = live(frame)
        assert np.array_equal(result, hazetorch.VideoDehazer(layer)(frame))
        # A still image takes the estimate in one stage, which may round a few samples the other way.
        difference = np.abs(result.astype(int) - hazetorch.dehaze(frame, layer))
        assert difference.max() <= 1 and difference.mean() < 1e-3


def test_follows_a_slow_change(method):
    layer = method()
    last = hazy_pair(airlight=0.9)[0]
    live = hazetorch.VideoDehazer(layer, smoothing=0.8)
    live(hazy_pair(airlight=0.85)[0])
    result = [live(last) for _ in range(50)][-1]
    assert np.abs(result - hazetorch.dehaze(last, layer).astype(int)).mean() < 0.3


FRAMES = torch.stack([chw(hazy_pair((64, 48), 0.7 + 0.02 * i)[0]).roll(i, -1) for i in range(6)])


@pytest.mark.parametrize("streams", [(), (2,)])
def test_batches_of_frames_continue_single_frames(method, streams):
    frames = torch.stack([FRAMES, FRAMES.flip(-2)], 1) if streams else FRAMES
    single = hazetorch.VideoDehazer(method(), smoothing=0.8)
    wanted = torch.stack([single(frame) for frame in frames])
    video = hazetorch.VideoDehazer(method(), smoothing=0.8)
    found = torch.cat(
        [video(frames[0])[None], video.batch(frames[1:4]), torch.stack(video(list(frames[4:])))]
    )
    assert (found.int() - wanted).abs().max() <= 1
    assert (wanted[-1].int() - method()(frames[-1])).abs().max() > 1


def test_a_batch_may_be_an_array_or_empty_but_not_one_frame():
    arrays = FRAMES.movedim(1, -1).numpy()
    wanted = hazetorch.VideoDehazer().batch(FRAMES).movedim(1, -1)
    assert np.array_equal(hazetorch.VideoDehazer().batch(arrays), wanted)
    assert hazetorch.VideoDehazer().batch(FRAMES[:0]).shape == (0, 3, 48, 64)
    with pytest.raises(ValueError, match="along a first axis"):
        hazetorch.VideoDehazer().batch(FRAMES[0])


def test_smoothing_reaches_no_other_call_and_a_failure_leaves_no_trace():
    class Nested(hazetorch.Adaptive):
        fails = False

        def estimate(self, image, *, mask=None):
            assert torch.equal(hazetorch.dehaze(FRAMES[0]), alone)
            haze = super().estimate(image, mask=mask)
            if self.fails:
                raise MemoryError
            return haze

    alone = hazetorch.dehaze(FRAMES[0])
    video = hazetorch.VideoDehazer(Nested())
    video(FRAMES[0])
    video.layer.fails = True
    with pytest.raises(MemoryError):
        video(FRAMES[5])
    video.layer.fails = False
    assert torch.equal(video(FRAMES[1]), hazetorch.VideoDehazer()(list(FRAMES[:2]))[1])
    assert torch.equal(video.layer(FRAMES[0]), alone)
