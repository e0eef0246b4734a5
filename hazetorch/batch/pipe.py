"""A job whose input, output or both are `-`.

An image goes through a temporary file, and is then processed like any other. A video is streamed frame by
frame.
"""

from collections.abc import Generator
from dataclasses import replace
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory

from ..defaults import PIPE
from ..formats.collisions import protect_inputs
from ..formats.filetypes import MEDIA, check_format_matches, image_suffix, suffix_for
from ..formats.images import FORMATS
from ..formats.inputs import check_exists
from ..formats.pipes import StandardInput, StandardOutput
from ..formats.video import CONTAINERS, CutShort, Decoding, transcode
from ..formats.video.recording import Recording
from ..workers.signals import STOP_SIGNALS, error_for, handling
from .job import check_machine
from .plan import with_maps
from .report import Outcome
from .route import choose_route
from .settings import Settings
from .small_jobs import with_device, with_small_job
from .task import Task
from .video import VideoFrames
from .worker import Worker

CLOSED = "the pipe was closed before the end"
_ENDED = "the stream was ended by a signal"
_KEPT = "what was recorded until then is kept"


def _check_output_file(path: Path, suffix: str, overwrite: bool) -> None:
    if path.is_dir() or path.suffix.lower() not in MEDIA:
        raise ValueError("standard input has no name, so give -o a file name such as clear.jpg, or -")
    check_format_matches(suffix, path)
    if path.exists() and not overwrite:  # skipping, as a folder job does, would discard the stream
        raise FileExistsError(f"{path} exists; pass --overwrite to replace it")


class PipeJob:
    """The constructor rejects invalid jobs, before anything is read or written."""

    def __init__(
        self,
        source: str | PathLike[str],
        target: str | PathLike[str],
        format: str | None,
        settings: Settings,
        *,
        transmission: bool,
        depth: bool,
        measured_depth: Path | None = None,
    ) -> None:
        self.settings = settings
        self.names = Task(Path(source), Path(target), measured_depth=measured_depth)
        if measured_depth and measured_depth.is_dir():
            raise ValueError("a pipe has no name to find a depth map by; give --depth one file")
        self.maps = {"transmission": transmission, "depth": depth}
        suffix = suffix_for(format, MEDIA)
        if target == PIPE and (transmission or depth):
            raise ValueError("a pipe holds one image; give -o a file name to save maps beside it")
        self.target = StandardOutput(suffix) if target == PIPE else Path(target)
        self.source = StandardInput() if source == PIPE else Path(source)
        if isinstance(self.source, Path):
            check_exists(self.source)
            if self.source.is_dir():
                raise ValueError(f"{source} is a folder, and a pipe holds one image or one video")
        if isinstance(self.target, Path):
            _check_output_file(self.target, suffix, settings.overwrite)
            protect_inputs([Path("/dev/stdin")], [self.target])
        check_machine(settings, [self.target.suffix or ".nut"])

    def _image_suffix(self) -> str | None:
        if isinstance(self.source, StandardInput):
            return self.source.still_suffix()
        return None if self.source.suffix.lower() in CONTAINERS else image_suffix(self.source)

    def _saved(self, folder: Path) -> Path:
        if isinstance(self.source, Path):
            return self.source
        self.source.save(folder / "input")
        return folder / "input"

    def _image(self, own_suffix: str, folder: Path) -> Outcome:
        suffix = self.target.suffix.lower() or own_suffix
        if suffix not in FORMATS:
            raise ValueError(f"it is one image, and {suffix} is for videos")
        path = self.target if isinstance(self.target, Path) else folder / f"output{suffix}"
        task = with_maps(self.names._replace(source=self._saved(folder), target=path), **self.maps)
        outcome = Worker(with_device(with_small_job(self.settings, [task]), [task]))(task)
        assert outcome
        if isinstance(self.target, StandardOutput) and outcome.status == "done":
            self.target.send(path)
        return replace(outcome, source=str(self.names.source), target=str(self.names.target))

    def _video(self, folder: Path) -> Outcome:
        if self.target.suffix.lower() in FORMATS:
            raise ValueError(f"it is a video or no known image, and {self.target.suffix} is for images")
        settings = self.settings
        engine = Worker(settings).engine
        route = choose_route(self.names._replace(is_stream=True), settings, engine)
        frames = VideoFrames(self.names, route, settings, engine)
        decoding = frames.decoding(settings.batch_size or 1)  # a live frame must not wait for the next
        if isinstance(self.source, Path) or self.source.needs_seeking():
            notices = transcode(self._saved(folder), self.target, settings.encoding, decoding, frames)
            return frames.done(self.names, notices)
        return self._live(self.source, decoding, frames)

    def _live(self, source: StandardInput, decoding: Decoding, frames: VideoFrames) -> Outcome:
        """The first Ctrl-C or SIGTERM ends the stream, and finishes its output. A second one aborts."""
        target = (
            Recording(self.target, self.settings.overwrite) if isinstance(self.target, Path) else self.target
        )
        try:
            with handling(STOP_SIGNALS, lambda number, _: source.end(error_for(number))):
                notices = transcode(source, target, self.settings.encoding, decoding, frames)
        except Exception as error:
            is_kept = isinstance(target, Recording) and target.is_kept
            return replace(self.names.failed(error), notices=(_KEPT,) if is_kept else ())
        if source.was_ended:  # the stream is cut anywhere, which is no damage
            notices = [*(notice for notice in notices if not isinstance(notice, CutShort)), _ENDED]
        return frames.done(self.names, notices)

    def run(self) -> Generator[Outcome, None, None]:
        try:
            with TemporaryDirectory(prefix="hazetorch-") as name:
                suffix = self._image_suffix()
                outcome = self._image(suffix, Path(name)) if suffix else self._video(Path(name))
        except Exception as error:
            outcome = self.names.failed(error)
        # The reader closed the pipe, which is not an error.
        if isinstance(self.target, StandardOutput) and self.target.is_broken:
            outcome = self.names.done([CLOSED])
        yield outcome
