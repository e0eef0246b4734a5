"""Reading a CSV file that gives each image's attenuation coefficient β, or its visibility."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..defaults import VISIBLE_DEPTH
from ..formats.images import FORMATS

_UNITS = {  # in metres, by their names
    1.0: "m metre metres meter meters",
    1e3: "km kilometre kilometres kilometer kilometers kms",
    1e6: "megametre megametres megameter megameters",
    0.3048: "ft foot feet",
    0.9144: "yd yard yards",
    1609.344: "mi mile miles sm statute",
    1852.0: "nm nmi nautical",
}
_METRES = {name: metres for metres, names in _UNITS.items() for name in names.split()}
# Words of a header that name no unit.
_PLAIN_WORDS = """
in per 1 inv inverse of the coefficient coeff coef distance range value reading measured estimated mean avg
average median min max horizontal meteorological optical prevailing road sensor fog true gt b ext bext
""".split()  # noqa: SIM905
_NAME_WORDS = {"image", "file", "filename", "name", "path", "frame", "picture", "photo"}
_BETA_WORDS = {"beta", "β", "attenuation", "extinction"}
_VISIBILITY_WORDS = {"visibility", "vis", "mor"}
_EMPTY = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_NUMBER = re.compile(r"([-+]?[0-9.,' ]*[0-9](?:e[-+]?[0-9]+)?) ?([a-z]*)")


class _Columns(NamedTuple):
    name: int
    value: int
    is_visibility: bool
    metres: float  # in the column's unit of length


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def _clean(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\u200b", "").strip(" \t\"'\x1a")


def _words(cell: str) -> set[str]:
    """Air quality gives extinction per megametre, as Mm-1, which only its capital tells from millimetres."""
    cell = re.sub(r"(?<![A-Za-z])Mm(?![a-z])", " megametre ", cell)
    return set(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).casefold()))


def _unit(header: str) -> float:
    """In metres. Without one it is 1."""
    words = _words(header) - _BETA_WORDS - _VISIBILITY_WORDS - set(_PLAIN_WORDS)
    if "nautical" in words:
        words -= {"mile", "miles"}
    units = {_METRES.get(word) for word in words}
    if None in units or len(units) > 1:
        raise ValueError(
            f"the unit of the column {header!r} is unknown; name it 'visibility' or 'beta', with one of "
            "m, km, ft, yd, mi, SM, NM, or Mm with its capital for megametres"
        )
    return next(iter(units), None) or 1.0


def _columns(row: list[str]) -> _Columns | None:
    """The columns, if this row is the header."""
    words = list(map(_words, row))
    values = [i for i, own in enumerate(words) if own & (_BETA_WORDS | _VISIBILITY_WORDS)]
    names = [i for i, own in enumerate(words) if own & _NAME_WORDS and i not in values]
    if not (values and names):
        return None
    if len(values) > 1:
        raise ValueError(f"it has both {row[values[0]]!r} and {row[values[1]]!r}; keep one of these columns")
    name = min(names, key=lambda i: len(words[i] - _NAME_WORDS))  # "image", and not "station name"
    return _Columns(name, values[0], not words[values[0]] & _BETA_WORDS, _unit(row[values[0]]))


def _rows(text: str) -> Iterator[tuple[int, list[str], _Columns]]:
    """The rows below the header, with their line numbers. The delimiter is the one that finds a header."""
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        rows = ([_clean(cell) for cell in row] for row in reader)
        for header in rows:
            if columns := _columns(header):
                for row in rows:
                    if any(row[len(header) :]):
                        raise ValueError(
                            f"line {reader.line_num} has more values than the header; use 0.5, not 0,5"
                        )
                    if any(row) and row != header and not row[0].startswith("#"):
                        yield reader.line_num, row + [""] * len(header), columns
                return
    raise ValueError("it needs a header with a column 'image', and a column 'beta' or 'visibility'")


def _value(cell: str, columns: _Columns) -> float:
    """β per metre, or per unit of depth."""
    found = _NUMBER.fullmatch(cell.casefold())
    if not found or (found[2] and not (columns.is_visibility and found[2] in _METRES)):
        raise ValueError(f"{cell!r} is not a number")
    digits = re.sub("[' ]", "", found[1])
    metres = _METRES[found[2]] if found[2] else columns.metres
    is_large = columns.is_visibility and metres <= 1
    if re.fullmatch(r"[1-9][0-9]{0,2}[.,][0-9]{3}" if is_large else r"[1-9][0-9]{0,2},[0-9]{3}", digits):
        raise ValueError(f"{cell!r} may have a thousands separator or a decimal one; write it without")
    whole, _, fraction = re.sub(r"[.,](?=.*[.,])", "", digits).replace(",", ".").partition(".")
    if digits.count(",") > 1 or digits.count(".") > 1:
        raise ValueError(f"{cell!r} is not a number")
    number = float(f"{whole}.{fraction}" if fraction else whole)
    if not 0 < number < math.inf:
        raise ValueError(f"{cell!r} is not positive; leave the cell empty if there is no reading")
    return VISIBLE_DEPTH / (number * metres) if columns.is_visibility else number / metres


def _key(name: str) -> tuple[str, ...]:
    """A path's parts, without an image extension. Spreadsheets strip the zeros from a name such as 0001."""
    path = PurePosixPath(unicodedata.normalize("NFKC", name).casefold().replace("\\", "/"))
    stem = path.stem if path.suffix in FORMATS else path.name
    return *path.parent.parts, str(int(stem)) if stem.isdecimal() else stem


def _read(path: Path) -> dict[tuple[str, ...], float]:
    betas: dict[tuple[str, ...], float] = {}
    for line, row, columns in _rows(_decode(path.read_bytes())):
        name = row[columns.name]
        if row[columns.value].casefold() in _EMPTY:
            continue
        try:
            beta = _value(row[columns.value], columns)
        except ValueError as error:
            raise ValueError(f"line {line}: {error}") from None
        if name and betas.setdefault(_key(name), beta) != beta:
            raise ValueError(f"line {line}: {name} already has another value")
    return betas


def read_betas(path: Path, images: list[Path]) -> dict[Path, float]:
    """β for those of the images that the file lists. A row names an image by the end of its path."""
    try:
        betas = _read(path)
    except (csv.Error, ValueError) as error:
        raise ValueError(f"{path}: {error}") from error
    by_name: dict[str, list[tuple[str, ...]]] = {}
    for key in betas:
        by_name.setdefault(key[-1], []).append(key)

    counts = Counter(image.name for image in images)
    owners: dict[tuple[str, ...], Path] = {}
    for image in images:
        own = _key(str(image.absolute()))
        candidates = by_name.get(own[-1], [])
        matches = [key for key in candidates if own[-len(key) :] == key]
        if not matches and len(candidates) == 1 and counts[image.name] == 1:
            matches = candidates  # the log was written where the images lay in another folder
        if matches and owners.setdefault(key := max(matches, key=len), image) != image:
            raise ValueError(
                f"{path}: {'/'.join(key)} could be {owners[key]} or {image}; give their folders too"
            )
    if not owners:
        raise ValueError(f"{path} has a value for none of the images, such as {images[0].name}")
    return {image: betas[key] for key, image in owners.items()}
