"""A real Ray on loopback, in a process of its own."""

import os
import subprocess
import sys
from contextlib import nullcontext
from unittest.mock import MagicMock

import pytest

from hazetorch.batch import dehaze_files
from tests.images import contents, fill_folder

SCRIPT = """
import os, signal, subprocess, sys
from pathlib import Path
import psutil, hazetorch
from hazetorch.batch import dehaze_files
from hazetorch.batch.cluster import connection

root = Path(sys.argv[1])

class DiesOnce(hazetorch.Adaptive):
    def forward(self, image):
        if len(list((root / "killed").glob("*.png"))) >= 5 and not (root / "died").exists():
            (root / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return super().forward(image)

with connection("local", gpus=1) as ray:
    assert ray.util.get_node_ip_address() == "127.0.0.1"
    commands = [" ".join(c.cmdline()) for c in psutil.Process().children() if c.status() != "zombie"]
    assert not [c for c in commands if "dashboard/dashboard.py" in c], "it would ask cloud metadata addresses"
    report = dehaze_files(root / "in", root / "killed", DiesOnce(), ray="local", device="cpu")
    assert (report.count("done"), report.count("failed")) == (24, 1), report
    # More actors than fit, so all but the first few would never start.
    options = {"sequence": True, "ray": "local", "device": "cpu", "workers": 50}
    assert dehaze_files(root / "frames", root / "smoothed", **options).ok
    # A second process joins by address. It asks for the GPU, which is only declared, so its actor takes the
    # CPU.
    address = ray.get_runtime_context().gcs_address
    assert address.startswith("127.0.0.1:")
    job = [sys.executable, "-m", "hazetorch", "dehaze", root / "in", "-o", root / "ray", "--ray", address]
    run = subprocess.run(job, capture_output=True, text=True)
    assert "24 dehazed" in run.stdout and "1 failed" in run.stdout, (run.stdout, run.stderr)
    # No actor can import this file.
    (root / "mine.py").write_text(
        "import hazetorch\\n"
        "@hazetorch.register_method('mine')\\n"
        "class Mine(hazetorch.Dehazer):\\n"
        "    t = hazetorch.Option(0, 1)\\n"
        "    def __init__(self, t): super().__init__(); self.t = t\\n"
        "    def estimate(self, image, *, mask=None): return hazetorch.Haze(self.t, 0.8)\\n"
    )
    own = ["-o", root / "mine", "--import", root / "mine.py", "-m", "mine", "--set", "t=0.5"]
    run = subprocess.run([*job, *own], capture_output=True, text=True)
    assert "24 dehazed" in run.stdout, (run.stdout, run.stderr)
"""


@pytest.mark.slow
def test_ray_equals_the_local_runner_even_when_an_actor_dies(tmp_path):
    (fill_folder(tmp_path / "in", 24) / "broken.png").write_bytes(b"no")
    dehaze_files(tmp_path / "in", tmp_path / "local", device="cpu")
    for camera in range(6):
        fill_folder(tmp_path / "frames" / str(camera), 3)
    dehaze_files(tmp_path / "frames", tmp_path / "smoothed here", sequence=True, device="cpu")
    fair = os.environ | {"RAY_worker_niceness": "0"}  # or the other tests would starve its workers
    subprocess.run([sys.executable, "-c", SCRIPT, tmp_path], check=True, timeout=600, env=fair)
    assert (tmp_path / "died").exists()
    assert contents(tmp_path / "smoothed") == contents(tmp_path / "smoothed here")
    assert contents(tmp_path / "ray") == contents(tmp_path / "killed") == contents(tmp_path / "local")


@pytest.mark.parametrize(("free", "first"), [({"CPU": 8, "GPU": 3}, 3), ({"CPU": 2, "GPU": 4}, 2), ({}, 1)])
def test_ray_waits_only_for_actors_that_fit_the_free_gpus(tmp_path, monkeypatch, free, first):
    ray = MagicMock()
    ray.cluster_resources.return_value = {"CPU": 8, "GPU": 4}
    ray.available_resources.return_value = free
    monkeypatch.setattr("hazetorch.batch.cluster.connection", lambda address: nullcontext(ray))
    dehaze_files(fill_folder(tmp_path / "in", 9), tmp_path / "out", ray="local")
    ray.data.ActorPoolStrategy.assert_called_once_with(min_size=1, max_size=4, initial_size=first)


@pytest.mark.parametrize(("free", "cores"), [(48, 8), (12, 3), (2, 1)])
def test_a_gpu_actor_reserves_the_cores_that_it_uses(tmp_path, monkeypatch, free, cores):
    ray = MagicMock()
    nodes = {"CPU": 32, "GPU": 2}, {"CPU": 16, "GPU": 2}, {"CPU": 1}
    ray.nodes.return_value = [{"Alive": True, "Resources": node} for node in nodes]
    ray.cluster_resources.return_value = {"CPU": 49, "GPU": 4}
    ray.available_resources.return_value = {"CPU": free, "GPU": 4}
    monkeypatch.setattr("hazetorch.batch.cluster.connection", lambda address: nullcontext(ray))
    dehaze_files(fill_folder(tmp_path / "in", 9), tmp_path / "out", ray="local")
    options = ray.data.from_items.return_value.map_batches.call_args.kwargs
    assert (options["num_cpus"], options["fn_constructor_args"][0].workers) == (cores, 2 * cores)


@pytest.mark.slow
def test_a_timeout_ends_in_the_usual_report(tmp_path, monkeypatch):
    from ray.exceptions import GetTimeoutError

    def stalled(*_):
        raise GetTimeoutError("no actor started")

    monkeypatch.setattr("hazetorch.batch.cluster.connection", stalled)
    report = dehaze_files(fill_folder(tmp_path / "in", 2), tmp_path / "out", ray="local")
    assert not report.ok and "no actor started" in report.stopped
