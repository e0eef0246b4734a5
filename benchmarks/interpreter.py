"""Triton's interpreter, made quick enough for small photographs."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from unittest.mock import patch

from triton.runtime.interpreter import InterpretedFunction, interpreter_builder


@contextmanager
def quicker_interpreter() -> Iterator[None]:
    """Most of its time goes on overflow checks that report nothing, and on set-up for each helper."""
    call = InterpretedFunction.__call__

    def call_helper(function: Any, *args: Any, **options: Any) -> Any:
        if function.fn.__module__.startswith("hazetorch"):
            return function.rewrite()(*args, **options)
        return call(function, *args, **options)

    with (
        patch.object(InterpretedFunction, "__call__", call_helper),
        patch.object(
            interpreter_builder, "options", replace(interpreter_builder.options, sanitize_overflow=False)
        ),
    ):
        yield
