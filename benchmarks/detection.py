"""AP50 of frozen detectors after no treatment, CLAHE and each method, with paired bootstrap intervals."""

import argparse
import io
import json
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import cv2
import numpy as np
import torch
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval
from torch import Tensor

from detectors import Detector
from hazetorch import metrics
from hazetorch.datasets.tensors import DEFAULT_READER, downscale
from hazetorch.formats.folders import find
from hazetorch.methods import METHODS
from measure import table

ROAD = {"person": 0, "car": 2, "bus": 5, "truck": 7}  # COCO's class numbers
RESAMPLES = 500
Treatment = Callable[[Tensor], Tensor]


class Sample(NamedTuple):
    image: Tensor
    boxes: list[tuple[list[float], int, int]]  # x, y, width and height; class; whether a crowd


def _voc(path: Path) -> list[tuple[list[float], int, int]]:
    boxes = []
    for thing in ElementTree.parse(path.with_suffix(".xml")).iter("object"):
        x, y, right, bottom = (
            float(thing.findtext(f"bndbox/{k}", "")) for k in ("xmin", "ymin", "xmax", "ymax")
        )
        if (name := thing.findtext("name")) in ROAD:
            boxes.append(([x, y, right - x, bottom - y], ROAD[name], 0))
    return boxes


def read_folder(folder: Path, side: int) -> list[Sample]:
    """Images with Pascal VOC files beside them, or with COCO's `instances.json`, reduced to `side`."""
    labels = _voc
    if (folder / "instances.json").exists():
        coco = json.loads((folder / "instances.json").read_text("utf-8"))
        numbers = {c["id"]: i for i, c in enumerate(sorted(coco["categories"], key=lambda c: c["id"]))}
        ids = {image["file_name"]: image["id"] for image in coco["images"]}

        def labels(path: Path) -> list[tuple[list[float], int, int]]:
            own = (a for a in coco["annotations"] if a["image_id"] == ids[path.name])
            return [(a["bbox"], numbers[a["category_id"]], a["iscrowd"]) for a in own]

    samples = []
    for path in find(folder):
        full = DEFAULT_READER.filled(path).expand(3, -1, -1)
        image = (downscale(full, side)[0] * 255).round().byte()
        scale = image.shape[2] / full.shape[2]
        samples.append(Sample(image, [([v * scale for v in box], *rest) for box, *rest in labels(path)]))
    return samples


def clahe(image: Tensor, clip: float, tiles: int) -> Tensor:
    lab = cv2.cvtColor(image.permute(1, 2, 0).numpy(), cv2.COLOR_RGB2LAB)
    lab[..., 0] = cv2.createCLAHE(clip, (tiles, tiles)).apply(lab[..., 0])
    return torch.from_numpy(cv2.cvtColor(lab, cv2.COLOR_LAB2RGB)).permute(2, 0, 1)


