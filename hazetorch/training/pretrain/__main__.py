"""`python -m hazetorch.training.pretrain`."""

import math
import zlib
from pathlib import Path
from statistics import median
from typing import Annotated, Any

import safetensors.torch
import torch
import typer

from ...formats.atomic import atomic, write_bytes
from ...formats.folders import find
from ...networks.base import Network
from ...networks.hazenet import GatedHazeNet, HazeNet
from ...networks.pretrained import load_network
from .batches import Scenes
from .kinds import Source
from .loop import Trainer, batch_for, initialise
from .loss import errors
from .scenes import draw_scenes

_SCENES: dict[Source, int] = {"clear": 6000, "hazy": 1800, "haze-free": 1800}
_HELD_OUT = 8  # one photograph in this many, chosen by its name
_CHECKS = 30  # validation batches

Photographs = dict[Source, list[Path]]


def _split(folders: Photographs) -> tuple[Photographs, Photographs]:
    """The photographs to learn from, and those held out."""
    training: Photographs = {}
    validation: Photographs = {}
    for source, own in folders.items():
        paths = [path for folder in own for path in find(folder)]
        held = [path for path in paths if zlib.crc32(path.stem.encode()) % _HELD_OUT == 0] or paths[-1:]
        if len(held) == len(paths):
            raise typer.BadParameter(f"give more {source} photographs: some are held out for validation")
        training[source] = [path for path in paths if path not in held]
        validation[source] = held
    return training, validation


def _draw(photographs: Photographs, limit: int, seed: int) -> Scenes:
    return {
        source: draw_scenes(paths, min(_SCENES[source], limit), seed) for source, paths in photographs.items()
    }


def _stored(checkpoint: Path, run: dict[str, Any]) -> dict[str, Any] | None:
    if not checkpoint.exists():
        return None
    state = torch.load(checkpoint, weights_only=True)
    if differing := [name for name in run if state["run"].get(name) != run[name]]:
        what = " and ".join(differing)
        raise typer.BadParameter(f"{checkpoint} is of a run with other {what}; delete it, or change --output")
    return state


def _network(start: str | None, seed: int) -> Network:
    """A head that the weights of `start` lack begins at random."""
    earlier = load_network(start) if start else None
    if earlier and not isinstance(earlier, HazeNet):
        return earlier
    net = GatedHazeNet()
    initialise(net, seed)
    net.load_state_dict(earlier.state_dict() if earlier else {}, strict=False)
    for values in net.buffers():
        values.requires_grad_()
    return net


@torch.no_grad()
def _validate(net: Network, scenes: Scenes, batches: int) -> float:
    return sum(float(errors(net, batch_for(scenes, 0, i)).total()) for i in range(batches)) / batches


def main(
    folders: Annotated[list[Path], typer.Argument(help="Folders of clear photographs.")],
    output: Annotated[Path, typer.Option("--output", "-o")],
    steps: Annotated[int, typer.Option(min=1)] = 11_000,
    seed: int = 0,
    check_every: Annotated[int, typer.Option(min=1, help="Steps between validating and saving.")] = 1000,
    *,
    hazy: Annotated[Path | None, typer.Option(help="Photographs in real haze.")] = None,
    haze_free: Annotated[
        Path | None, typer.Option(help="Skies, snow, sea and sand, which are to stay unchanged.")
    ] = None,
    start: Annotated[str | None, typer.Option(help="Fine-tune these pretrained weights, such as v4.")] = None,
    lr: Annotated[float, typer.Option(min=0, help="The initial learning rate.")] = 2e-3,
) -> None:
    """Train the weights of Adaptive, keeping the best on photographs that are held out.

    If it is stopped, the same command goes on from OUTPUT.checkpoint, to the same result.
    """
    torch.set_num_threads(1)  # so that the result does not depend on the number of cores
    given: Photographs = {"clear": folders}
    if hazy:
        given["hazy"] = [hazy]
    if haze_free:
        given["haze-free"] = [haze_free]
    training, validation = _split(given)
    names = [path.name for paths in training.values() for path in paths]
    checkpoint = output.with_name(f"{output.name}.checkpoint")
    run = {"photographs": names, "steps": steps, "seed": seed, "start": start, "lr": lr}
    stored = _stored(checkpoint, run)

    held_scenes = _draw(validation, min(steps, 500), seed + 1)
    net = _network(start, seed)
    trainer = Trainer(net, _draw(training, 4 * steps, seed), steps=steps, lr=lr, seed=seed)
    best = math.inf
    if stored:
        trainer.load_state_dict(stored["trainer"])
        best = stored["best"]
    held = sum(map(len, validation.values()))
    print(f"{len(names)} photographs and {held} held out; starting at step {trainer.done}", flush=True)

    while trainer.done < steps:
        losses = [trainer.step() for _ in range(min(check_every, steps - trainer.done))]
        loss = _validate(net, held_scenes, min(_CHECKS, steps))
        if loss < best:
            best = loss
            write_bytes(output, safetensors.torch.save(net.state_dict()))
        with atomic(checkpoint) as partial:
            torch.save({"run": run, "trainer": trainer.state_dict(), "best": best}, partial)
        print(f"step {trainer.done}: median loss {median(losses):.4f}, held out {loss:.4f}", flush=True)
    checkpoint.unlink()
    print(f"Wrote {output}, with a held-out loss of {best:.4f}")


if __name__ == "__main__":
    typer.run(main)
