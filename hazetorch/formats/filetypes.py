"""Deciding from a name, and if need be from its first bytes, what type of file something is."""

from collections.abc import Collection
from pathlib import Path

from .images import FORMATS, ImageFormat, identify
from .video import CONTAINERS, Container

MEDIA: dict[str, ImageFormat | Container] = {**FORMATS, **CONTAINERS}
_NOT_PHOTOGRAPHS = (".thm", ".thumb", ".tmp", ".bak", ".part")  # previews and leftovers, often JPEG inside


def first_bytes(path: Path) -> bytes:
    """Empty if the path is not a readable, regular file."""
    if not path.is_file():
        return b""
    try:
        with path.open("rb") as file:
            return file.read(16)
    except OSError:
        return b""


def _suffix_by_content(path: Path) -> str | None:
    format = identify(first_bytes(path))
    return format.suffixes[0] if format and format.any_suffix else None


def image_suffix(path: Path) -> str:
    """The extension for the output of an image that the user named."""
    if path.suffix.lower() in FORMATS:
        return path.suffix.lower()
    return _suffix_by_content(path) or ".png"


def missing_suffix(file: Path) -> str | None:
    """For a file found in a folder: what to append to its name for the output, or None if it is not media."""
    suffix = file.suffix.lower()
    if suffix in CONTAINERS:
        return "" if CONTAINERS[suffix].accepts(suffix, lambda: first_bytes(file)) else None
    if suffix in FORMATS:
        return ""
    return None if suffix in _NOT_PHOTOGRAPHS else _suffix_by_content(file)


def suffix_for(format: str | None, known: Collection[str]) -> str:
    """The extension that `--format` names, or an empty string for None."""
    suffix = f".{format.lower().lstrip('.')}" if format else ""
    if suffix and suffix not in known:
        raise ValueError(f"unknown format {format!r}; choose one of {', '.join(name[1:] for name in known)}")
    return suffix


def check_format_matches(suffix: str, path: Path) -> None:
    if suffix and MEDIA[suffix] is not MEDIA[path.suffix.lower()]:
        raise ValueError(f"the format {suffix[1:]} contradicts the name {path}")
