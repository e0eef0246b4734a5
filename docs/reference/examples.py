"""Render `Example:` sections as code. The docstring parser does that only for `Examples:`."""

from typing import Any

import griffe


class SingularExample(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **unused: Any) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
