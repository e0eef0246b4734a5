"""Training `Adaptive` on clear photographs. Run as a program, it reproduces the shipped weights."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import safetensors.torch
import torch
import typer
from PIL import Image
from rich.progress import track
from torch import Tensor

from ..functional.contract import as_dtype, as_float, interleaved, unchanged
from ..io.atomic import write_bytes
from ..io.folders import find
from ..io.tensors import read_image
from ..methods.adaptive import Adaptive
from ..methods.prior_net import SIDE, PriorNet
from .scenes import SKY, SceneMaker
from .weather import TWINS, Lesson, add_weather

_BATCH, _MAX_SCENES, _MAX_PHOTOGRAPHS, _PHOTO_SIDE = 14, 8000, 500, 640
# The photographs under CC BY or CC0 in lomiri-wallpapers-16.04, but for the package's sample.
_WALLPAPERS = ("Picture_0B", "Picture_1A", "Wine", "friends", "life", "picosdeeuropa", "seeding", "sunset")


def _lessons(paths: Sequence[Path], scene_count: int, seed: int) -> Iterator[Lesson]:
    images = (read_image(path, _PHOTO_SIDE).expand(3, -1, -1) for path in paths[:_MAX_PHOTOGRAPHS])
    maker = SceneMaker([Image.fromarray(interleaved(as_dtype(x, torch.uint8)).numpy()) for x in images], seed)
    scenes, indoors = np.empty((scene_count, 4, SIDE, SIDE), np.uint8), np.empty(scene_count, bool)
    for i, scene in enumerate(scenes):
        image, depth, indoors[i] = maker()
        scene[:3], scene[3] = image * 255 + 0.5, (depth / SKY).clip(0, 1) * 255 + 0.5
    rng = torch.Generator().manual_seed(seed)
    while True:
        picks = torch.randint(scene_count, (_BATCH,), generator=rng).numpy()
        mirror, upend, turn = (torch.rand(3, generator=rng) < torch.tensor([0.5, 0.3, 0.15])).tolist()
        batch = torch.from_numpy(scenes[picks]).flip([-1] * mirror + [-2] * upend)
        batch = as_float(batch.mT if turn else batch)
        yield add_weather(
            batch[:, :3], batch[:, 3:] * SKY, torch.from_numpy(indoors[picks]).view(-1, 1, 1, 1), rng
        )


def _loss(layer: Adaptive, lesson: Lesson) -> Tensor:
    haze = layer._estimate(lesson.hazy, unchanged)
    t = haze.transmission.clamp(0.1, 1)
    # Unclipped, so that crushed shadows cost something; only a blown patch may overshoot.
    radiance = torch.lerp(haze.airlight, lesson.hazy, t.reciprocal())
    error = torch.where(lesson.target < 1, radiance, radiance.clamp(max=1)) - lesson.target
    pixels = (error.square().mean((1, 2, 3)) + 1e-4).sqrt()
    grey = error.mean(1)
    edges = grey.diff(dim=1).abs().mean((1, 2)) + grey.diff(dim=2).abs().mean((1, 2))
    color = (haze.airlight - lesson.airlight).abs().mean((1, 2, 3)) * (
        1 - lesson.transmission.mean((1, 2, 3))
    )
    # A blown patch must not change the rest of the picture.
    drift = sum((x[:TWINS] - x[-TWINS:]).abs().mean() for x in (haze.airlight, t))
    return (pixels + edges + 0.15 * color).mean() + 0.15 * drift


def train_on_photographs(
    layer: Adaptive, paths: Sequence[Path], *, steps: int, lr: float, seed: int
) -> Iterator[float]:
    """Train the layer's network under synthetic haze, yielding the loss of each step."""
    named = dict(layer.net.requires_grad_().named_parameters())
    hidden = {
        name: p for name, p in named.items() if p.ndim > 1 and not name.startswith(("leave.0", "steer"))
    }
    # Muon reached a lower loss than Adam alone in these few steps. It takes matrices only, hence the views.
    matrices = [p.detach().view(len(p), -1) for p in hidden.values()]
    optimizers = (
        torch.optim.Muon(matrices, 2 * lr, weight_decay=0.025, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(
            [p for name, p in named.items() if name not in hidden], lr, (0.9, 0.98), weight_decay=0.02
        ),
    )
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(optimizer, lambda i: min(20 * (i + 1) / steps, 1 - i / steps))
        for optimizer in optimizers
    ]
    lessons = _lessons(paths, min(_MAX_SCENES, 4 * steps), seed)
    for _ in range(steps):
        loss = _loss(layer, Lesson(*(x.to(matrices[0].device) for x in next(lessons))))
        layer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(named.values(), 0.3)
        for matrix, p in zip(matrices, hidden.values(), strict=True):
            matrix.grad = None if p.grad is None else p.grad.reshape(matrix.shape)
        for optimizer, schedule in zip(optimizers, schedules, strict=True):
            optimizer.step()
            schedule.step()
        yield loss.item()


def main(
    kodak: Annotated[Path, typer.Argument(help="The Kodak photographs.")],
    wallpapers: Annotated[Path, typer.Argument(help="The backgrounds folder of lomiri-wallpapers-16.04.")],
    output: Annotated[Path, typer.Option("--output", "-o")],
    steps: int = 8000,
    seed: int = 0,
) -> None:
    """Train the weights of Adaptive from scratch."""
    torch.set_num_threads(1)  # so that the result does not depend on the number of cores
    torch.manual_seed(seed)
    layer = Adaptive()
    layer.net = PriorNet()
    paths = find(kodak) + [path for path in find(wallpapers) if path.name.split("_by_")[0] in _WALLPAPERS]
    losses = list(track(train_on_photographs(layer, paths, steps=steps, lr=3e-3, seed=seed), total=steps))
    write_bytes(output, safetensors.torch.save(layer.net.state_dict()))
    print(f"{len(paths)} photographs; final loss {np.mean(losses[-200:]):.4f}")


if __name__ == "__main__":
    typer.run(main)
