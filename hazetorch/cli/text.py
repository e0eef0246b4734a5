"""Printing users' text safely."""

import sys
import unicodedata


def printable(text: str) -> str:
    """Escape control characters and undecodable bytes, so that a file name cannot control the terminal."""
    text = "".join(ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
