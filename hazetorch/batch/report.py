"""The report of a job."""

import json
from dataclasses import asdict, dataclass, field
from typing import Literal

Status = Literal["done", "skipped", "failed"]
MEASURES = ("haze", "change", "black", "white", "visibility")  # fields of `Outcome`


@dataclass(frozen=True, slots=True)
class Outcome:
    """The outcome of one input file of a job.

    Args:
        source: The path of the input.
        target: The path of the output.
        status: "done", "failed", or "skipped" if the output existed.
        error: Why it failed.
        notices: What was converted or could not be kept.
        copied: Whether the file was copied because it is not a photograph.
        haze: For a dehazed image, the `metrics.haze` of the input. `Adaptive` and `Visibility` compute it
            with their own network, and all other methods run the default network for it.
        unchanged: Whether no pixel differs from the input.
        change: The mean absolute difference of the result from the input, in levels from 0 to 255.
        black: The fraction of the pixels that became black: their largest channel fell from over 24 levels to
            under 12.
        white: The fraction that became white: their smallest channel rose from under 243 to over 252. These
            three are measured on a grid of about 12,000 pixels per image.
        route: How the file was processed: "copy", "image", "sequence", "tiles" or "video", followed by
            "_ycbcr" if it was not converted to RGB.
        visibility: In metres, if it was restored from metric depth and that determines it. For a video, the
            median over its frames.

    Returns:
        An immutable record.

    Example:
        >>> from PIL import Image
        >>> Image.new("RGB", (64, 48), "grey").save("hazy.png")
        >>> batch.dehaze_files("hazy.png", "clear.png").files[0].status
        'done'
    """

    source: str
    target: str
    status: Status
    error: str | None = None
    notices: tuple[str, ...] = ()
    copied: bool = False
    haze: float | None = None
    unchanged: bool = False
    change: float | None = None
    black: float | None = None
    white: float | None = None
    route: str | None = None
    visibility: float | None = None


@dataclass
class Report:
    """The outcomes of a whole job.

    Args:
        total: The number of files in the plan.
        ignored: The number of `ignored_files`.
        seconds: The duration of the job.
        stopped: Why the job ended early, if it did.
        files: An `Outcome` for each finished file.
        ignored_files: Files that are neither image nor video, or were not selected.
        warnings: Warnings about the job as a whole.

    Returns:
        A record that grows while the job runs.

    Example:
        >>> from PIL import Image
        >>> Image.new("RGB", (64, 48), "grey").save("hazy.png")
        >>> report = batch.dehaze_files("hazy.png", "clear.png")
        >>> report.ok, report.count("done")
        (True, 1)
    """

    total: int
    ignored: int = 0
    seconds: float = 0.0
    stopped: str | None = None
    files: list[Outcome] = field(default_factory=list)
    ignored_files: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def count(self, status: Status) -> int:
        """Count the files that have a status.

        Args:
            status: "done", "skipped" or "failed".

        Returns:
            The number of such files.

        Example:
            >>> batch.Report(total=0).count("failed")
            0
        """
        return sum(outcome.status == status for outcome in self.files)

    @property
    def ok(self) -> bool:
        """Whether every input now has its output."""
        return len(self.files) == self.total and not self.count("failed")

    def to_json(self) -> str:
        """Serialise the report, as `--report` writes it to a `.json` file.

        Returns:
            JSON text, with the version of its format under "format".

        Example:
            >>> import json
            >>> json.loads(batch.Report(total=0).to_json())["format"]
            1
        """
        counts = {
            "done": self.count("done"),
            "skipped": self.count("skipped"),
            "failed": self.count("failed"),
        }
        return json.dumps({"format": 1, **counts, **asdict(self)}, indent=1)
