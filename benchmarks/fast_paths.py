"""What each special path gains: a whole call or job, with it and without it."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hazetorch
from hazetorch.batch import dehaze_files
from hazetorch.kernels.backends import NUMBA
from hazetorch.kernels.cpu import threads
from hazetorch.metrics.changes import Changes
from measure import Call, describe, hazy_photograph, make_folder, seconds, table, tensor

Row = list[str]
_SMALL_JOB = """
import sys
from hazetorch.batch import dehaze_files, job
if sys.argv[3] == "without":
    job.is_small_job = lambda *_: False
assert dehaze_files(*sys.argv[1:3], overwrite=True, device="cpu").ok
"""


def compare(path: str, work: str, call: Call, other: Call) -> Row:
    times = seconds({"with": call, "without": other}, rounds=9)
    gain = times["without"] / times["with"] - 1
    return [path, work, *(f"{1000 * value:.2f}" for value in times.values()), f"{gain:.0%}"]


def row(path: str, work: str, call: Call, turned_off: AbstractContextManager[Any]) -> Row:
    def without() -> None:
        with turned_off:
            call()

    return compare(path, work, call, without)


def without_kernels(*names: str) -> AbstractContextManager[Any]:
    return patch.dict(NUMBA.kernels, dict.fromkeys(names))


def calls() -> Iterator[Row]:
    layer = hazetorch.Adaptive()
    for width, height in ((224, 224), (640, 480), (1920, 1080)):
        work = f"`Adaptive`, {width}×{height}"
        call = partial(layer, tensor(hazy_photograph(width, height)))
        yield row("`predict_maps`", work, call, without_kernels("predict_maps"))
        with without_kernels("predict_maps"):
            yield row("The Numba U-Net", work, call, without_kernels("encode_haze", "decode_haze"))

    layer = hazetorch.DarkChannel(learnable=True)
    batch = tensor(hazy_photograph(640, 640)).repeat(4, 1, 1, 1)
    works = {
        "`DarkChannel`, 640×480": partial(hazetorch.DarkChannel(), tensor(hazy_photograph(640, 480))),
        "Its training step, four of 640×640": lambda: layer(batch / 255).mean().backward(),
    }
    for work, call in works.items():
        yield row("libgomp's threads", work, call, patch.object(threads, "_openmp", None))


def jobs(root: Path) -> Iterator[Row]:
    for count, (width, height) in ((300, (640, 480)), (60, (1920, 1080)), (20, (4000, 3000))):
        folder = make_folder(root / str(width), count, (width, height))
        call = partial(dehaze_files, folder, root / "out", overwrite=True, device="cpu")
        work = f"{count} JPEGs of {width}×{height}"
        yield row("JPEG in YCbCr", work, call, patch("hazetorch.batch.route.SUBSAMPLINGS", ()))
        yield row("Forks", work, call, patch("hazetorch.batch.local.forks_for", return_value=0))
        if width == 640:  # these are costs, so their gain is negative
            yield row("Syncing each file", work, call, patch("os.fsync", lambda descriptor: None))
            yield row("Measuring the change", work, call, patch.object(Changes, "add", lambda *_: None))

    folder = make_folder(root / "one", 1, (1200, 800))
    command = [sys.executable, "-c", _SMALL_JOB, folder, root / "out"]
    runs = (partial(subprocess.check_call, [*command, choice]) for choice in ("with", "without"))
    yield compare("The small job", "A new process for 1 MP, with the kernels cached", *runs)


if __name__ == "__main__":
    describe()
    with tempfile.TemporaryDirectory() as scratch:
        table(["Path", "Work", "ms", "Without it", "Gain"], [*calls(), *jobs(Path(scratch))])
