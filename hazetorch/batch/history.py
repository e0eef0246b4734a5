"""The settings that an output folder was written with, by which a warning can name what has changed."""

import json
import os
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..formats.atomic import write_bytes
from ..formats.records import ATTRIBUTE
from .settings import UNSTATED, Settings

_FILE = ".hazetorch.json"
_KEPT = 4  # sets of settings; an extended attribute holds about 4 kB
_RELEASED = "0.3.0"  # the key for outputs without a record; that release stored only the folder's settings

History = dict[str, dict[str, str]]  # `Settings.describe`, by its digest


def _history_of(stored: dict[str, Any]) -> History:
    return {_RELEASED: dict(stored["settings"])} if stored["format"] == 1 else dict(stored["runs"])


def _read(folder: Path) -> tuple[History, dict[str, float]]:
    """The history, and when the `overwrite` that was stopped began, by the digest of that job."""
    for read in (lambda: os.getxattr(folder, ATTRIBUTE), (folder / _FILE).read_bytes):
        with suppress(AttributeError, KeyError, OSError, TypeError, ValueError):
            stored = json.loads(read())
            return _history_of(stored), dict(stored.get("overwriting", {}))
    return {}, {}


def read_history(folder: Path) -> History:
    return _read(folder)[0]


def overwriting_since(folder: Path, job: str) -> float:
    return _read(folder)[1].get(job, 0)


def add_to_history(folder: Path, settings: Settings, overwriting: dict[str, float] | None = None) -> None:
    """None leaves `overwriting` as it is."""
    history, earlier = _read(folder)
    overwriting = earlier if overwriting is None else overwriting
    if settings.digest in history and overwriting == earlier:
        return
    runs = dict([*history.items(), (settings.digest, settings.describe())][-_KEPT:])
    data = json.dumps(
        {"format": 2, "runs": runs} | ({"overwriting": overwriting} if overwriting else {})
    ).encode()
    with suppress(OSError):  # an output that cannot be written is reported file by file
        folder.mkdir(parents=True, exist_ok=True)
        try:  # prefer an extended attribute, so that the folder contains only results
            os.setxattr(folder, ATTRIBUTE, data)
        except (AttributeError, OSError):
            write_bytes(folder / _FILE, data)


def _changes(before: dict[str, str], now: dict[str, str]) -> str:
    before, now = (UNSTATED | values for values in (before, now))
    names = [name for name in now if before.get(name, now[name]) != now[name]]
    if "method" in names:
        names = ["method"]  # its options all differ too
    return ", ".join(f"{name} was {before[name]} and is now {now[name]}" for name in names)


def stale_warnings(history: History, stale: Counter[str], unrecorded: int, settings: Settings) -> list[str]:
    """`stale` counts the outputs that are kept although they have other settings, by the digest of those."""
    now = settings.describe()
    lines = []
    if stale:
        changes = _changes(history.get(stale.most_common(1)[0][0], {}), now)
        lines.append(
            f"stale outputs: {stale.total()}, made with other settings"
            f"{f' ({changes})' if changes else ''}; "
            "add --redo-stale to redo those, or --overwrite to redo all"
        )
    if unrecorded and (changes := _changes(history.get(_RELEASED, {}), now)):
        lines.append(
            f"{unrecorded} of the existing outputs may have been made with other settings: {changes}; "
            "--overwrite redoes all"
        )
    elif unrecorded and settings.redo_stale:
        lines.append(
            f"{unrecorded} of the existing outputs have no record, and are kept; --overwrite redoes all"
        )
    return lines
