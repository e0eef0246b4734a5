"""The `hazetorch` command."""

import signal
import sys
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from .. import __version__
from ..formats.errors import describe
from ..workers.signals import Terminated, raising_on_sigterm
from .compare import compare
from .dehaze import SECTIONS, dehaze
from .evaluate import evaluate
from .export import export
from .fit import fit
from .sections import with_sections
from .synthesize import synthesize
from .text import printable

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)


@app.callback(invoke_without_command=True)
def _about(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Remove haze from photographs and videos."""
    if version:
        print(f"hazetorch {__version__}")
        raise typer.Exit


def _print(line: str) -> None:
    print(printable(line), file=sys.stderr)  # without Rich, which is slow to import


def _with_plain_errors(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def run(**arguments: Any) -> None:
        try:
            with raising_on_sigterm(), warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: _print(f"warning: {message}")
                command(**arguments)
        except Terminated:
            raise typer.Exit(128 + signal.SIGTERM) from None
        except (MemoryError, OSError, TypeError, ValueError) as error:
            _print(f"error: {describe(error)}")
            raise typer.Exit(2) from error

    return run


app.command(no_args_is_help=True, cls=with_sections(SECTIONS))(_with_plain_errors(dehaze))
for _command in (compare, evaluate, synthesize, fit, export):
    app.command(no_args_is_help=True)(_with_plain_errors(_command))


def main() -> None:
    app(prog_name="hazetorch")
