"""What synthetic fog teaches a classifier about real fog, and what it costs.

A linear probe on frozen ResNet-18 features tells vehicles from background. It is trained on crops of clear
scenes and of one augmented copy of each, and is tested on crops of real fog.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import timm
import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision import tv_tensors
from torchvision.ops import box_convert, box_iou
from torchvision.transforms import v2

from detection import ROAD, read_folder
from hazetorch.datasets.tensors import DEFAULT_READER
from hazetorch.formats.folders import find
from hazetorch.transforms import RandomHaze
from measure import keep_freed_memory, photograph, seconds, table, tensor

SIDE = 640
CROP = 96
MIN_BOX = 12  # pixels
TRAINING_CROPS = 240
REPEATS = 5  # with other training scenes and other random numbers
RESAMPLES = 300
ERASED = 2 / 255
Augment = Callable[..., tuple[Tensor, Tensor]]


class Scene(NamedTuple):
    image: Tensor
    vehicles: Tensor  # left, top, right and bottom
    background: Tensor  # boxes of the same sizes, elsewhere


def scene_of(image: Tensor, boxes: Tensor, generator: torch.Generator) -> Scene:
    limit = torch.tensor(image.shape[:0:-1]).float()
    boxes = boxes.reshape(-1, 4).clamp(min=0).minimum(limit.repeat(2))
    vehicles = boxes[(boxes[:, 2:] - boxes[:, :2]).amin(1) >= MIN_BOX]
    background = []
    for size in (vehicles[:, 2:] - vehicles[:, :2]).minimum(limit / 3):
        corners = torch.rand(50, 2, generator=generator) * (limit - size)
        tries = torch.cat([corners, corners + size], 1)
        background += list(tries[box_iou(tries, boxes).amax(1) == 0][:1])
    return Scene(image, vehicles, torch.stack(background) if background else vehicles[:0])


def clear_scenes(folder: Path, generator: torch.Generator) -> list[Scene]:
    """Each image has a text file in YOLO's format."""
    scenes = []
    for path in find(folder):
        image = DEFAULT_READER.filled(path, SIDE).expand(3, -1, -1)
        rows = torch.tensor([float(x) for x in path.with_suffix(".txt").read_text().split()]).view(-1, 5)
        boxes = box_convert(rows[:, 1:], "cxcywh", "xyxy") * torch.tensor(image.shape[:0:-1]).repeat(2)
        scenes.append(scene_of(image, boxes, generator))
    return [scene for scene in scenes if len(scene.vehicles)]


def fog_scenes(folder: Path, generator: torch.Generator) -> list[Scene]:
    scenes = []
    for image, labelled in read_folder(folder, SIDE):
        boxes = torch.tensor([box for box, kind, _ in labelled if kind != ROAD["person"]]).view(-1, 4)
        pixels = image.float() / 255 if image.dtype == torch.uint8 else image
        scenes.append(scene_of(pixels, box_convert(boxes, "xywh", "xyxy"), generator))
    return [scene for scene in scenes if len(scene.vehicles)]


def crops(image: Tensor, boxes: Tensor) -> list[Tensor]:
    return [image[:, top:bottom, left:right] for left, top, right, bottom in boxes.round().long().tolist()]


class Probe:
    def __init__(self) -> None:
        self.net = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval()
        self.net.to(memory_format=torch.channels_last)
        self.normalize = v2.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))

    @torch.no_grad()
    def features(self, scenes: list[Scene]) -> tuple[Tensor, Tensor, Tensor]:
        """Of each crop, with its label and the number of its scene."""
        rows = [
            (F.interpolate(crop[None], CROP, mode="bilinear", antialias=True), label, number)
            for number, scene in enumerate(scenes)
            for label, boxes in enumerate((scene.background, scene.vehicles))
            for crop in crops(scene.image, boxes)
        ]
        images, labels, numbers = zip(*rows, strict=True)
        features = torch.cat([self.net(self.normalize(x)) for x in torch.cat(images).split(64)])
        return F.normalize(features), torch.tensor(labels).float(), torch.tensor(numbers)


