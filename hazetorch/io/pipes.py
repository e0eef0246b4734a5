"""Standard input and output as places to read from and write to, and telling what a stream holds."""

import os
import re
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from .formats import jpeg
from .metadata import ifd

_HEAD = 256  # bytes, which any frame fills
_CHUNK = 2**16
_LONGEST_JPEG = 2**28
_STILLS = {
    b"\x89PNG": ".png",
    b"RIFF....WEBP": ".webp",
    b"BM": ".bmp",
    rb"P[1-6]\s": ".png",  # Netpbm, which is read but not written
    b"....ftypavi[fs]": ".avif",
    b"....ftyp(hei[cxms]|hev[cx]|mif1|msf1)": ".heic",
    **dict.fromkeys(map(re.escape, ifd.MAGIC), ".tif"),
}
# Headers that are the same in each picture, if FFmpeg's image2pipe sends many.
_REPEATED = re.compile(rb"\x89PNG.{20}|BM.{24}|P[1-6]\s+\d+\s+\d+\s+\d*", re.DOTALL)


class Inlet:
    """Standard input. It hands over what has come without waiting for more, and can look ahead."""

    def __init__(self) -> None:
        if sys.stdin is None or sys.stdin.isatty():
            raise ValueError("- reads standard input, which is a terminal; pipe an image or a video into it")
        self._file: Any = sys.stdin.buffer
        self._ahead = bytearray()
        self._ended = False

    def end(self) -> None:
        """Take the stream for finished."""
        self._ended = True

    def _more(self, most: int = _CHUNK) -> bool:
        data = b"" if self._ended else self._file.read1(most)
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
        """The extension for the one image that is coming, or None if it is no image."""
        head = self.peek(_HEAD)
        if not head:
            raise ValueError("standard input is empty")
        if head.startswith(jpeg.MAGIC):
            return None if self._is_mjpeg() else ".jpg"
        return next((suffix for magic, suffix in _STILLS.items() if re.match(magic, head, re.DOTALL)), None)

    def _is_mjpeg(self) -> bool:
        """Whether another JPEG follows the first, and is not its own preview or gain map."""
        while (end := jpeg.end_of_image(self._ahead)) is None:
            # Twice as much each time, or a large photograph would be searched thousands of times.
            wanted = 2 * len(self._ahead)
            if wanted > _LONGEST_JPEG or len(self.peek(wanted)) == wanted // 2:
                return False
        follows = self.peek(end + _HEAD)[end:].lstrip(b"\0").startswith(jpeg.MAGIC)
        return follows and not jpeg.lists_further_images(self._ahead)

    def needs_seeking(self) -> bool:
        """An MP4 that has its index at its end cannot be read as it comes."""
        head = self.peek(_HEAD)
        return head[4:8] == b"ftyp" and b"moov" not in head

    def save(self, path: Path) -> None:
        """Write all that comes to a file."""
        header = _REPEATED.match(self.peek(_HEAD))
        recent = b""
        with path.open("wb") as file:
            file.write(self.read(1))  # so that the header is not found in itself
            while data := self.read():
                recent = recent[-_HEAD:] + data
                if header and header[0] in recent:
                    raise ValueError("standard input holds many images; send a video, as with ffmpeg -f nut")
                file.write(data)


class Outlet:
    """Standard output. `suffix` names the format, or is empty for that of the input."""

    def __init__(self, suffix: str) -> None:
        if sys.stdout is None or sys.stdout.isatty():
            raise ValueError(
                "-o - writes binary data, and standard output is a terminal; pipe or redirect it"
            )
        self.suffix = suffix
        self.is_broken = False  # FFmpeg may turn the error into any other
        self._file = sys.stdout.buffer

    def write(self, data: bytes) -> int:
        try:
            count = self._file.write(data)
            self._file.flush()
        except BrokenPipeError:
            self.is_broken = True
            with suppress(OSError):  # or Python would flush again at its exit, and complain
                os.dup2(os.open(os.devnull, os.O_WRONLY), self._file.fileno())
            raise
        return count

    def send(self, path: Path) -> None:
        with path.open("rb") as file:
            shutil.copyfileobj(file, self)
