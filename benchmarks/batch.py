"""The folder job on 1080p JPEGs beside its codecs and OpenCV, its peak memory, and streaming."""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest.mock import patch

import cv2
import numpy as np
import tifffile
from PIL import Image

import peers
from hazetorch.batch import dehaze_files
from hazetorch.batch.engine import Engine, Request, Result
from hazetorch.batch.worker import usable_cores
from hazetorch.formats.decode import read_picture
from hazetorch.formats.encode import write_picture
from measure import QUALITY, describe, make_folder, photograph, seconds, table

FILES = 100
_PEAK = """
import sys, psutil
from measure import resident
from hazetorch.batch import dehaze_files
job = psutil.Process()
in_forks = 0
def watch(report):
    global in_forks
    if len(report.files) % 20 == 10:
        forks = [child for child in job.children() if child.cmdline() == job.cmdline()]
        in_forks = max(in_forks, sum(fork.memory_full_info().uss for fork in forks))
assert dehaze_files(*sys.argv[1:], overwrite=True, device="cpu", progress=watch).ok
print(resident("VmHWM") + sum(resident("VmHWM", helper.pid) for helper in job.children()) + in_forks)
"""


def codecs_alone(source: Path, target: Path) -> None:
    write_picture(target, read_picture(source))


def pillow(source: Path, target: Path) -> None:
    pixels = np.asarray(Image.open(source))
    Image.fromarray(pixels).save(target, quality=QUALITY, subsampling=2)


def opencv(source: Path, target: Path, dehaze: bool = True) -> None:
    image = cv2.imread(str(source))
    settings = [
        cv2.IMWRITE_JPEG_QUALITY,
        QUALITY,
        cv2.IMWRITE_JPEG_SAMPLING_FACTOR,
        cv2.IMWRITE_JPEG_SAMPLING_FACTOR_420,
    ]
    cv2.imwrite(str(target), peers.opencv(image, cv2.COLOR_BGR2GRAY) if dehaze else image, settings)


def on_threads(work: Callable[[Path, Path], None], folder: Path, out: Path, threads: int) -> None:
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda path: work(path, out / path.name), folder.iterdir()))


def on_stand_in(job: Callable[..., object]) -> None:
    """A job as on a GPU that takes no time: its engine batches, and gives every image the first's result."""
    compute = Engine._run
    first: list[Result] = []

    def instant(engine: Engine, requests: list[Request], video: None) -> list[Result]:
        if not first:
            first.extend(compute(engine, requests[:1], video))
        return first * len(requests)

    with patch.object(Engine, "_run", instant):
        job(batch_size=8)


def peak(folder: Path, out: Path) -> str:
    result = subprocess.check_output([sys.executable, "-c", _PEAK, folder, out], cwd=Path(__file__).parent)
    return f"{int(result) / 1e6:.0f}"


def streamed(root: Path, side: int) -> list[object]:
    """A tiled, compressed mosaic, in a fresh process; memory counts its helpers too."""
    tile = photograph(512, 512)
    count = -(-side // 512)
    tiles = (tile // 2 + np.uint8(30 + 90 * i // count) for i in range(count) for _ in range(count))
    options = {
        "tile": (512, 512),
        "compression": "zlib",
        "compressionargs": {"level": 1},
        "predictor": True,
        "bigtiff": True,
    }
    tifffile.imwrite(
        root / "mosaic.tif", tiles, shape=(side, side, 3), dtype="u1", photometric="rgb", **options
    )
    start = time.perf_counter()
    memory = peak(root / "mosaic.tif", root / "clear.tif")
    return [f"{side**2 / 1e6:,.0f}", f"{time.perf_counter() - start:.0f}", memory]


def folders(root: Path) -> None:
    folder = make_folder(root / "in", FILES)
    out = root / "out"
    threads = usable_cores() + 1
    out.mkdir()
    job = partial(dehaze_files, folder, out, overwrite=True, device="cpu")
    calls = {
        "Decoding and encoding alone": partial(on_threads, codecs_alone, folder, out, threads),
        "The same with Pillow's codecs": partial(on_threads, pillow, folder, out, threads),
        "The same with OpenCV's codecs": partial(
            on_threads, partial(opencv, dehaze=False), folder, out, threads
        ),
        "hazetorch, adaptive": job,
        "The same on a stand-in GPU that takes no time": partial(on_stand_in, job),
        "hazetorch, dark_channel": partial(job, peers.ours()),
        "OpenCV loop": partial(on_threads, opencv, folder, out, 1),
        "OpenCV loop on a thread pool": partial(on_threads, opencv, folder, out, threads),
    }
    times = seconds(calls, rounds=2)
    limit = times["Decoding and encoding alone"]
    loop = times["OpenCV loop"]
    rows = ([name, f"{FILES / t:.1f}", f"{limit / t:.0%}", f"{loop / t:.1f}"] for name, t in times.items())
    table(["Job", "Files/s", "Of codecs alone", "× OpenCV loop"], rows)
    jobs = {
        "100 at 1080p": (100,),
        "1,000 at 1080p": (1000,),
        "1 at 50 MP": (1, (8660, 5774)),
        "6 at 50 MP": (6, (8660, 5774)),
    }
    table(
        ["Files", "Peak MB"],
        ([name, peak(make_folder(root / name, *spec), out)] for name, spec in jobs.items()),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--parts", nargs="+", choices=("folders", "streaming"), default=("folders", "streaming")
    )
    parts = parser.parse_args().parts
    describe()
    with tempfile.TemporaryDirectory() as scratch:
        if "folders" in parts:
            folders(Path(scratch))
        if "streaming" in parts:
            table(
                ["Megapixels", "Seconds", "Peak MB"],
                (streamed(Path(scratch), side) for side in (10_000, 31_623)),
            )
