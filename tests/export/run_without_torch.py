"""Runs a model in each runtime, in a process that cannot import torch: MODEL INPUT.npy OUTPUT.npz."""

import sys

# Importing OpenVINO would otherwise send usage statistics.
sys.modules["torch"] = sys.modules["openvino_telemetry"] = None

import cv2  # noqa: E402
import numpy as np  # noqa: E402
import onnxruntime  # noqa: E402
import openvino  # noqa: E402

model, source, target = sys.argv[1:]
image = np.load(source)
session = onnxruntime.InferenceSession(model)
compiled = openvino.Core().compile_model(model, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
results = {
    "onnxruntime": session.run(None, {session.get_inputs()[0].name: image})[0],
    "openvino": compiled(image)[0],
}
if int(cv2.__version__.split(".")[0]) >= 5:
    network = cv2.dnn.readNetFromONNX(model)
    network.setInput(image)
    results["opencv"] = network.forward()
np.savez(target, **results)
