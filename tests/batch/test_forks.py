"""Long jobs, whose files go to forked processes."""

import errno
import gc
import os
import sys
import threading
import warnings

import numpy as np
import psutil
import pytest
import torch
from PIL import Image

import hazetorch
from hazetorch.batch import dehaze_files, forks, shared, still
from hazetorch.batch.engine import Engine
from hazetorch.workers.processes import close_idle
from tests.batch import crash
from tests.images import contents, fill_folder

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")]


@pytest.fixture
def photos(tmp_path, monkeypatch):
    """As if earlier tests had left no threads."""
    earlier = set(threading.enumerate())
    running = threading.enumerate
    monkeypatch.setattr(threading, "enumerate", lambda: [x for x in running() if x not in earlier])
    return fill_folder(tmp_path / "in", 40)


@pytest.fixture
def writers(monkeypatch, tmp_path):
    """A call that gives the process in which each file was written."""
    log = tmp_path / "log"
    write = still.write

    def logged(task, *rest):
        with log.open("a") as file:
            file.write(f"{task.source.name} {os.getpid()}\n")
        return write(task, *rest)

    monkeypatch.setattr(still, "write", logged)
    return lambda: {name: int(pid) for name, pid in map(str.split, log.read_text().splitlines())}


def run(photos, name="out", **options):
    return dehaze_files(photos, photos.with_name(name), **{"workers": 2, "device": "cpu"} | options)


def facts(report):
    return [(file.source, file.status, file.error, file.notices, file.haze) for file in report.files]


def test_forks_give_what_threads_do_and_none_outlives_the_job(photos, writers):
    (photos / "empty.png").touch()
    (photos / "notes.txt").write_text("kept")
    with hazetorch.fused(False):  # which holds for this thread alone
        forked = run(photos, "forked", save_depth=True, copy_others=True)
    others = set(writers().values()) - {os.getpid()}
    assert len(others) == 2 and not any(map(psutil.pid_exists, others))
    threaded = run(photos, "threaded", save_depth=True, copy_others=True, workers=1)
    assert set(writers().values()) == {os.getpid()}
    assert facts(forked) == facts(threaded) and forked.count("failed") == 1
    assert contents(photos.with_name("forked")) == contents(photos.with_name("threaded"))


def test_a_decoder_that_kills_a_fork_fails_only_its_file(photos, monkeypatch):
    monkeypatch.setattr(still, "read_picture", crash.dies_on_one)
    report = run(photos)
    errors = {file.source[-7:]: file.error for file in report.files if file.error}
    assert errors == {"002.png": "its decoder crashed (Killed)"}
    assert report.count("done") == len(contents(photos.with_name("out"))) == 39


def test_a_large_picture_waits_for_the_threads_and_their_budget(photos, writers, monkeypatch):
    monkeypatch.setattr(forks, "PIXELS_PER_THREAD", 10_000)
    fill_folder(photos / "large", 1, (200, 100), ".jpg")
    assert run(photos).count("done") == 41
    assert writers()["000.jpg"] == os.getpid() != writers()["039.png"]


def test_a_full_disk_stops_the_forks(photos, monkeypatch):
    job = os.getpid()

    def full_in_a_fork(descriptor):
        if os.getpid() != job:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_in_a_fork)
    report = run(photos)
    assert report.stopped == "the disk is full" and len(report.files) <= 5
    assert list(contents(photos.with_name("out"))) == ["000.png"]


def test_a_system_that_refuses_to_fork_costs_no_file(photos, monkeypatch):
    def refuse():
        raise OSError(errno.EAGAIN, "Resource temporarily unavailable")

    monkeypatch.setattr(os, "fork", refuse)
    assert run(photos).count("done") == 40


def test_a_warning_in_a_fork_reaches_the_caller(photos, monkeypatch):
    write = still.write

    def warning(task, *rest):
        if task.source.name == "020.png":
            warnings.warn("from afar", RuntimeWarning, stacklevel=1)
        return write(task, *rest)

    monkeypatch.setattr(still, "write", warning)
    with pytest.warns(RuntimeWarning, match="from afar"):
        assert run(photos).ok


def test_an_interrupt_leaves_whole_files_and_no_process(photos):
    def interrupt(report):
        if len(report.files) == 10:
            raise KeyboardInterrupt

    close_idle()
    before = set(psutil.Process().children())
    with pytest.raises(KeyboardInterrupt):
        run(photos, progress=interrupt)
    close_idle()
    assert set(psutil.Process().children()) <= before
    assert 10 <= len(os.listdir(photos.with_name("out"))) == run(photos).count("skipped") < 40


