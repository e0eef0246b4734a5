"""The default method as deployed: compiled, in ONNX Runtime, without torch, and without kernels."""

import runpy
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cv2
import onnx
import onnxruntime
import torch

import hazetorch
from default_speed import clahe, row
from measure import describe, hazy_photograph, keep_freed_memory, peak_bytes, table, tensor
from speed import unfused

EXAMPLE = Path(__file__).parents[1] / "examples/dehaze_video.py"


def session(path: Path) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.add_session_config_entry("session.force_spinning_stop", "1")  # or idle threads slow the peer
    return onnxruntime.InferenceSession(path, options)


def speeds(folder: Path) -> Iterator[list[str]]:
    layer = hazetorch.Adaptive()
    small = tensor(hazy_photograph(640, 480))
    compiled = torch.compile(layer, fullgraph=True)
    yield row("`torch.compile`, 640×480", partial(compiled, small), "Eager", partial(layer, small))

    frame = hazy_photograph(1920, 1080)
    peer = partial(clahe, [frame])
    for options in ({}, {"denoise": 0}):
        hazetorch.export_onnx("adaptive", folder / "whole.onnx", **options)
        nodes = len(onnx.load(folder / "whole.onnx").graph.node)
        run = partial(session(folder / "whole.onnx").run, None, {"image": frame[None]})
        yield row(
            f"ONNX Runtime, 1080p{', `denoise=0`' if options else ''}: {nodes} nodes", run, "CLAHE", peer
        )

    hazetorch.export_onnx(layer, folder / "estimator.onnx", estimator=True)
    example = runpy.run_path(str(EXAMPLE))["Dehazer"](str(folder / "estimator.onnx"))
    yield row("The estimator, finished in OpenCV, 1080p", partial(example, frame), "CLAHE", peer)


def memory() -> Iterator[list[str]]:
    pixels = tensor(hazy_photograph(4000, 3000))
    for image in (pixels, pixels / 255):
        call = partial(unfused, hazetorch.Adaptive(), image)
        call()
        yield [f"Without kernels, 12 MP, {image.dtype}", f"{peak_bytes(call) / 12e6:.0f}"]


def main() -> None:
    cv2.setNumThreads(torch.get_num_threads())
    describe()
    table(["Work", "Peak bytes a pixel, with the result"], memory())
    keep_freed_memory()
    with tempfile.TemporaryDirectory() as folder:
        table(["Work", "ms", "Peer", "Peer ms", "× peer"], speeds(Path(folder)))


if __name__ == "__main__":
    main()
