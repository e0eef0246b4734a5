"""Every public function, class and method is in the reference, and has an example that runs."""

import doctest
import inspect
import re
from pathlib import Path

import pytest
import torch

import hazetorch

MODULES = {name: getattr(hazetorch, name) for name in ("transforms", "training", "metrics", "batch")}
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (hazetorch, hazetorch.functional, *MODULES.values())
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
# Methods that torch or torchvision define, and that the class's own docstring describes.
FRAMEWORK_HOOKS = {"extra_repr", "forward", "transform", "make_params", "check_inputs"}


def methods_of(kind):
    for name, member in inspect.getmembers(kind, inspect.isfunction):
        is_public = name == "__call__" or not name.startswith("_")
        if (
            is_public
            and member.__module__.startswith("hazetorch")
            and (member.__doc__ or name not in FRAMEWORK_HOOKS)
        ):
            yield member.__qualname__, member


METHODS = dict(method for kind in PUBLIC.values() if inspect.isclass(kind) for method in methods_of(kind))
each_name = pytest.mark.parametrize("name", [*PUBLIC, *METHODS])


def docstring(name):
    """An override without a docstring inherits that of `Dehazer`."""
    item = (PUBLIC | METHODS)[name]
    return inspect.cleandoc(item.__doc__ or getattr(hazetorch.Dehazer, item.__name__).__doc__)


@each_name
def test_it_lists_its_arguments_and_its_result(name):
    item = (PUBLIC | METHODS)[name]
    is_warning = inspect.isclass(item) and issubclass(item, Warning)
    wanted = ["message"] if is_warning else [x for x in inspect.signature(item).parameters if x != "self"]
    section = re.search(r"^Args:\n(.*?)\n\n", docstring(name), re.M | re.S)
    assert re.findall(r"^    \**(\w+): ", section[1] if section else "", re.M) == wanted
    returns_nothing = inspect.isfunction(item) and inspect.signature(item).return_annotation is None
    assert ("\nReturns:\n" in docstring(name)) != returns_nothing


@each_name
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"torch": torch, "hazetorch": hazetorch, "HF": hazetorch.functional, "__name__": name, **MODULES}
    example = doctest.DocTestParser().get_doctest(docstring(name), names, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_the_reference_lists_the_public_names():
    pages = (Path(__file__).parents[1] / "docs/reference").glob("*.md")
    listed = [name for page in pages for name in re.findall(r"^::: (\S+)", page.read_text("utf-8"), re.M)]
    assert sorted(listed) == sorted(PUBLIC)
