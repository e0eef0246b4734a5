"""Pairing images with their ground truth, depth or transmission, by relative path and by role."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Literal, NamedTuple

from ..formats.folders import find
from ..formats.images import FORMATS

Role = Literal["hazy", "clear", "depth", "transmission", "other"]
Pairs = tuple[list[tuple[Path, Path]], list[str]]  # the pairs, and a message for each unpaired file
_ROLES: dict[Role, str] = {  # if a name has words of several roles, the first role wins
    "other": "velodyne gtfine gtcoarse labels masks",
    "depth": "depth depths disparity disp",
    "transmission": "trans transmission transmittance",
    "clear": "gt gts clear clean groundtruth truth target",
    "hazy": "hazy haze foggy fog foggydbf input",
}
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words.split()}
# Words that do not identify a scene.
_GENERIC_WORDS = {*_ROLE_OF, "rgb", "image", "images", "img", "data", "raw", "sync", "proj", "leftimg8bit"}
_MAPS = ("depth", "transmission", "other")


class _File(NamedTuple):
    path: Path
    role: Role | None
    name: tuple[str, ...]  # the words of its stem that identify a scene
    folders: frozenset[str]  # the same for its folders below the given one
    context: frozenset[str]  # and for the folders above, where the two sides differ


_Index = dict[tuple[str, ...], list[_File]]  # by each prefix of their names


def _words(name: str) -> list[str]:
    return re.split(r"[_\- ]+", name.casefold())


def _scenes(folders: Iterable[str]) -> frozenset[str]:
    names = ("_".join(word for word in _words(folder) if word not in _GENERIC_WORDS) for folder in folders)
    return frozenset(filter(None, names))


def _role(names: Iterable[str]) -> Role | None:
    """The role of the first name that has one: the file's, then its folders' from the innermost."""
    role = None
    for name in names:
        found = {_ROLE_OF[word] for word in _words(name) if word in _ROLE_OF}
        is_true_depth = role == "clear" and "depth" in found  # as in KITTI's proj_depth/groundtruth
        if found and (role is None or is_true_depth):
            role = min(found, key=list(_ROLES).index)
    return role


def _describe(path: Path, root: Path, above: Iterable[str] = ()) -> _File:
    folders = path.parent.relative_to(root).parts if path != root else ()
    role = _role((path.stem, *reversed(folders)))
    name = tuple(word for word in _words(path.stem) if word not in _GENERIC_WORDS)
    return _File(path, role, name, _scenes(folders), _scenes((*above, *folders)))


def _shared_name(file: _File, partner: _File) -> int:
    """The number of leading words in common; -1 for different scenes, such as `IMG_0001` and `IMG_0002`."""
    count = len(os.path.commonprefix([file.name, partner.name]))
    if count and count == len(partner.name):
        return count + (count == len(file.name))
    after = [*file.name[count : count + 1], *partner.name[count : count + 1]]
    numbered = count and any(c.isdigit() for c in file.name[count - 1])
    return 0 if file.name == partner.name or (numbered and all(word.isalpha() for word in after)) else -1


def _in_other_scene(file: _File, partner: _File, common: frozenset[str]) -> bool:
    """Whether their folders are of different scenes: two drives, two towns, indoor and outdoor."""
    own = file.context - partner.context
    other = partner.context - file.context
    if (own | other) & common or (file.folders and partner.folders and not file.context & partner.context):
        return True
    own = own & file.folders
    other = other & partner.folders
    return bool({re.sub(r"\d+", "#", x) for x in own} & {re.sub(r"\d+", "#", x) for x in other})


def _prefixes(name: tuple[str, ...]) -> list[tuple[str, ...]]:
    """The prefixes of a name, longest first. Only an empty name has the empty prefix."""
    return [name[:count] for count in range(len(name), 0, -1)] or [()]


def _rank(file: _File, partner: _File, role: Role) -> tuple[int, ...]:
    """A sort key for candidate partners, the most important criterion first."""
    same_stem = partner.path.stem == file.path.stem
    shared_folders = len(file.folders & partner.folders)
    return _shared_name(file, partner), same_stem, shared_folders, partner.role == role, partner.role is None


def _best(file: _File, by_prefix: _Index, common: frozenset[str], role: Role) -> list[Path]:
    """The partners that fit best, among those that share the longest start of its name."""
    for prefix in _prefixes(file.name):
        ranks = {
            other.path: _rank(file, other, role)
            for other in by_prefix.get(prefix, ())
            if _shared_name(file, other) >= 0
            and not _in_other_scene(file, other, common)
            and other.path.resolve() != file.path.resolve()
        }
        if ranks:
            most = max(ranks.values())
            return [path for path, rank in ranks.items() if rank == most]
    return []


def _match(files: list[_File], partners: list[_File], role: Role) -> Pairs:
    by_prefix: _Index = defaultdict(list)
    for partner in partners:
        for prefix in _prefixes(partner.name):
            by_prefix[prefix].append(partner)
    ours, theirs = (frozenset().union(*(x.context for x in side)) for side in (files, partners))

    pairs = []
    left = []
    for file in files:
        best = _best(file, by_prefix, ours & theirs, role)
        if len(best) == 1:
            pairs.append((file.path, best[0]))
        elif best:
            left.append(f"{file.path} matches both {best[0]} and {best[1]}")
        else:
            left.append(f"{file.path} has no partner")
    used = {partner for _, partner in pairs}
    return pairs, left + [f"{x.path} has no partner" for x in partners if x.path not in used]


def _split_sides(files: list[_File], others: list[_File], role: Role) -> tuple[list[_File], list[_File]]:
    """Split one folder into the images and their partners."""
    # Foggy Cityscapes marks only its foggy images.
    if role == "clear" and not any(x.role == "clear" for x in others):
        return [x for x in files if x.role == "hazy"], [x for x in others if x.role is None]
    return [x for x in files if x.role != role], [x for x in others if x.role == role]


def find_pairs(
    images: Path, partners: Path, role: Role, suffixes: Collection[str] = FORMATS
) -> tuple[list[Path], Pairs]:
    """The photographs under `images`, and their pairs with the files of that `role` under `partners`.

    The two may be one folder, or lie one within the other.
    """
    ours = images.resolve()
    theirs = partners.resolve()
    shared = len(os.path.commonprefix([ours.parts, theirs.parts]))

    def above(root: Path) -> tuple[str, ...]:
        return (root if root.is_dir() else root.parent).parts[shared:]

    files = [_describe(path, images, above(ours)) for path in find(images)]
    others = [_describe(path, partners, above(theirs)) for path in find(partners, suffixes)]
    if ours == theirs:
        files, others = _split_sides(files, others, role)
    elif theirs.is_relative_to(ours):
        files = [x for x in files if not x.path.resolve().is_relative_to(theirs)]
    else:
        others = [x for x in others if not x.path.resolve().is_relative_to(ours)]

    # Skip maps and labels, unless the folder has nothing else.
    photographs = [x for x in files if x.role not in _MAPS]
    if photographs or ours == theirs:
        files = photographs
    others = [x for x in others if x.role == role or x.role not in _MAPS] or others
    return [x.path for x in files], _match(files, others, role)


def pair_paths(
    images: Path, partners: Path, role: Role = "clear", suffixes: Collection[str] = FORMATS
) -> Pairs:
    """The pairs of `find_pairs`, of which there must be one. Two files are a pair whatever their names."""
    if images.is_file() and partners.is_file():
        if images.samefile(partners):
            raise ValueError(f"{images} cannot be its own partner")
        return [(images, partners)], []
    _, (pairs, left) = find_pairs(images, partners, role, suffixes)
    if not pairs:
        reason = left[0] if left else f"no file is named as {role}"
        raise ValueError(f"no name in {images} matches one in {partners}: {reason}")
    return pairs, left
