"""What a job meets on a GPU, on Windows or on a network drive, brought about with stand-ins."""

import errno
import io
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from pathlib import Path
from types import SimpleNamespace

import av
import pytest
import torch

import hazetorch
from hazetorch.batch import dehaze_files, devices, engine, job, small_jobs, transfers, worker
from hazetorch.batch.server import Server
from hazetorch.batch.shared import SharedMemory
from hazetorch.formats import collisions
from hazetorch.formats.pipes import StandardOutput
from hazetorch.formats.video import encoder
from hazetorch.kernels.backends import NUMBA
from hazetorch.kernels.compiling import announce_compiling
from hazetorch.workers import processes
from tests.images import contents, fill_folder


class StandInCard(transfers.Transfers):
    """Two copy engines and one compute engine. A copy takes 20 ms, and a queued batch 60 ms."""

    def __init__(self, device):
        super().__init__(device)
        self.engines = {"upload": threading.Lock(), "download": threading.Lock()}
        self.busy_until = 0
        self.overlapped = set()

    def _copy(self, direction):
        with self.engines[direction]:
            time.sleep(0.02)
            if time.monotonic() < self.busy_until:
                self.overlapped.add(direction)

    def upload(self, values):
        assert not self.lock._is_owned()
        self._copy("upload")
        return values

    def mark(self):
        self.busy_until = max(self.busy_until, time.monotonic()) + 0.06
        return self.busy_until

    def download(self, tensors, mark, allocate=None):
        assert not self.lock._is_owned()
        time.sleep(max(mark - time.monotonic(), 0))
        self._copy("download")
        return super().download(tensors, mark, allocate)


@pytest.fixture
def cards(monkeypatch):
    made = []
    monkeypatch.setattr(engine, "transfers_for", lambda device: made.append(StandInCard(device)) or made[-1])
    return made


def test_copies_in_both_directions_overlap_with_compute(tmp_path, cards):
    photos = fill_folder(tmp_path / "in", 32)
    assert dehaze_files(photos, tmp_path / "out", batch_size=4, workers=10, device="cpu").ok
    assert cards[0].overlapped == {"upload", "download"}


def engine_that_compiles_for_grey(started, passed):
    layer = hazetorch.DarkChannel()

    def compile_for_grey(_, inputs):
        if inputs[0].shape[1] == 1:
            announce_compiling()
            announce_compiling()
            started.set()
            assert passed.wait(60)

    layer.register_forward_pre_hook(compile_for_grey)
    return engine.Engine(layer, torch.device("cpu"), batch_size=4)


def test_other_batches_pass_while_one_compiles():
    started, passed = threading.Event(), threading.Event()
    card = engine_that_compiles_for_grey(started, passed)
    grey, color = torch.rand(1, 8, 8), torch.rand(3, 8, 8)
    card([engine.Request(color)])  # so that its kernels are ready
    with ThreadPoolExecutor(1) as pool:
        compiling = pool.submit(card, [engine.Request(grey)])
        assert started.wait(60)
        results = card([engine.Request(color)])
        passed.set()
        results += compiling.result()
    for image, result in zip((color, grey), results, strict=True):
        torch.testing.assert_close(result.radiance, hazetorch.DarkChannel()(image))
    assert not card._compiling.locked()


def test_a_forks_request_passes_while_anothers_compiles():
    def ask(image):
        memory = SharedMemory()
        return memory.loads(server(memory, memory.dumps([engine.Request(image)])))[0].radiance

    started, passed = threading.Event(), threading.Event()
    card = engine_that_compiles_for_grey(started, passed)
    grey, color = torch.rand(1, 8, 8), torch.rand(3, 8, 8)
    with closing(Server([card], nullcontext)) as server, ThreadPoolExecutor(1) as pool:
        ask(color)  # so that its kernels are ready
        compiling = pool.submit(ask, grey)
        assert started.wait(60)
        torch.testing.assert_close(ask(color), hazetorch.DarkChannel()(color))
        passed.set()
        torch.testing.assert_close(compiling.result(), hazetorch.DarkChannel()(grey))


@pytest.mark.parametrize(
    ("count", "options", "limits", "wanted"),
    [
        (3, {"method": "dark_channel"}, (1, 1), "cpu"),
        (3, {"device": "cuda"}, (1, 1), "cuda"),
        (3, {"method": hazetorch.DarkChannel(refine="matting")}, (1, 1), "auto"),
        (17, {"method": "dark_channel"}, (10**9, 10**9), "cpu"),
        (17, {"method": hazetorch.DarkChannel(refine=lambda guide, t: t)}, (10**9, 10**9), "auto"),
        (40, {}, (96 * 64, 96 * 64 * 20), "auto"),
        (39, {}, (96 * 64, 96 * 64 * 20), "cpu"),
        (40, {}, (96 * 64 + 1, 1), "cpu"),
    ],
)
def test_auto_leaves_to_the_cpu_what_a_gpu_would_slow(tmp_path, monkeypatch, count, options, limits, wanted):
    asked = []
    monkeypatch.setattr(job, "pick_device", lambda name: None)
    monkeypatch.setattr(worker, "pick_devices", lambda name: asked.append(name) or [torch.device("cpu")])
    monkeypatch.setattr(small_jobs, "usable_cores", lambda: 2)
    monkeypatch.setattr(small_jobs, "_GPU_PIXELS_PER_IMAGE", limits[0])
    monkeypatch.setattr(small_jobs, "_GPU_PIXELS_PER_CORE", limits[1])
    assert dehaze_files(fill_folder(tmp_path / "in", count), tmp_path / "out", **options).ok
    assert asked == [wanted]


