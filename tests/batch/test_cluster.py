"""A real Ray on loopback, in a process of its own."""

import subprocess
import sys

from hazetorch.batch import dehaze_files
from tests.images import contents, fill_folder

SCRIPT = """
import os, signal, sys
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

with connection("local") as ray:
    assert ray.util.get_node_ip_address() == "127.0.0.1"
    commands = [" ".join(c.cmdline()) for c in psutil.Process().children() if c.status() != "zombie"]
    assert not [c for c in commands if "dashboard/dashboard.py" in c], "it would ask cloud metadata addresses"
    for name, layer in (("ray", "adaptive"), ("killed", DiesOnce())):
        report = dehaze_files(root / "in", root / name, layer, ray="local", device="cpu")
        assert (report.count("done"), report.count("failed")) == (24, 1), report
"""


def test_ray_equals_the_local_runner_even_when_an_actor_dies(tmp_path):
    (fill_folder(tmp_path / "in", 24) / "broken.png").write_bytes(b"no")
    dehaze_files(tmp_path / "in", tmp_path / "local", device="cpu")
    subprocess.run([sys.executable, "-c", SCRIPT, tmp_path], check=True, timeout=400)
    assert (tmp_path / "died").exists()
    assert contents(tmp_path / "ray") == contents(tmp_path / "killed") == contents(tmp_path / "local")
