"""Finding files in folders, and pairing the files of two folders by name."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path

from .encode import FORMATS

_SIDECAR_FOLDERS = ("__MACOSX", "@eaDir", "$RECYCLE.BIN")


def _raise(error: OSError) -> None:
    raise error


def walk(folder: Path, *, skip: Path | None = None) -> Iterator[Path]:
    """Every file under `folder` in sorted order, but for hidden ones and the folder `skip`."""
    seen = {skip.resolve()} if skip else set()
    for parent, folders, names in os.walk(folder, onerror=_raise, followlinks=True):
        here = Path(parent)
        ancestors = {above.resolve() for above in (here, *here.parents) if above.is_relative_to(folder)}
        folders[:] = sorted(
            name
            for name in folders
            if not name.startswith(".")
            and name not in _SIDECAR_FOLDERS
            and (here / name).resolve() not in seen | ancestors  # a link back up would never end
        )
        yield from (here / name for name in sorted(names) if not name.startswith("."))


def find(path: Path, suffixes: Collection[str] = FORMATS, *, skip: Path | None = None) -> list[Path]:
    """`path` itself, or the files under it that have one of `suffixes`."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    files = (
        [file for file in walk(path, skip=skip) if file.suffix.lower() in suffixes]
        if path.is_dir()
        else [path]
    )
    if not files:
        raise ValueError(f"{path} holds no file ending in {', '.join(suffixes)}")
    return files


def pair(files: list[Path], partners: list[Path]) -> tuple[list[tuple[Path, Path]], list[str]]:
    """Match each file to the partner with its stem or, failing that, its name up to the first `_`.

    That covers RESIDE (`0001_0.8_0.2`, `0001`) and NTIRE (`27_outdoor_hazy`, `27_outdoor_GT`). Among several
    such partners, the one that shares most of the name and then of the folders wins. Also returns a line for
    each file left over.
    """
    by_prefix = defaultdict(list)
    for partner in partners:
        by_prefix[partner.stem.split("_")[0].casefold()].append(partner)
    pairs, unmatched = [], []
    for file in files:
        candidates = by_prefix[file.stem.split("_")[0].casefold()]
        ranks = [_likeness(file, partner) for partner in candidates]
        top = max(ranks, default=None)
        best = [partner for partner, rank in zip(candidates, ranks, strict=True) if rank == top]
        if len(best) == 1 and not _numbered_apart(file, best[0]):
            pairs.append((file, best[0]))
        else:
            several = len(best) > 1 and not _numbered_apart(file, best[0])
            unmatched.append(
                f"{file} matches both {best[0]} and {best[1]}" if several else f"{file} has no partner"
            )
    used = {partner for _, partner in pairs}
    return pairs, unmatched + [f"{partner} has no partner" for partner in partners if partner not in used]


def pair_paths(
    images: Path, partners: Path, suffixes: Collection[str] = FORMATS
) -> tuple[list[tuple[Path, Path]], list[str]]:
    """`pair` for two folders, which must yield a pair. Two files are a pair whatever their names."""
    if images.is_file() and partners.is_file():
        return [(images, partners)], []
    pairs, unmatched = pair(find(images), find(partners, suffixes))
    if not pairs:
        raise ValueError(f"no name in {images} matches one in {partners}: {unmatched[0]}")
    return pairs, unmatched


def _words(path: Path) -> list[str]:
    return path.stem.casefold().split("_")


def _likeness(file: Path, partner: Path) -> tuple[bool, int, int]:
    words, folders = [_words(file), _words(partner)], [path.parts[-2::-1] for path in (file, partner)]
    return words[0] == words[1], len(os.path.commonprefix(words)), len(os.path.commonprefix(folders))


def _numbered_apart(file: Path, partner: Path) -> bool:
    """`IMG_0001` and `IMG_0002` share a prefix but are different photographs."""
    differing = [(a, b) for a, b in zip(_words(file), _words(partner), strict=False) if a != b]
    return bool(differing) and all(word.isdigit() for word in differing[0])