def test_numba_compiles_outside_the_engines_lock():
    numba = pytest.importorskip("numba")
    assert NUMBA.kernels
    kernel = numba.njit(lambda: 0)
    layer = hazetorch.DarkChannel()
    layer.register_forward_pre_hook(lambda *_: kernel() or held.append(card._compiling.locked()))
    card = engine.Engine(layer, torch.device("cpu"), batch_size=4)
    held = []
    for _ in range(2):
        card([engine.Request(torch.rand(3, 8, 8))])
    assert held == [True, False]


def test_every_card_gets_work(tmp_path, cards, monkeypatch):
    monkeypatch.setattr(devices, "pick_device", lambda name: torch.device(name))
    monkeypatch.setattr(torch.accelerator, "device_count", lambda: 2)
    assert [str(x) for name in ("cuda", "cuda:1") for x in devices.pick_devices(name)] == [
        "cuda:0",
        "cuda:1",
        "cuda:1",
    ]
    monkeypatch.setattr(worker, "pick_devices", lambda name: [torch.device("cpu")] * 2)
    assert dehaze_files(fill_folder(tmp_path / "in", 6), tmp_path / "out", batch_size=2).ok
    assert len(cards) == 2 and all(card.busy_until for card in cards)


def test_a_batch_is_limited_by_its_pixels(tmp_path, monkeypatch):
    sizes = []
    layer = hazetorch.DarkChannel()
    layer.register_forward_hook(lambda _, inputs, __: time.sleep(0.05) or sizes.append(len(inputs[0])))
    monkeypatch.setattr(engine, "PIXELS_PER_SLOT", 96 * 64 * 3 // 8)
    photos = fill_folder(tmp_path / "in", 16)
    assert dehaze_files(photos, tmp_path / "out", layer, batch_size=8, device="cpu").ok
    assert max(sizes) == 3 and len(contents(tmp_path / "out")) == 16


def test_a_card_without_10_bits_gets_8(monkeypatch):
    formats = [av.VideoFormat(name) for name in ("yuv420p", "nv12", "p010le")]
    nvenc = SimpleNamespace(name="h264_nvenc", canonical_name="h264", video_formats=formats)
    frame = av.VideoFrame(64, 48, "yuv420p10le")
    assert encoder._opens(av.Codec("libx264", "w"), formats[0])
    assert not encoder._opens(av.Codec("mpeg2video", "w"), formats[2])
    for most, name in ((10, "p010le"), (8, "yuv420p")):
        monkeypatch.setattr(
            encoder, "_opens", lambda codec, format, most=most: encoder.bits_of(format) <= most
        )
        assert encoder._pixel_format(frame, nvenc, "mp4").name == name


@pytest.mark.parametrize(("platform", "closed"), [("win32", True), ("linux", False)])
def test_a_closed_pipe_on_windows(monkeypatch, platform, closed):
    class Closed(io.BytesIO):
        def write(self, data):
            raise OSError(errno.EINVAL, "Invalid argument")

    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", io.TextIOWrapper(Closed()))
        patch.setattr(sys, "platform", platform)
        output = StandardOutput("")
        with pytest.raises(OSError):
            output.write(b"frame")
    assert output.is_broken == closed


def test_files_without_inode_numbers_are_told_apart_by_their_paths(tmp_path, monkeypatch):
    first, second = fill_folder(tmp_path / "in", 2).iterdir()
    stat = Path.stat
    monkeypatch.setattr(
        Path, "stat", lambda path, **k: os.stat_result((stat(path, **k)[0], 0, *stat(path, **k)[2:]))
    )
    collisions.protect_inputs([first], [second])
    with pytest.raises(ValueError, match="never overwritten"):
        collisions.protect_inputs([first], [tmp_path / "in/../in" / first.name])


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enlarges pipes")
def test_only_a_few_decoders_get_large_pipes():
    import fcntl

    processes.close_idle()
    decoders = [processes.Decoder() for _ in range(6)]
    sizes = [fcntl.fcntl(decoder.replies, fcntl.F_GETPIPE_SZ) for decoder in decoders]
    for decoder in decoders:
        decoder.process.kill()
        decoder.close()
    assert sizes[0] == 2**20 and sum(sizes) < 5 * 2**20


@pytest.mark.skipif(sys.platform == "win32", reason="needs a shell")
def test_run_replaces_an_environment_of_an_old_python(tmp_path):
    def script(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)

    def sample(python):
        environment = os.environ | {"PYTHON": str(tmp_path / python)}
        return subprocess.run([tmp_path / "run", "sample"], env=environment, capture_output=True, text=True)

    shutil.copy(Path(__file__).parents[2] / "run", tmp_path)
    for name in (".venv/bin/python", ".venv/bin/pip", "old"):
        script(name, "exit 1")
    script("new", 'echo "$@"')
    assert "needs Python 3.11" in sample("old").stderr
    assert "-m venv --clear .venv" in sample("new").stdout
