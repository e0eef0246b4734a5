"""Errors in the user's terms."""

import errno
import os
import re
from typing import TypeGuard

DISK_FULL = "the disk is full"
_TEMPORARY = re.compile(r"[^/\\]*\.hazetorch-partial$")


class FileError(ValueError):
    """A problem with a file, already described for the user. Errors of libraries are converted to it."""


class Damage(str):
    """A notice about the source itself, which holds for a copy of it too."""


def is_system_error(error: BaseException) -> TypeGuard[OSError]:
    """Whether the operating system raised it. Libraries also use `OSError`, without a valid number."""
    return isinstance(error, OSError) and error.errno in errno.errorcode


def describe(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "there is not enough memory for it"
    if not is_system_error(error):
        return str(error) or repr(error)
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return DISK_FULL
    reason = os.strerror(error.errno or 0).lower()
    path = error.filename2 or error.filename
    return f"{reason}: {_TEMPORARY.sub('', str(path))}" if path else reason