def logistic_regression(features: Tensor, labels: Tensor) -> Tensor:
    weights = torch.zeros(features.shape[1] + 1, requires_grad=True)
    optimizer = torch.optim.LBFGS([weights], max_iter=200, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        error = F.binary_cross_entropy_with_logits(features @ weights[1:] + weights[0], labels)
        total = error + 1e-4 * weights[1:].square().sum()
        total.backward()
        return total

    optimizer.step(loss)
    return weights.detach()[1:]


def average_precision(scores: Tensor, labels: Tensor, counts: Tensor) -> Tensor:
    """For each row of `counts`, which says how often a crop was drawn."""
    order = scores.argsort(descending=True)
    hits = (counts * labels)[:, order]
    return 100 * (hits * hits.cumsum(1) / counts[:, order].cumsum(1).clamp(min=1)).sum(1) / hits.sum(1)


def training_sets(scenes: list[Scene]) -> Iterator[list[Scene]]:
    remaining = iter(
        scenes[i] for i in torch.randperm(len(scenes), generator=torch.Generator().manual_seed(0))
    )
    for _ in range(REPEATS):
        own: list[Scene] = []
        while sum(len(x.vehicles) + len(x.background) for x in own) < TRAINING_CROPS:
            own.append(next(remaining))
        yield own


def augmented(scene: Scene, augment: Augment) -> Scene:
    boxes = tv_tensors.BoundingBoxes(scene.vehicles, format="XYXY", canvas_size=scene.image.shape[1:])
    return scene._replace(image=augment(scene.image, boxes)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clear", type=Path, help="clear scenes, with their vehicles in YOLO's format")
    parser.add_argument("fog", type=Path, help="scenes in real fog, with Pascal VOC files")
    arguments = parser.parse_args()
    generator = torch.Generator().manual_seed(0)
    sets = list(training_sets(clear_scenes(arguments.clear, generator)))
    probe = Probe()
    test, truth, numbers = probe.features(fog_scenes(arguments.fog, generator))
    count = int(numbers.max()) + 1
    drawn = F.one_hot(torch.randint(count, (RESAMPLES, count), generator=generator), count).sum(1)
    counts = F.pad(drawn, (0, 0, 1, 0), value=1)[:, numbers]  # the first row is the test set itself
    originals = [probe.features(own)[:2] for own in sets]
    augments: dict[str, Augment] = {
        "None": lambda *sample: sample,
        "`RandomHaze()`": RandomHaze(),
        "Low-contrast `ColorJitter`": v2.ColorJitter(contrast=(0.2, 0.6), saturation=(0.3, 1)),
        **{f'`preset="{name}"`': RandomHaze(preset=name) for name in ("fog", "smog", "aerial", "night")},
    }
    keep_freed_memory()
    image = tensor(photograph(SIDE, SIDE))[0]
    box = tv_tensors.BoundingBoxes([[100, 300, 200, 400]], format="XYXY", canvas_size=(SIDE, SIDE))
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    times = seconds({name: partial(augment, image, box) for name, augment in augments.items()})
    torch.set_num_threads(threads)

    def rows() -> Iterator[list[str]]:
        baseline = None
        for name, augment in augments.items():
            torch.manual_seed(0)
            precisions = []
            deviations = []
            for own, original in zip(sets, originals, strict=True):
                copies = [augmented(scene, augment) for scene in own]
                deviations += [
                    float(crop.mean(0).std()) for x in copies for crop in crops(x.image, x.vehicles)
                ]
                both = map(torch.cat, zip(original, probe.features(copies), strict=False))
                precisions.append(average_precision(test @ logistic_regression(*both), truth, counts))
            precision = torch.stack(precisions).mean(0)
            baseline = precision if baseline is None else baseline
            gain, *resampled = (precision - baseline).tolist()
            low, high = np.percentile(resampled, [2.5, 97.5])
            erased = np.mean(np.array(deviations) < ERASED)
            above = f"{gain:+.1f} ({low:+.1f} to {high:+.1f})"
            yield [name, f"{precision[0]:.1f}", above, f"{erased:.1%}", f"{1000 * times[name]:.0f}"]

    print(f"{len(test)} test crops")
    table(["Augmentation", "AP", "Above none", "Vehicles erased", "ms at 640×640, one thread"], rows())


if __name__ == "__main__":
    main()
