"""Whole runs of `hazetorch dehaze` on a GPU and on the CPU, for `gpu.py`. Each starts a new Python."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from PIL import Image

from measure import hazy_photograph, make_folder, table

_WARM_UP = 17  # images or frames; fewer would be a small job, which runs no kernels


class Job(NamedTuple):
    count: int
    width: int
    height: int
    method: str = "adaptive"
    video: str = ""  # the output's extension

    def __str__(self) -> str:
        what = f"Y4M frames to `{self.video}`" if self.video else "JPEGs"
        return f"{self.count:,} {what}, {self.width}×{self.height}, `{self.method}`"


JOBS = [
    Job(100, 1920, 1080),
    Job(3000, 1920, 1080),
    Job(3000, 640, 480),
    Job(500, 1920, 1080, "brightness_map"),
    Job(300, 1920, 1080, video=".y4m"),
    Job(100, 1920, 1080, video=".mp4"),
]


def _source(job: Job, folder: Path) -> Path:
    if not job.video:
        return make_folder(folder / "in", job.count, (job.width, job.height), quality=90)
    image = Image.fromarray(hazy_photograph(job.width, job.height))
    luma, *chroma = image.convert("YCbCr").split()
    frame = b"FRAME\n" + luma.tobytes() + b"".join(plane.reduce(2).tobytes() for plane in chroma)
    with (folder / "in.y4m").open("wb") as file:
        file.write(f"YUV4MPEG2 W{job.width} H{job.height} F30:1 C420jpeg\n".encode())
        file.writelines([frame] * job.count)
    return folder / "in.y4m"


def seconds(job: Job, device: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        paths = _source(job, Path(folder)), "-o", Path(folder, f"out{job.video}")
        command = [sys.executable, "-m", "hazetorch", "dehaze", *paths, "--method", job.method]
        start = time.perf_counter()
        run = subprocess.run([*command, "--device", device], capture_output=True, encoding="utf-8")
        assert run.returncode == 0 and "falling back" not in run.stderr, run.stderr
        return time.perf_counter() - start


def _rows(jobs: list[Job], device: str) -> Iterator[list[object]]:
    short = [job._replace(count=_WARM_UP) for job in jobs]
    with ThreadPoolExecutor(os.cpu_count()) as pool:  # so that every kernel is in the cache
        list(pool.map(seconds, short * 2, [device] * len(jobs) + ["cpu"] * len(jobs)))
    for job in jobs:
        ours, cpu = (seconds(job, name) for name in (device, "cpu"))
        yield [job, f"{ours:.1f}", f"{cpu:.1f}", f"{cpu / ours:.2f}"]


def report(device: str, shrink: int) -> None:
    for name in ("typer", "imagecodecs", "simplejpeg", "tifffile"):
        import_module(name)  # a missing one skips the step
    jobs = [job for job in JOBS if not job.video or find_spec("av")]
    if len(jobs) < len(JOBS):
        print("The videos are skipped: they need av.")
    jobs = [job._replace(count=max(job.count // shrink**2, _WARM_UP)) for job in jobs]
    table(["Job", f"Seconds on {device}", "On the CPU", "Its time over ours"], _rows(jobs, device))
