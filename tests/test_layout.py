"""Imports point one way, and nothing is imported before it is needed."""

import ast
import re
import subprocess
import sys
from collections import defaultdict
from importlib.util import resolve_name
from pathlib import Path

import hazetorch

ROOT = Path(hazetorch.__file__).parent
# From the bottom up. Each may import those before it.
ORDER = """
defaults kernels contract functional layer networks methods api formats workers datasets models
export metrics training transforms batch cli
""".split()  # noqa: SIM905


def imports(path):
    """The packages that a file imports from, also within functions."""
    package = ".".join(["hazetorch", *path.relative_to(ROOT).parent.parts])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("hazetorch."))


def test_no_import_points_upward():
    packages = {path: path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")}
    assert set(packages.values()) == {*ORDER, "__init__", "__main__", "moved"}
    upward = [
        f"{path.relative_to(ROOT)} imports {other}"
        for path, package in packages.items()
        if package in ORDER
        for other in imports(path)
        if other != "__version__" and ORDER.index(other) > ORDER.index(package)
    ]
    assert not upward


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own(node.value):
            yield node.attr


def is_own(node):
    """Whether it is `self`, `cls` or `super()`, through which a subclass may use what it inherits."""
    return ast.unparse(node) in ("self", "cls", "super()")


def private_uses(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and not is_own(node.value):
            yield node.attr
        elif isinstance(node, ast.ImportFrom):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "setattr", "hasattr"):
            yield from (x.value for x in node.args[1:2] if isinstance(x, ast.Constant))


def foreign_private_uses(sources):
    """`(package, name)` for each private name that a package uses, and that only others define."""
    trees = [(package, ast.parse(source)) for package, source in sources]
    owners = defaultdict(set)
    for package, tree in trees:
        for name in filter(is_private, defined_names(tree)):
            owners[name].add(package)
    uses = {(package, name) for package, tree in trees for name in private_uses(tree)}
    return {(package, name) for package, name in uses if owners[name] and package not in owners[name]}


def test_no_package_uses_the_private_names_of_another():
    sources = [(path.relative_to(ROOT).parts[0], path.read_text("utf-8")) for path in ROOT.rglob("*.py")]
    assert not foreign_private_uses(sources)
    for source in (
        "layer._prepare(image)",
        "from ..layer.base import _prepare",
        "getattr(layer, '_prepare')",
    ):
        assert foreign_private_uses([*sources, ("batch", source)]) == {("batch", "_prepare")}


def only_wraps_a_private_name(function):
    """Whether all that it does is to pass its arguments to a private method of one of them."""
    *_, last = body = function.body[bool(ast.get_docstring(function)) :] or [None]
    call = last.value if len(body) == 1 and isinstance(last, ast.Return | ast.Expr) else None
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Attribute):
        return False
    return (
        is_private(call.func.attr) and not call.keywords and all(isinstance(x, ast.Name) for x in call.args)
    )


def test_no_function_only_exposes_a_private_method():
    def wrappers(source):
        functions = (node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef))
        return [node.name for node in functions if only_wraps_a_private_name(node)]

    assert wrappers("def maps(layer, means):\n    'Text.'\n    return layer._maps(means)") == ["maps"]
    assert not [name for path in ROOT.rglob("*.py") for name in wrappers(path.read_text("utf-8"))]


def test_only_sources_sinks_and_the_estimate_know_ycbcr():
    for name in ("batch/engine.py", "batch/sequence.py", "batch/worker.py", "layer/base.py", "api.py"):
        assert "YCbCr" not in (ROOT / name).read_text("utf-8")


def test_jobs_name_no_method():
    names = {kind.__name__ for kind in hazetorch.methods.METHODS.values()}
    for path in (ROOT / "batch").glob("*.py"):
        used = {
            node.id for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Name)
        }
        assert not used & names, path


def test_no_test_module_imports_another():
    """Where a package is missing, the one imported is left half loaded, and pytest stops at collection."""
    for path in (ROOT.parent / "tests").rglob("*.py"):
        assert not re.search(r"^from tests\S*\.test_", path.read_text("utf-8"), re.MULTILINE), path


def test_the_package_and_all_formats_load_without_torch():
    program = """
import importlib, pkgutil, sys, hazetorch.formats, hazetorch.workers.processes
for module in pkgutil.walk_packages(hazetorch.formats.__path__, "hazetorch.formats."):
    importlib.import_module(module.name)
sys.exit("torch" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_help_and_usage_errors_import_nothing_slow():
    program = """
import sys
from typer.testing import CliRunner
from hazetorch.cli import app
lines = ["--help", "dehaze gone -o out", "dehaze . -o out -m dcp", "dehaze --nonsense"]
for line in lines + [f"{name} --help" for name in "dehaze fit evaluate synthesize compare export".split()]:
    assert CliRunner().invoke(app, line.split()).exit_code == (0 if "help" in line else 2)
sys.exit(bool({"torch", "numpy"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_the_command_line_names_the_methods_that_there_are():
    assert tuple(hazetorch.methods.METHODS) == hazetorch.defaults.METHOD_NAMES


def test_every_public_name_is_there():
    assert all(getattr(hazetorch, name) and name in dir(hazetorch) for name in hazetorch.__all__)
    assert hazetorch.metrics.psnr and not hasattr(hazetorch, "nothing")
