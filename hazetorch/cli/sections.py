"""Plain-text help in sections. Typer has sections only with Rich's markup, which would drop brackets."""

from typing import Any

from typer.core import TyperCommand


def with_sections(starts: dict[str, str]) -> type[TyperCommand]:
    """A command whose help begins a section, with the given title, at each of these parameters."""

    class Command(TyperCommand):
        def format_options(self, ctx: Any, formatter: Any) -> None:
            sections: dict[str, list[tuple[str, str]]] = {}
            title = "Arguments"
            for parameter in self.get_params(ctx):
                title = starts.get(parameter.name or "", title)
                if record := parameter.get_help_record(ctx):
                    sections.setdefault("Help" if parameter.name == "help" else title, []).append(record)
            for title, records in sections.items():
                with formatter.section(title):
                    formatter.write_dl(records)

    return Command
