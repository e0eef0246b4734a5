"""Dehaze a video with ONNX Runtime and OpenCV, without torch.

hazetorch export --estimator -o estimator.onnx
python dehaze_video.py estimator.onnx hazy.mp4 clear.mp4
"""

import json
import sys

import cv2
import numpy as np
import onnxruntime

SMOOTHING = 0.9  # weight of the past in the moving average of the maps
KNEE = 0.8  # the level above which the gain of the light correction falls off
CUT = 15  # the median change of the thumbnail at a cut, in levels


def light_table(gains: np.ndarray) -> np.ndarray:
    linear = np.linspace(0, 1, 256)[:, None, None] * gains
    over = np.maximum(linear - KNEE, 0)
    bend = (gains - 1) / ((1 - KNEE) * (gains - KNEE))
    return np.rint(255 * (linear - over + over / (1 + over * bend))).astype(np.uint8)


class Dehazer:
    """Call it with each BGR frame of a video in turn."""

    def __init__(self, model: str, smoothing: float = SMOOTHING) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1  # idle threads would spin, and slow OpenCV's
        self.session = onnxruntime.InferenceSession(model, options)
        if self.session.get_outputs()[0].shape != [1, 5, 32, 32]:
            raise ValueError("this example takes the model of `hazetorch export --estimator`")
        self.t0 = json.loads(self.session.get_modelmeta().custom_metadata_map["hazetorch"])["t0"]
        self.smoothing = smoothing
        self.thumbnail = None
        self.outputs = None

    def estimate(self, frame: np.ndarray) -> list[np.ndarray]:
        """The maps, and the gains if the model corrects the light."""
        # Area averaging is fast only by whole factors.
        large = cv2.resize(frame, (512, 512), interpolation=cv2.INTER_LINEAR)
        thumbnail = cv2.cvtColor(
            cv2.resize(large, (128, 128), interpolation=cv2.INTER_AREA), cv2.COLOR_BGR2RGB
        )
        outputs = [values[0] for values in self.session.run(None, {"thumbnail": thumbnail[None]})]
        if self.outputs is not None and np.median(cv2.absdiff(thumbnail, self.thumbnail)) < CUT:
            for values, past in zip(outputs, self.outputs, strict=True):
                values += (past - values) * self.smoothing
        self.thumbnail = thumbnail
        self.outputs = outputs
        return outputs

    def __call__(self, frame: np.ndarray) -> np.ndarray:
        (slope, offset, red, green, blue), *gains = self.estimate(frame)
        size = frame.shape[1::-1]
        grey = cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY)
        t = cv2.multiply(grey, cv2.resize(slope, size), dtype=cv2.CV_32F)
        t = cv2.add(t, cv2.resize(offset * 255, size), dtype=cv2.CV_8U)  # in levels, which clips it at 1
        # J = I + (I − A) · (1/t − 1). In 8 bits, the parts above and below the airlight are done separately.
        boosts = 1 / np.maximum(np.arange(256) / 255, self.t0) - 1
        step = max(boosts[0], 1) / 255
        boost = cv2.cvtColor(cv2.LUT(t, np.rint(boosts / step).astype(np.uint8)), cv2.COLOR_GRAY2BGR)
        airlight = cv2.resize(np.rint(np.dstack([blue, green, red]) * 255).astype(np.uint8), size)
        brighter = cv2.multiply(cv2.subtract(frame, airlight), boost, scale=step)
        darker = cv2.multiply(cv2.subtract(airlight, frame), boost, scale=step)
        radiance = cv2.subtract(cv2.add(frame, brighter), darker)
        return cv2.LUT(radiance, light_table(gains[0][::-1])) if gains else radiance


def main(model: str, source: str, target: str) -> None:
    dehazer = Dehazer(model)
    reader = cv2.VideoCapture(source)
    found, frame = reader.read()
    if not found:
        sys.exit(f"{source} cannot be read")
    rate = reader.get(cv2.CAP_PROP_FPS)
    writer = cv2.VideoWriter(target, cv2.VideoWriter.fourcc(*"mp4v"), rate, frame.shape[1::-1])
    if not writer.isOpened():
        sys.exit(f"{target} cannot be written")
    while found:
        writer.write(dehazer(frame))
        found, frame = reader.read()
    writer.release()


if __name__ == "__main__":
    main(*sys.argv[1:])
