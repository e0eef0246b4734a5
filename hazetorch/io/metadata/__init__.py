"""What a file carries beside its pixels. Blocks stay bytes, and only what has changed is patched."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from . import exif as exif_block
from . import xmp as xmp_block
from .ifd import Directory

NAMES = {"icc": "ICC profile", "exif": "EXIF", "xmp": "XMP", "iptc": "IPTC", "cicp": "colour tags"}
_HDR = {16: "PQ", 18: "HLG"}
_UNSTATED = 2


class Cicp(NamedTuple):
    """Colours by number, as in ITU-T H.273."""

    primaries: int
    transfer: int
    matrix: int

    @property
    def is_stated(self) -> bool:
        return _UNSTATED not in (self.primaries, self.transfer)

    @property
    def is_usual(self) -> bool:
        """Whether it says no more than an untagged file, which is taken for sRGB."""
        return self.primaries in (1, _UNSTATED) and self.transfer in (13, _UNSTATED)


class Extra(NamedTuple):
    """Something that only the format it came from can hold."""

    name: str  # for a notice; empty if it may go unannounced
    data: bytes = b""
    trails: bool = False  # whether it lies after the end of the image


@dataclass
class Metadata:
    exif: bytes | None = None  # from its byte order mark
    icc: bytes | None = None
    xmp: bytes | None = None
    iptc: bytes | None = None
    cicp: Cicp | None = None
    dpi: tuple[float, float] | None = None
    tags: Directory | None = None  # of a TIFF, which has its EXIF among them
    family: str | None = None
    extras: list[Extra] = field(default_factory=list)

    def extras_for(self, family: str) -> list[Extra]:
        return self.extras if family == self.family else []

    def losses(self, family: str, held: tuple[str, ...]) -> list[str]:
        """Notices for all that a file of `family`, which has the fields `held`, will lack."""
        if self.cicp and (self.icc or self.cicp.is_usual):
            held = (*held, "cicp")  # nothing is lost with them
        names = [name for key, name in NAMES.items() if key not in held and getattr(self, key)]
        if family != self.family:
            names += [extra.name for extra in self.extras if extra.name]
        return [f"{name} dropped: {family} cannot hold it" for name in dict.fromkeys(names)]

    def refuse_hdr(self) -> None:
        if self.cicp and (kind := _HDR.get(self.cicp.transfer)):
            raise ValueError(f"it is HDR ({kind}), which the methods misread; tone-map it to SDR first")

    def turned(self, orientation: int) -> "Metadata":
        """For the pixels once they are upright."""
        swap = orientation > 4
        return replace(
            self,
            exif=self.exif and exif_block.turned(self.exif, swap),
            xmp=self.xmp and xmp_block.turned(self.xmp),
            dpi=self.dpi[::-1] if self.dpi and swap else self.dpi,
            tags=self.tags and exif_block.turned_tags(self.tags, swap),
        )
