"""Imports point one way, and nothing is imported before it is needed."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import hazetorch

ROOT = Path(hazetorch.__file__).parent
# From the bottom up. Each may import those before it.
ORDER = ["defaults", "kernels", "contract", "functional", "layer", "methods", "api", "io"]
ORDER += ["metrics", "training", "transforms", "batch", "cli"]


def imports(path):
    """The rooms that a file imports from, also within functions."""
    package = ".".join(["hazetorch", *path.relative_to(ROOT).parent.parts])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("hazetorch."))


def test_no_import_points_upward():
    rooms = {path: path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")}
    assert set(rooms.values()) == {*ORDER, "__init__", "__main__", "moved"}
    upward = [
        f"{path.relative_to(ROOT)} imports {other}"
        for path, room in rooms.items()
        if room in ORDER
        for other in imports(path)
        if other != "__version__" and ORDER.index(other) > ORDER.index(room)
    ]
    assert not upward


def test_the_package_and_the_decoders_load_without_torch():
    program = "import sys, hazetorch, hazetorch.io.decode; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_help_and_usage_errors_import_nothing_slow():
    program = """
import sys
from typer.testing import CliRunner
from hazetorch.cli import app
lines = ["--help", "dehaze gone -o out", "dehaze . -o out -m dcp", "dehaze --nonsense"]
for line in lines + [f"{name} --help" for name in ("dehaze", "fit", "evaluate", "synthesize", "compare")]:
    assert CliRunner().invoke(app, line.split()).exit_code == (0 if "help" in line else 2)
sys.exit(bool({"torch", "numpy"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_the_command_line_names_the_methods_that_there_are():
    assert tuple(hazetorch.methods.METHODS) == hazetorch.defaults.METHOD_NAMES


def test_every_public_name_is_there():
    assert all(getattr(hazetorch, name) and name in dir(hazetorch) for name in hazetorch.__all__)
    assert hazetorch.metrics.psnr and not hasattr(hazetorch, "nothing")
