"""A plugin for machines with few packages: `-p tests.minimal` skips by name the tests that need more."""

import sys
from functools import wraps
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from unittest.mock import MagicMock

import pytest

if find_spec("hypothesis") is None:  # a stand-in, so that the other tests of a file still run

    def given(*strategies, **named):
        def decorate(test):
            @pytest.mark.skip("needs hypothesis")
            @wraps(test)
            def skip(*args, **options):  # called only where a test defines it as an inner function
                pytest.skip("needs hypothesis")

            return skip

        return decorate

    def unchanged(*args, **options):
        return lambda test: test

    spec = ModuleSpec("hypothesis", None)
    sys.modules["hypothesis"] = MagicMock(
        __spec__=spec, given=given, example=unchanged, settings=MagicMock(side_effect=unchanged)
    )


def _missing_package(error):
    error = error if isinstance(error, ModuleNotFoundError) else error.__cause__
    if isinstance(error, ModuleNotFoundError) and not error.name.startswith(("hazetorch", "tests")):
        return error.name
    return None


class Module(pytest.Module):
    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            if name := _missing_package(error):
                pytest.skip(f"{self.nodeid} needs {name}", allow_module_level=True)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    return Module.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except ModuleNotFoundError as error:
        if name := _missing_package(error):
            pytest.skip(f"{item.nodeid} needs {name}")
        raise


def pytest_addoption(parser):
    parser.addoption("--shard", default="0/1", help="as i/n: run only the i-th of every n tests")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    index, count = map(int, config.getoption("shard").split("/"))
    items[:] = items[index::count]
