"""Printing users' text safely."""

import sys
import unicodedata


def escape_controls(text: str) -> str:
    """Escape control characters and undecodable bytes, so that a file name cannot control the terminal."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)


def printable(text: str) -> str:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return escape_controls(text).encode(encoding, "backslashreplace").decode(encoding)
