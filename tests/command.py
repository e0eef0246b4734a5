"""Running the command line in this process."""

import shlex

from typer.testing import CliRunner

from hazetorch.cli import app


def run(line, *more, status=0):
    result = CliRunner().invoke(app, [*shlex.split(line), *more], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result
