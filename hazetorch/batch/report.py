"""What became of each file."""

import json
from dataclasses import asdict, dataclass, field
from typing import Literal

Status = Literal["done", "skipped", "failed"]


@dataclass(frozen=True, slots=True)
class Outcome:
    """One input. "skipped" means that its output existed already; `copied`, that it is no photograph.

    An image that was dehazed has its `metrics.haze`, and is `unchanged` if no pixel differs.
    """

    source: str
    target: str
    status: Status
    error: str | None = None
    notices: tuple[str, ...] = ()
    copied: bool = False
    haze: float | None = None
    unchanged: bool = False


@dataclass
class Report:
    """A whole job. `stopped` is why it ended early, if it did; `ignored` counts the `ignored_files`."""

    total: int
    ignored: int = 0
    seconds: float = 0.0
    stopped: str | None = None
    files: list[Outcome] = field(default_factory=list)
    ignored_files: list[str] = field(default_factory=list)  # not media, or not selected
    warnings: list[str] = field(default_factory=list)

    def count(self, status: Status) -> int:
        return sum(outcome.status == status for outcome in self.files)

    @property
    def ok(self) -> bool:
        """Whether every input now has its output."""
        return len(self.files) == self.total and not self.count("failed")

    def to_json(self) -> str:
        counts = {
            "done": self.count("done"),
            "skipped": self.count("skipped"),
            "failed": self.count("failed"),
        }
        return json.dumps({"format": 1, **counts, **asdict(self)}, indent=1)
