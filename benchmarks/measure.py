"""Timing, peak memory, test images and tables."""

import ctypes
import gc
import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from importlib.resources import files
from pathlib import Path

import numpy as np
import torch
from PIL import Image

CPU = torch.device("cpu")
Call = Callable[[], object]
QUALITY = 92  # every writer matches the source's quality and subsampling


def photograph(width: int, height: int) -> np.ndarray:
    """The sample at any size, with sensor-like noise so that enlarging does not make it too easy."""
    image = Image.open(str(files("hazetorch") / "data/sample.jpg")).resize(
        (width, height), Image.Resampling.BICUBIC
    )
    noise = np.random.default_rng(0).integers(-2, 3, (height, width, 3), np.int16)
    return (np.asarray(image) + noise).clip(0, 255).astype(np.uint8)


def hazy_photograph(width: int, height: int) -> np.ndarray:
    """Under a veil, so that no job can find it clear and copy it."""
    return (photograph(width, height) * 0.6 + 85).astype(np.uint8)


def make_folder(
    folder: Path, count: int, size: tuple[int, int] = (1920, 1080), quality: int = QUALITY
) -> Path:
    folder.mkdir()
    Image.fromarray(hazy_photograph(*size)).save(folder / "0.jpg", quality=quality)
    for i in range(1, count):
        os.link(folder / "0.jpg", folder / f"{i}.jpg")
    return folder


def tensor(pixels: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(pixels).permute(2, 0, 1).contiguous()[None]


def parse_size(text: str) -> tuple[int, int]:
    width, height = text.split("x")
    return int(width), int(height)


def _once(call: Call, device: torch.device) -> float:
    start = time.perf_counter()
    call()
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter() - start


def seconds(calls: Mapping[str, Call], device: torch.device = CPU, rounds: int = 3) -> dict[str, float]:
    """The median warm time of each call. They take turns, so a drifting machine slows all alike."""
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for call in calls.values():
        _once(call, device)
    for _ in range(rounds):
        for name, call in calls.items():
            turn = [_once(call, device)]
            while sum(turn) < 0.4:
                turn.append(_once(call, device))
            samples[name] += turn
    return {name: statistics.median(times) for name, times in samples.items()}


def keep_freed_memory() -> None:
    """Stop glibc from handing memory back, so that no timed call pays for page faults.

    Otherwise OpenCV, which allocates most, is up to twice as slow, depending on what ran before it. Each
    thread keeps its own arena, since a shared one moves scratch memory between the cores' caches.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold = -1
        mmap_max = -4
        for option, value in ((trim_threshold, -1), (mmap_max, 0)):
            ctypes.CDLL(None).mallopt(option, value)


def resident(field: str, process: int | str = "self") -> int:
    """VmRSS or VmHWM of a process in bytes. Linux only."""
    return int(re.findall(rf"{field}:\s+(\d+)", Path(f"/proc/{process}/status").read_text())[0]) * 1024


def peak_bytes(call: Call, device: torch.device = CPU) -> float:
    """How far a warm call raises memory, its result included; NaN where that cannot be measured."""
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        call()
        return torch.cuda.max_memory_allocated(device) - before
    if device.type != "cpu" or platform.libc_ver()[0] != "glibc":
        return float("nan")
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    call()
    return resident("VmHWM") - before


def table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Print Markdown, a row as soon as it is ready."""
    header = list(header)
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def describe(device: torch.device = CPU) -> None:
    name = (
        torch.cuda.get_device_name(device)
        if device.type == "cuda"
        else f"{device.type}, {platform.machine()}"
    )
    print(f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}")
