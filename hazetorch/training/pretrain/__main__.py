"""`python -m hazetorch.training.pretrain`."""

import math
import zlib
from pathlib import Path
from statistics import median
from typing import Annotated, Any

import safetensors.torch
import torch
import typer
from torch import Tensor

from ...io.atomic import atomic, write_bytes
from ...io.folders import find
from ...networks.hazenet import HazeNet
from .loop import Trainer, batch_for, initialise
from .loss import errors
from .scenes import draw_scenes

_SCENES = 6000
_HELD_OUT = 12  # one photograph in this many, chosen by its name
_CHECKS = 30  # validation batches
_RATE = 2e-3


def _split(folders: list[Path]) -> tuple[list[Path], list[Path]]:
    """The photographs to learn from, and those held out."""
    paths = [path for folder in folders for path in find(folder)]
    held = [path for path in paths if zlib.crc32(path.stem.encode()) % _HELD_OUT == 0] or paths[-1:]
    if len(held) == len(paths):
        raise typer.BadParameter("give more photographs: some are held out for validation")
    return [path for path in paths if path not in held], held


def _stored(checkpoint: Path, run: dict[str, Any]) -> dict[str, Any] | None:
    if not checkpoint.exists():
        return None
    state = torch.load(checkpoint, weights_only=True)
    if differing := [name for name in run if state["run"][name] != run[name]]:
        what = " and ".join(differing)
        raise typer.BadParameter(f"{checkpoint} is of a run with other {what}; delete it, or change --output")
    return state


@torch.no_grad()
def _validate(net: HazeNet, scenes: Tensor, batches: int) -> float:
    return sum(float(errors(net, batch_for(scenes, 0, i)).total()) for i in range(batches)) / batches


def main(
    folders: Annotated[list[Path], typer.Argument(help="Folders of clear photographs.")],
    output: Annotated[Path, typer.Option("--output", "-o")],
    steps: Annotated[int, typer.Option(min=1)] = 11_000,
    seed: int = 0,
    check_every: Annotated[int, typer.Option(min=1, help="Steps between validating and saving.")] = 1000,
) -> None:
    """Train the weights of Adaptive from scratch, keeping the best on photographs that are held out.

    If it is stopped, the same command goes on from OUTPUT.checkpoint, to the same result.
    """
    torch.set_num_threads(1)  # so that the result does not depend on the number of cores
    paths, held = _split(folders)
    checkpoint = output.with_name(f"{output.name}.checkpoint")
    run = {"photographs": [path.name for path in paths], "steps": steps, "seed": seed}
    stored = _stored(checkpoint, run)

    count = min(_SCENES, 4 * steps)
    held_scenes = draw_scenes(held, count // _HELD_OUT + 1, seed + 1)
    net = HazeNet()
    initialise(net, seed)
    trainer = Trainer(net, draw_scenes(paths, count, seed), steps=steps, lr=_RATE, seed=seed)
    best = math.inf
    if stored:
        trainer.load_state_dict(stored["trainer"])
        best = stored["best"]
    print(f"{len(paths)} photographs and {len(held)} held out; starting at step {trainer.done}", flush=True)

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