def test_code_of_the_user_stays_in_this_process(photos):
    seen = []

    def refine(image, coarse):
        seen.append(coarse)
        return coarse

    assert run(photos, method="dark_channel", refine=refine).ok and len(seen) == 40
    layer = hazetorch.Adaptive()
    layer.register_forward_hook(lambda *_: seen.append(None))
    assert run(photos, "hooked", method=layer).ok and len(seen) == 80


def test_a_program_with_threads_of_its_own_is_not_forked(photos, writers):
    done = threading.Event()
    threading.Thread(target=done.wait).start()
    try:
        assert run(photos).ok
    finally:
        done.set()
    assert set(writers().values()) == {os.getpid()}


def test_a_fork_frees_none_of_the_callers_data(photos, writers, tmp_path):
    """PyAV keeps a scaler for each thread, and freeing that in a fork hangs."""

    class Fragile:
        def __del__(self):
            (tmp_path / "freed").touch()

    own = threading.local()
    own.value = Fragile()
    assert run(photos).ok and len(set(writers().values())) == 3
    assert not (tmp_path / "freed").exists() and gc.isenabled()


def test_each_kind_of_file_loads_its_kernels_before_the_forks(photos, writers):
    (photos / "000.png").write_bytes(b"damaged")
    fill_folder(photos / "later", 3, suffix=".jpg")
    run(photos)
    here = {name for name, pid in writers().items() if pid == os.getpid()}
    assert here == {"001.png", "000.jpg"}


def test_a_fork_that_dies_while_it_writes_leaves_no_temporary_file(photos, monkeypatch):
    parent = os.getpid()
    replace = os.replace

    def dying(source, target):
        if os.getpid() != parent and target.name == "020.png":
            os._exit(1)
        replace(source, target)

    monkeypatch.setattr(os, "replace", dying)
    assert run(photos).ok and contents(photos.with_name("out")).keys() == contents(photos).keys()


@pytest.fixture
def batches(monkeypatch):
    """The size of each batch that this process has computed."""
    sizes = []
    compute = Engine._run
    monkeypatch.setattr(
        Engine, "_run", lambda self, x, video: sizes.append(len(x)) or compute(self, x, video)
    )
    return sizes


@pytest.mark.parametrize("room", [shared.SHARED_BYTES, 8192])
@pytest.mark.parametrize("options", [{}, {"save_transmission": True}])
def test_forks_decode_and_encode_for_an_engine_that_batches(
    photos, writers, batches, monkeypatch, device, room, options
):
    monkeypatch.setattr(shared, "SHARED_BYTES", room)
    fill_folder(photos / "jpeg", 8, (97, 65), ".jpg")
    with Image.open(photos / "000.png") as image:
        image.convert("LA").save(photos / "grey.png")
    report = run(photos, "forked", batch_size=4, workers=4, device=device.type, **options)
    assert len(set(writers().values()) - {os.getpid()}) == 4
    assert sum(batches) == report.count("done") == 49 and max(batches) > 1
    assert sum(file.route == "image_ycbcr" for file in report.files) == (0 if options else 8)
    for found, wanted in zip(report.files, run(photos, "alone", workers=1, **options).files, strict=True):
        pixels = [np.asarray(Image.open(file.target), int) for file in (found, wanted)]
        assert np.abs(pixels[0] - pixels[1]).mean() < 0.2 and abs(found.haze - wanted.haze) < 1e-3


def test_an_error_of_the_engine_is_reported_for_the_forks_file(photos, monkeypatch):
    compute = Engine._run

    def failing(self, requests, video):
        if any(request.image.shape[0] == 1 for request in requests):
            raise RuntimeError("the card fell off the bus")
        return compute(self, requests, video)

    monkeypatch.setattr(Engine, "_run", failing)
    with Image.open(photos / "000.png") as image:
        image.convert("L").save(photos / "grey.png")
    report = run(photos, batch_size=2)
    assert report.count("done") == 40
    assert ["fell off the bus" in file.error for file in report.files if file.error] == [True]


def test_tensors_keep_their_values_and_layout_in_shared_memory():
    memory = shared.SharedMemory()
    image = torch.rand(5, 7, 3).permute(2, 0, 1)
    given = [image[0] > 0.5, image, image[1:, ::2].double(), image[0, 0, 3], image[:1].expand(3, -1, -1)]
    message = memory.dumps(given)
    found = memory.loads(message)
    assert all(map(torch.equal, found, given)) and found[1].stride() == image.stride()
    assert len(message) < image.nbytes
