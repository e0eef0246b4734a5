"""The kinds of image in a training batch: their photographs, their haze and their targets."""

from typing import Literal, NamedTuple

from ..synthesis.presets import PRESETS, Preset, Span

# Clear photographs; those in real haze; and skies, snow, sea and sand, which are pale without haze.
Source = Literal["clear", "hazy", "haze-free"]


class Kind(NamedTuple):
    images: int  # per batch
    preset: Preset
    severity: Span = (1, 5)
    is_hazy: bool = True

    source: Source = "clear"
    sky: int = 0  # 1 prefers scenes with a sky, and -1 those without
    zero_black: bool = False  # whether the scene's darkest parts are first made black
    gamma: Span = (0.85, 1.25)  # these five augment the photograph
    gain: Span = (0.88, 1.15)
    black: Span = (-0.02, 0.02)
    saturation: Span = (0.6, 1.4)
    clouds: Span = (0, 0)  # amplitude of a cloud texture, as a logarithm

    removed: float = 1  # fraction of the optical depth that the target removes
    highlights: float = 0.8  # minimum fraction of their brightness that highlights keep
    floor: float = 0.15  # lower bound of the target transmission
    supervision: float = 1  # weight of the error from that target; real haze has none
    veil: float = 0  # weight of the veil loss
    is_night: bool = False  # then its light is left as it is


_NONE = Preset(near=(0, 0), patchy=(0, 0), blur=(0, 0.6))
# The light and the camera of fog without the fog, so that these alone are no sign of it.
_DIM = PRESETS["fog"]._replace(
    near=(0, 0), far=(0, 0), light=(0.25, 1), tint=(-0.1, 0.35), halo=0, gamma=(0.85, 1.3)
)

_ADDED = Preset(
    near=(-0.6, 0.5), far=(-0.8, 0.8),
    light=(0.5, 1), tint=(-0.2, 0.25), blue=0.5, lit=(-0.3, 1.3), glow=0.04, lamps=0.15, blur=(0, 1),
)  # fmt: skip
_EVEN = Preset(
    near=(0.18, 0.8), far=(-0.2, 0.7), upright=(-0.6, 1.2), banks=(-0.2, 0.3), patchy=(-0.1, 0.4),
    light=(0.6, 1.08),
)  # fmt: skip
_WHITEOUT = Preset(near=(0.8, 2.5), light=(0.75, 1.15))
_OUTDOORS = Preset(near=(0.1, 0.7), far=(-0.3, 0.6), upright=(-1, 1), patchy=(0, 0.3), light=(0.7, 1.11))
_TINTED = Preset(
    near=(0.3, 0.95), far=(-0.6, 0.45), upright=(-0.6, 1.2), patchy=(-0.2, 0.3),
    light=(0.62, 1.02), tint=(0.08, 0.5), blue=0.55,
)  # fmt: skip
_SPRAY = Preset(
    near=(-0.2, 0.6), far=(0.6, 2), span=(0.4, 1), upright=(0, 1), grounded=True, banks=(0.05, 0.4),
    light=(0.5, 0.95), tint=(-0.1, 0.12), glow=0.15, lit=(0, 1), lamps=0.3, blur=(0, 1),
)  # fmt: skip
_DISTANT = Preset(
    near=(-0.2, 0.1), far=(0.6, 1.5), start=(0.3, 0.7), span=(0.2, 0.4), upright=(-1.2, 0.8),
    open_sky=(-0.8, 1.2), banks=(-0.2, 0.2),
    light=(0.63, 1), tint=(-0.15, 0.35), blue=0.9,
)  # fmt: skip
# These three are the public presets, with wider ranges.
_SMOG = PRESETS["smog"]._replace(near=(0.1, 0.6), light=(0.45, 0.95), tint=(0, 0.35), blue=0.35)
_FOG = PRESETS["fog"]._replace(
    near=(0, 0.55),
    light=(0.3, 1),
    tint=(-0.1, 0.2),
    exposure=(0.45, 1.1),
    lamps=0.4,
    halo_radius=(0.02, 0.14),
)
_NIGHT = PRESETS["night"]._replace(
    near=(0.1, 0.7), far=(0.5, 6), bend=(0, 15),
    light=(0.1, 0.6), tint=(0, 0.9), glow=0.45, exposure=(0.5, 2.6), gamma=(1.2, 2.2), saturation=(0.5, 1.3),
    halo=1.1, halo_radius=(0.03, 0.16),
)  # fmt: skip

KINDS = {
    "real": Kind(14, _ADDED, source="hazy", gamma=(0.7, 1.15), gain=(0.85, 1.1), supervision=0, veil=1.9),
    "haze-free": Kind(
        5, _NONE, is_hazy=False, source="haze-free",
        gamma=(0.8, 1.5), gain=(0.8, 1.15), saturation=(0.4, 1.4),
    ),
    "clouds": Kind(
        8, _NONE, is_hazy=False, source="haze-free", sky=1, clouds=(-0.2, 0.45),
        gamma=(0.9, 2.2), gain=(0.65, 1.15), saturation=(0, 1.2),
    ),
    "clear": Kind(6, _NONE, is_hazy=False, gamma=(0.75, 1.25), black=(-0.025, 0.05)),
    "landscape": Kind(2, _NONE, is_hazy=False, sky=1),
    "dim": Kind(3, _DIM, is_hazy=False),
    "even": Kind(
        3, _EVEN, sky=-1, zero_black=True, gamma=(0.95, 1.3), gain=(0.92, 1.2), black=(-0.02, 0.03), veil=0.2,
    ),
    "whiteout": Kind(2, _WHITEOUT, sky=-1, zero_black=True, highlights=0.7, floor=0.25, supervision=0.5),
    "outdoors": Kind(
        8, _OUTDOORS, sky=1, gamma=(1, 1.5), gain=(1, 1.2), black=(-0.02, 0.03), supervision=3.5,
    ),
    "tinted": Kind(12, _TINTED, zero_black=True, gamma=(0.85, 1.3), highlights=0.6, supervision=5),
    "spray": Kind(
        4, _SPRAY, gamma=(0.9, 1.8), saturation=(0.2, 1), removed=0.7, highlights=0.9, floor=0.4, veil=0.7,
    ),
    "distant": Kind(4, _DISTANT, sky=1, zero_black=True, floor=0.3, supervision=3),
    "aerial": Kind(3, PRESETS["aerial"], severity=(2.5, 5), sky=-1, zero_black=True, veil=0.3),
    "smog": Kind(
        5, _SMOG, severity=(0.5, 4.5), sky=1, zero_black=True,
        removed=0.92, highlights=0.92, floor=0.28, supervision=0.3, veil=1,
    ),
    "fog": Kind(
        9, _FOG, severity=(0.5, 5.3), removed=0.85, highlights=1, floor=0.3, supervision=0.15, veil=1.4,
    ),
    "night": Kind(
        5, _NIGHT, severity=(1, 4), zero_black=True,
        removed=0.9, highlights=0.95, floor=0.35, supervision=1.5, veil=0.3, is_night=True,
    ),
}  # fmt: skip
