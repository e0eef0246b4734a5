"""The first check of an input, which needs no slow import."""

import re
from pathlib import Path

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")


def check_exists(path: Path) -> None:
    if path.exists():
        return
    if _URL.match(path.as_posix()):  # the URL is not printed, since it may hold a password
        raise ValueError(
            "hazetorch opens no URLs, but reads a pipe: "
            "ffmpeg -i URL -c copy -f nut - | hazetorch dehaze - -o clear.mkv"
        )
    raise FileNotFoundError(f"{path} does not exist")
