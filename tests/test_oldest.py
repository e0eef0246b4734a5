"""No version is allowed that is older than those which `./run oldest` tries."""

import os
from configparser import ConfigParser
from importlib.metadata import version
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

TESTS = Path(__file__).parent


def bounds(lines, operator):
    requirements = [Requirement(line) for line in lines if line and not line.startswith("#")]
    return {
        requirement.name: Version(bound.version)
        for requirement in requirements
        for bound in requirement.specifier
        if bound.operator == operator
    }


TRIED = bounds((TESTS / "oldest.txt").read_text("utf-8").splitlines(), "==")


def test_every_floor_is_a_version_that_is_tried():
    setup = ConfigParser()
    setup.read(TESTS.parent / "setup.cfg", "utf-8")
    extras = setup["options.extras_require"]
    lines = [*setup["options"]["install_requires"].splitlines(), extras["heic"], extras["video"]]
    assert bounds(lines, ">=") == TRIED


@pytest.mark.skipif("HAZETORCH_TEST_OLDEST" not in os.environ, reason="for ./run oldest")
def test_those_versions_are_the_ones_running():
    assert {name: Version(Version(version(name)).public) for name in TRIED} == TRIED
