"""The `hazetorch` command."""

import signal
import sys
import warnings
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Annotated, Any

import typer

from .. import __version__
from ..formats.errors import describe
from ..workers.signals import Terminated, raising_on_sigterm
from .compare import Compare
from .dehaze import SECTIONS, Dehaze
from .evaluate import Evaluate
from .export import Export
from .fit import Fit
from .imports import import_methods
from .sections import with_sections
from .synthesize import Synthesize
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


def _as_command(flags: type) -> Callable[..., None]:
    """The fields of `flags` are the command's arguments. Its work is slow to import, so that comes last."""

    @wraps(flags, updated=())
    def run(**arguments: Any) -> None:
        try:
            with raising_on_sigterm(), warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: _print(f"warning: {message}")
                given = flags(**arguments)
                for name in arguments.get("imports") or []:
                    import_methods(name)
                import_module(f".work.{flags.__name__.lower()}", __name__).run(given)
        except Terminated:
            raise typer.Exit(128 + signal.SIGTERM) from None
        except (MemoryError, OSError, TypeError, ValueError) as error:
            _print(f"error: {describe(error)}")
            raise typer.Exit(2) from error

    return run


app.command(no_args_is_help=True, cls=with_sections(SECTIONS))(_as_command(Dehaze))
for _flags in (Compare, Evaluate, Synthesize, Fit, Export):
    app.command(no_args_is_help=True)(_as_command(_flags))


def main() -> None:
    app(prog_name="hazetorch")
