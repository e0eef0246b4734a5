"""Whole jobs beside the least that each must do: folders, a video, and starting the command."""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import av
import imagecodecs
import numpy as np
from PIL import Image

from batch import on_threads, opencv
from default_speed import clahe
from hazetorch.batch import dehaze_files
from measure import Call, describe, hazy_photograph, make_folder, seconds, table

FRAMES = 60
Row = list[str]


def row(work: str, ours: Call, baseline_name: str, baseline: Call) -> Row:
    times = seconds({"ours": ours, "baseline": baseline}, rounds=2)
    ratio = times["baseline"] / times["ours"]
    return [work, f"{times['ours']:.2f}", baseline_name, f"{times['baseline']:.2f}", f"{ratio:.2f}"]


def job(source: Path, target: Path) -> None:
    assert dehaze_files(source, target, overwrite=True, device="cpu").ok


def folders(root: Path) -> Iterator[Row]:
    out = root / "out"
    out.mkdir()
    for count, (width, height) in ((300, (640, 480)), (60, (1920, 1080))):
        folder = make_folder(root / str(width), count, (width, height))
        codecs = partial(on_threads, partial(opencv, dehaze=False), folder, out, 2)
        ours = partial(job, folder, out)
        yield row(f"{count} JPEGs of {width}×{height}", ours, "OpenCV's codecs on two threads", codecs)


def make_clip(path: Path) -> None:
    """A slow pan."""
    scene = hazy_photograph(1920 + 2 * FRAMES, 1080)
    with av.open(path, "w") as file:
        stream = file.add_stream("libx264", 30, options={"crf": "20", "preset": "veryfast"})
        stream.width = 1920
        stream.height = 1080
        for i in range(FRAMES):
            pixels = np.ascontiguousarray(scene[:, 2 * i : 2 * i + 1920])
            file.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        file.mux(stream.encode())


def video(root: Path) -> Iterator[Row]:
    make_clip(root / "clip.mp4")
    ffmpeg = ["ffmpeg", "-v", "error", "-y", "-i", root / "clip.mp4", "-crf", "17", root / "plain.mp4"]
    ours = partial(job, root / "clip.mp4", root / "clear.mp4")
    yield row(
        f"{FRAMES} frames of 1080p H.264", ours, "`ffmpeg -crf 17`", partial(subprocess.check_call, ffmpeg)
    )


def raw_video(root: Path) -> Iterator[Row]:
    """In memory, where the system has a file system for that."""
    make_clip(root / "raw.mp4")
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.path.isdir("/dev/shm") else root) as folder:
        source = Path(folder, "hazy.y4m")
        subprocess.check_call(["ffmpeg", "-v", "error", "-i", root / "raw.mp4", source])
        ours = partial(job, source, source.with_stem("clear"))
        frame = hazy_photograph(1920, 1080)

        def peer() -> None:
            for _ in range(FRAMES):
                clahe([frame])

        yield row(f"{FRAMES} frames of 1080p Y4M", ours, "CLAHE on as many", peer)


def python(*arguments: object, status: int = 0) -> None:
    """With an empty cache of kernels."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        run = subprocess.run([sys.executable, *map(str, arguments)], env=environment, capture_output=True)
    assert run.returncode == status, run.stderr


def starting(root: Path) -> Iterator[Row]:
    Image.fromarray(hazy_photograph(1200, 800)).save(root / "one.jpg")
    command = partial(python, "-m", "hazetorch")
    one = ["dehaze", root / "one.jpg", "-o", root / "clear.jpg", "--overwrite", "--device", "cpu"]
    runs = {
        "One photograph of 1 MP, with no kernel cached": partial(command, *one),
        "`hazetorch --help`": partial(command, "--help"),
        "A usage error": partial(command, "dehaze", "missing.jpg", "-o", "clear.jpg", status=2),
    }
    for work, ours in runs.items():
        yield row(work, ours, "`import torch`", partial(python, "-c", "import torch"))


def avif(root: Path) -> Iterator[Row]:
    pixels = hazy_photograph(1200, 800)
    Image.fromarray(pixels).save(root / "8.avif", speed=9)
    (root / "10.avif").write_bytes(
        imagecodecs.avif_encode(pixels.astype("u2") * 4, 75, bitspersample=10, speed=9)
    )
    deep, plain = (partial(job, root / f"{bits}.avif", root / "clear.avif") for bits in (10, 8))
    yield row("A 10-bit AVIF of 1 MP", deep, "Our own at 8 bits", plain)


PARTS = {part.__name__: part for part in (folders, video, raw_video, starting, avif)}


def report(parts: list[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        rows = (line for name in parts for line in PARTS[name](Path(scratch)))
        table(["Work", "Seconds", "Baseline", "Seconds", "Its time over ours"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--parts", nargs="+", choices=PARTS, default=list(PARTS), help="the videos need ffmpeg"
    )
    chosen = parser.parse_args().parts
    describe()
    report(chosen)
