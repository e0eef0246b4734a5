"""Reading standard input and writing standard output, and detecting what a stream holds."""

import errno
import mmap
import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from .images import JPEG, PNG, ImageFormat, identify, jpeg
from .unsupported import unsupported_content

_HEAD = 256  # bytes; every frame is longer
_CHUNK = 2**16
_LONGEST_JPEG = 2**28


class _Ended(Exception):
    pass


class StandardInput:
    """Standard input. It returns the bytes that have arrived without waiting for more, and can peek."""

    def __init__(self) -> None:
        if sys.stdin is None or sys.stdin.isatty():
            raise ValueError("- reads standard input, which is a terminal; pipe an image or a video into it")
        self._file: Any = sys.stdin.buffer
        self._ahead = bytearray()
        self._is_waiting = False
        self.was_ended = False

    def end(self, abort: type[KeyboardInterrupt] = KeyboardInterrupt) -> None:
        """For a signal handler: end the stream, even if it has stalled. A second call aborts."""
        if self.was_ended:
            raise abort
        self.was_ended = True
        if self._is_waiting:
            raise _Ended  # otherwise Python would resume the read

    def _more(self, most: int = _CHUNK) -> bool:
        data = b""
        with suppress(_Ended):
            try:
                self._is_waiting = True
                if not self.was_ended:
                    data = self._file.read1(most)
            finally:
                self._is_waiting = False
        self._ahead += data
        return bool(data)

    def peek(self, count: int) -> bytes:
        while len(self._ahead) < count and self._more():
            pass
        return bytes(self._ahead[:count])

    def read(self, most: int = _CHUNK) -> bytes:
        if not self._ahead:
            self._more(most)
        data = bytes(self._ahead[:most])
        del self._ahead[:most]
        return data

    def still_suffix(self) -> str | None:
        """The extension for the image in the stream, or None if it is not a single image."""
        head = self.peek(_HEAD)
        if not head:
            raise ValueError("standard input is empty")
        format = identify(head)
        if format is None and (remedy := unsupported_content(head)):
            raise ValueError(remedy)
        if format is None or (format is JPEG and self._is_mjpeg()):
            return None
        return (format if format.write else PNG).suffixes[0]

    def _is_mjpeg(self) -> bool:
        """Whether another JPEG follows the first, and is not its own preview or gain map."""
        while (end := jpeg.end_of_image(self._ahead)) is None:
            # Double the buffer each time, or a large photograph would be searched thousands of times.
            wanted = 2 * len(self._ahead)
            if wanted > _LONGEST_JPEG or len(self.peek(wanted)) == wanted // 2:
                return False
        follows = self.peek(end + _HEAD)[end:].lstrip(b"\0").startswith(jpeg.MAGIC)
        return follows and not jpeg.lists_further_images(self._ahead)

    def needs_seeking(self) -> bool:
        """Whether it is an MP4 with its index at the end, which cannot be streamed."""
        head = self.peek(_HEAD)
        return head[4:8] == b"ftyp" and b"moov" not in head

    def save(self, path: Path) -> None:
        """Write the whole stream to a file."""
        format = identify(self.peek(_HEAD))
        checked = 0
        with path.open("w+b") as file:
            while data := self.read():
                file.write(data)
                if file.tell() > 2 * checked:  # the stream may be endless
                    checked = file.tell()
                    _check_single(file, format)
            _check_single(file, format)


def _check_single(file: BinaryIO, format: ImageFormat | None) -> None:
    if format is None or format.is_followed is None:
        return
    file.flush()
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if format.is_followed(data):
            raise ValueError("standard input holds many images; send a video, as with ffmpeg -f nut")


class StandardOutput:
    """Standard output. `suffix` names the format, or is empty for that of the input."""

    def __init__(self, suffix: str) -> None:
        if sys.stdout is None or sys.stdout.isatty():
            raise ValueError(
                "-o - writes binary data, and standard output is a terminal; pipe or redirect it"
            )
        self.suffix = suffix
        self.is_broken = False  # FFmpeg may replace BrokenPipeError with any other error
        self._file = sys.stdout.buffer

    def write(self, data: bytes) -> int:
        try:
            count = self._file.write(data)
            self._file.flush()
        except OSError as error:
            if error.errno != errno.EPIPE and not (sys.platform == "win32" and error.errno == errno.EINVAL):
                raise
            self.is_broken = True
            with suppress(OSError):  # otherwise Python flushes again at exit, and prints an error
                os.dup2(os.open(os.devnull, os.O_WRONLY), self._file.fileno())
            raise
        return count

    def send(self, path: Path) -> None:
        with path.open("rb") as file:
            shutil.copyfileobj(file, self)
