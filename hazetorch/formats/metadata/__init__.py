"""A file's metadata. Blocks are kept as bytes, and only values that change are patched."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ...contract.orientation import is_transposed
from ..errors import FileError
from . import exif as exif_block
from . import regions
from . import xmp as xmp_block
from .ifd import Directory

NAMES = {"icc": "ICC profile", "exif": "EXIF", "xmp": "XMP", "iptc": "IPTC", "cicp": "colour tags"}
_HDR = {16: "PQ", 18: "HLG"}
_UNSTATED = 2
_USUAL_DPI = (0, 1, 72, 96)  # which programs write when they know none
_WITHOUT_DPI = ("WEBP", "AVIF", "HEIF", "JPEG XL")


class Cicp(NamedTuple):
    """Colour description codes of ITU-T H.273."""

    primaries: int
    transfer: int
    matrix: int

    @property
    def is_stated(self) -> bool:
        return _UNSTATED not in (self.primaries, self.transfer)

    @property
    def is_default(self) -> bool:
        """Whether it is equivalent to an untagged file, which counts as sRGB."""
        return self.primaries in (1, _UNSTATED) and self.transfer in (13, _UNSTATED)


class Extra(NamedTuple):
    """Something that only the format it came from can hold."""

    name: str  # for a notice; empty if dropping it needs none
    data: bytes = b""
    trails: bool = False  # whether it lies after the end of the image


@dataclass
class Metadata:
    exif: bytes | None = None  # starting at its byte order mark
    icc: bytes | None = None
    xmp: bytes | None = None
    iptc: bytes | None = None
    cicp: Cicp | None = None
    dpi: tuple[float, float] | None = None
    tags: Directory | None = None  # of a TIFF, which has its EXIF among them
    format_name: str | None = None
    extras: list[Extra] = field(default_factory=list)

    def extras_for(self, format_name: str) -> list[Extra]:
        return self.extras if format_name == self.format_name else []

    def losses(self, format_name: str, held: tuple[str, ...]) -> list[str]:
        """Notices for all that a file of `format_name`, which has the fields `held`, will lack."""
        if self.cicp and (self.icc or self.cicp.is_default):
            held = (*held, "cicp")  # dropping these tags loses nothing
        names = [name for key, name in NAMES.items() if key not in held and getattr(self, key)]
        has_own_dpi = self.dpi and not (self.exif or self.tags) and round(self.dpi[0]) not in _USUAL_DPI
        if has_own_dpi and format_name in _WITHOUT_DPI:
            names.append("resolution")
        if format_name != self.format_name:
            names += [extra.name for extra in self.extras if extra.name]
        return [f"{name} dropped: {format_name} cannot hold it" for name in dict.fromkeys(names)]

    def refuse_hdr(self) -> None:
        if self.cicp and (kind := _HDR.get(self.cicp.transfer)):
            raise FileError(f"it is HDR ({kind}), which the methods misread; tone-map it to SDR first")

    @property
    def orientation(self) -> int:
        return self.tags.number(exif_block.ORIENTATION, 1) if self.tags else exif_block.orientation(self.exif)

    def rotated(self, orientation: int, size: tuple[int, int], notices: list[str]) -> "Metadata":
        """The metadata after pixels of this width and height were turned upright."""
        swap = is_transposed(orientation)
        return replace(
            self,
            exif=self.exif
            and exif_block.with_subject_upright(exif_block.rotated(self.exif, swap), orientation, size),
            xmp=self.xmp and regions.rotated(xmp_block.rotated(self.xmp), orientation, size, notices),
            dpi=self.dpi[::-1] if self.dpi and swap else self.dpi,
            tags=self.tags and exif_block.rotated_tags(self.tags, swap),
        )
