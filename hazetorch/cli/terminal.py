"""Messages and progress bars, without Rich's markup."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskProgressColumn, TimeRemainingColumn

from .text import printable

T = TypeVar("T")
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def say(text: str) -> None:
    out.print(printable(text))


def warn(text: str) -> None:
    err.print(printable(text))


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Shown on a terminal only. Elsewhere it is not started, or older versions of Rich print a blank line."""
    columns = BarColumn(), MofNCompleteColumn(), TaskProgressColumn(), TimeRemainingColumn()
    bar = Progress(*columns, console=err, transient=True, redirect_stdout=False, disable=not err.is_terminal)
    with bar if err.is_terminal else nullcontext():
        yield bar


def track(items: Sequence[T] | Iterable[T], total: int | None = None) -> Iterator[T]:
    with progress_bar() as bar:
        yield from bar.track(items, total)
