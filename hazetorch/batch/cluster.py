"""Running tasks on Ray Data: a pool of actors, each with one model, over a shared file system."""

import logging
import math
import os
import pickle
import warnings
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from ..workers.processes import keep_pipes_small
from ..workers.signals import keeping_sigterm_handler
from .local import run_local
from .report import Outcome
from .settings import Settings
from .task import Task, split_sequences
from .worker import Worker, usable_cores

_CHUNK = 64  # files; at most this many are repeated when an actor is lost
_START_SECONDS = 600


class RayStopped(Exception):
    """Ray gave up, or timed out."""


class _Actor:
    def __init__(self, settings: Settings) -> None:
        keep_pipes_small()
        self.worker = Worker(settings)

    def __call__(self, batch: dict[str, np.ndarray]) -> dict[str, list[bytes]]:
        # These pickles pass only between this job's own processes.
        outcomes = [list(run_local(pickle.loads(chunk), self.worker)) for chunk in batch["item"]]
        return {"item": [pickle.dumps(chunk) for chunk in outcomes]}


def _is_loopback(address: str) -> bool:
    return address == "local" or address.startswith(("127.", "localhost:"))


def _environment(address: str) -> dict[str, str]:
    environment = {
        "RAY_USAGE_STATS_ENABLED": "0",
        # Ray's core logs a harmless error about how Ray Data passes arguments to actors.
        "RAY_BACKEND_LOG_LEVEL": os.environ.get("RAY_BACKEND_LOG_LEVEL", "fatal"),
    }
    if _is_loopback(address):
        environment["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # keeps it on loopback
    return environment


def _connect(ray: Any, address: str, gpus: int | None) -> None:
    options: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    if address == "local":
        options |= {"include_dashboard": False, "num_cpus": usable_cores(), "num_gpus": gpus}
        options["resources"] = {"TPU": 0}
    with ExitStack() as patches:
        # Even with the dashboard and usage statistics off, Ray starts an API server that asks cloud
        # metadata addresses where it runs. No option turns that off, and this job does not need it.
        patches.enter_context(patch("ray._private.node.Node.start_api_server"))
        if _is_loopback(address):
            patches.enter_context(patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
        patches.enter_context(keeping_sigterm_handler())
        ray.init(address, **options)


@contextmanager
def connection(address: str, *, gpus: int | None = None) -> Iterator[Any]:
    """Yield Ray: the existing session if there is one, else one at `address`, which is started if "local".

    `gpus` overrides the number of GPUs that a local Ray detects.
    """
    with patch.dict(os.environ, _environment(address)):
        try:
            import ray
            import ray.data
        except ImportError as error:
            raise ValueError("running on Ray needs an extra: install hazetorch[ray]") from error
        if ray.is_initialized():
            yield ray
            return
        try:
            _connect(ray, address, gpus)
            yield ray
        finally:
            ray.shutdown()


def run_on_ray(tasks: list[Task], settings: Settings, address: str) -> Generator[Outcome, None, None]:
    """Yield outcomes as they come. Writes are atomic, so Ray can simply redo the chunk of a lost actor."""
    try:
        yield from _map(tasks, settings, address)
    except Exception as error:
        from_ray = any(kind.__module__.startswith("ray.") for kind in type(error).__mro__)
        if not from_ray and not isinstance(error, TimeoutError | ConnectionError):
            raise
        reason = str(error).strip() or type(error).__name__
        raise RayStopped(f"Ray could not finish the job ({reason})") from error


def _chunks(tasks: list[Task], actors: int) -> list[list[Task]]:
    """The units of work for actors: a whole sequence, or a few independent files."""
    singles, sequences = split_sequences([task.absolute() for task in tasks])
    size = max(1, min(_CHUNK, math.ceil(len(singles) / (4 * actors))))
    return sequences + [singles[i : i + size] for i in range(0, len(singles), size)]


def _actor_capacity(resources: dict[str, float], on_gpus: bool) -> int:
    """How many actors these resources hold."""
    cores = int(resources.get("CPU", 0))
    return min(cores, int(resources.get("GPU", 0))) if on_gpus else cores


def _cores_per_gpu(ray: Any, actors: int) -> int:
    """As many as every node has for each of its GPUs, and as are free for the first actors."""
    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"] and node["Resources"].get("GPU")]
    limits = [node.get("CPU", 0) // node["GPU"] for node in nodes]
    return max(1, int(min([*limits, ray.available_resources().get("CPU", 0) // actors])))


def _configure(ray: Any) -> None:
    context = ray.data.DataContext.get_current()
    context.enable_progress_bars = context.print_on_execution_start = False
    context.wait_for_min_actors_s = _START_SECONDS  # the default is to wait forever
    logging.getLogger("ray.data").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", "`ray_remote_args` is deprecated", module=__name__)  # see setup.cfg


def _map(tasks: list[Task], settings: Settings, address: str) -> Generator[Outcome, None, None]:
    with connection(address) as ray:
        on_gpus = settings.device not in ("cpu", "mps") and ray.cluster_resources().get("GPU", 0) >= 1
        if settings.device.startswith("cuda") and not on_gpus:
            raise ValueError(f"device {settings.device} is not available: the Ray cluster has no GPU")
        most = settings.workers or max(1, _actor_capacity(ray.cluster_resources(), on_gpus))
        chunks = [pickle.dumps(chunk) for chunk in _chunks(tasks, most)]
        most = min(most, len(chunks))
        # Ray waits for all initial actors, so they must fit the free resources. It adds the others later.
        first = max(1, min(most, _actor_capacity(ray.available_resources(), on_gpus)))
        cores = _cores_per_gpu(ray, first) if on_gpus else 1
        device = settings.device.partition(":")[0] if on_gpus else "cpu"
        # The second thread of each core overlaps the waits for the disk and the card.
        settings = replace(settings, workers=2 * cores, device=device)

        _configure(ray)
        results = ray.data.from_items(chunks, override_num_blocks=len(chunks)).map_batches(
            _Actor,
            batch_size=1,  # one chunk; with GPUs, Ray requires a number
            fn_constructor_args=(settings,),
            compute=ray.data.ActorPoolStrategy(min_size=1, max_size=most, initial_size=first),
            num_cpus=cores,
            num_gpus=1 if on_gpus else 0,
            max_restarts=3,
            max_task_retries=3,
        )
        # The actors saw absolute paths, and the report has them as they were given.
        given = {str(task.source.absolute()): task for task in tasks}
        for row in results.iter_rows():
            for outcome in pickle.loads(row["item"]):
                task = given[outcome.source]
                target = task.target.with_name(Path(outcome.target).name)
                yield replace(outcome, source=str(task.source), target=str(target))