class Score:
    """pycocotools' matches at IoU 0.5, which can be scored again for any resampling of the images."""

    def __init__(self, detector: Detector, samples: list[Sample], treated: list[Tensor]) -> None:
        boxes = [(i, *box) for i, sample in enumerate(samples) for box in sample.boxes]
        classes = sorted({box[2] for box in boxes})
        truth = COCO()
        truth.dataset = {
            "info": {},
            "images": [{"id": i} for i in range(len(samples))],
            "categories": [{"id": c} for c in classes],
            "annotations": [
                {"id": k + 1, "image_id": i, "bbox": box, "category_id": c, "iscrowd": crowd, "area": 1}
                for k, (i, box, c, crowd) in enumerate(boxes)
            ],
        }
        rows = np.vstack([np.insert(detector(image, classes), 0, i, 1) for i, image in enumerate(treated)])
        with redirect_stdout(io.StringIO()):
            truth.createIndex()
            run = COCOeval(truth, truth.loadRes(rows), "bbox")
            run.params.iouThrs = np.array([0.5])
            run.params.areaRng = [[0, 1e10]]
            run.params.maxDets = [100]
            run.evaluate()
            run.accumulate()
        self.count = len(samples)
        self.classes = []
        for c in classes:
            found = [e for e in run.evalImgs if e and e["category_id"] == c]
            rows = [
                (e["image_id"], s, m > 0)
                for e in found
                for s, m, skip in zip(e["dtScores"], e["dtMatches"][0], e["dtIgnore"][0], strict=True)
                if not skip
            ]
            rows = np.array(sorted(rows, key=lambda row: -row[1])).reshape(-1, 3)
            wanted = np.bincount(
                [i for i, _, k, crowd in boxes if k == c and not crowd], minlength=self.count
            )
            self.classes.append((rows[:, 0].astype(int), rows[:, 2], wanted))
        weights = [wanted.sum() for *_, wanted in self.classes]
        self.value = 100 * np.average(run.eval["precision"][0, :, :, 0, 0].mean(0), weights=weights)
        assert abs(self.resampled(np.ones(self.count)) - self.value) < 1e-6, (
            "the bootstrap scores differently"
        )

    def resampled(self, times: np.ndarray) -> float:
        """AP50 with each image counted `times`; classes weigh as their number of boxes."""
        total = boxes = 0
        for images, hits, wanted in self.classes:
            count = wanted @ times
            found = np.cumsum(hits * times[images])
            precision = np.maximum.accumulate((found / np.cumsum(times[images]).clip(1))[::-1])[::-1]
            reached = np.searchsorted(found / max(count, 1), np.linspace(0, 1, 101))
            total = total + np.append(precision, 0)[reached].mean() * count
            boxes = boxes + count
        return 100 * total / boxes

    @cached_property
    def draws(self) -> np.ndarray:
        """Seeded, so every treatment meets the same resamplings."""
        times = np.random.default_rng(0).multinomial(self.count, np.ones(self.count) / self.count, RESAMPLES)
        return np.array([self.resampled(x) for x in times])

    def above(self, other: "Score") -> str:
        low, high = np.percentile(self.draws - other.draws, [2.5, 97.5])
        return f"{self.value - other.value:+.1f} ({low:+.1f} to {high:+.1f})"


def report(detector: Detector, samples: list[Sample], treatments: dict[str, Treatment]) -> None:
    results = {name: [treat(sample.image) for sample in samples] for name, treat in treatments.items()}
    scores = {name: Score(detector, samples, images) for name, images in results.items()}
    # The peer's setting is chosen on the very images that are scored.
    best = max((name for name in scores if name.startswith("CLAHE")), key=lambda name: scores[name].value)
    rows = []
    for name in (name for name in scores if name == best or not name.startswith("CLAHE")):
        change = [
            min(float(metrics.psnr(x, s.image)), 99) for x, s in zip(results[name], samples, strict=True)
        ]
        above = (scores[name].above(scores[other]) for other in ("none", best))
        rows.append(
            [
                name,
                f"{scores[name].value:.1f}",
                *above,
                f"{np.median(change):.1f} / {np.percentile(change, 10):.1f}",
            ]
        )
    table(
        ["Treatment", "AP50", "Above none (95%)", "Above CLAHE (95%)", "dB from input: median / worst tenth"],
        rows,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", help="images with VOC files, or with instances.json")
    parser.add_argument("--detectors", type=Path, nargs="+", required=True, help="YOLOX or NanoDet, as ONNX")
    parser.add_argument(
        "--half", choices=("first", "second"), help="of each two images in name order, keep one"
    )
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    args = parser.parse_args()
    treatments: dict[str, Treatment] = {"none": torch.clone}
    for clip, tiles in ((1, 8), (2, 4), (2, 8), (3, 8), (4, 4), (4, 8)):
        treatments[f"CLAHE, clip {clip}, {tiles}×{tiles}"] = partial(clahe, clip=clip, tiles=tiles)
    treatments |= {name: METHODS[name]() for name in args.methods}
    if "visibility" in args.methods:
        treatments["visibility, v3"] = METHODS["visibility"](weights="v3")
    for path in args.detectors:
        detector = Detector(path)
        for folder in args.folders:
            samples = read_folder(folder, detector.side)
            samples = samples[args.half == "second" :: 2] if args.half else samples
            print(f"\n{path.name} on {len(samples)} images of {folder.name}")
            report(detector, samples, treatments)


if __name__ == "__main__":
    main()
