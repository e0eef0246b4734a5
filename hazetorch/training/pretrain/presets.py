"""Presets of synthetic haze: ranges for the parameters of the scattering model and of the augmentation."""

from typing import Literal, NamedTuple

Range = tuple[float, float]
# Clear photographs; those in real haze; and skies, snow, sea and sand, which are pale without haze.
Source = Literal["clear", "hazy", "haze-free"]


class HazePreset(NamedTuple):
    """Values are drawn uniformly and clamped. A range that passes a bound makes that bound likely."""

    images: int  # per batch
    near: Range  # optical depth at the nearest point
    far: Range = (0, 0)  # additional optical depth at the farthest point
    start: Range = (0, 0)  # the depth at which the optical depth starts to grow
    span: Range = (1, 1)  # the depth interval over which it grows
    upright: Range = (-0.6, 1.2)  # how much it follows the image row, and not the scene's depth
    grounded: bool = False  # whether it is densest at the bottom, as spray and ground fog are
    banks: Range = (0, 0)  # amplitude of smooth noise added to the depth
    patchy: Range = (-0.1, 0.25)  # amplitude of multiplicative noise, as a logarithm

    light: Range = (0.75, 1.02)  # the airlight's level
    tint: Range = (0, 0)
    blue: float = 0.6  # fraction of tints that are blue; the others are sandy
    glow: float = 0  # spatial variation of the airlight
    lamps: float = 0  # fraction of images with lamps
    open_sky: float = 0  # fraction of images in which pixels brighter than the airlight stay so

    source: Source = "clear"
    sky: int = 0  # 1 prefers scenes with a sky, and -1 those without
    zero_black: bool = False  # whether the scene's darkest parts are first made black
    gamma: Range = (0.85, 1.25)  # of the scene
    gain: Range = (0.88, 1.15)
    black: Range = (-0.02, 0.02)  # offset added to the scene
    saturation: Range = (0.6, 1.4)
    clouds: Range = (0, 0)  # amplitude of the cloud texture that is added to the scene, as a logarithm
    lit: float = 0  # if the airlight illuminates the scene, the scene's maximum gain over it

    removed: float = 1  # fraction of the optical depth that the target removes
    highlights: float = 0.8  # minimum fraction of their brightness that highlights keep
    floor: float = 0.15  # lower bound of the target transmission
    supervision: float = 1  # weight of the error from that target; real haze has none
    veil: float = 0  # weight of the veil loss


PRESETS = {
    "real": HazePreset(
        11, near=(-0.6, 0.55), far=(-0.8, 0.8),
        light=(0.45, 1), tint=(-0.2, 0.2), lamps=0.1,
        source="hazy", gamma=(0.7, 1.15), gain=(0.8, 1.1),
        supervision=0, veil=1.5,
    ),
    "haze-free": HazePreset(
        5, near=(0, 0), source="haze-free", gamma=(0.8, 1.5), gain=(0.8, 1.15), saturation=(0.4, 1.4),
    ),
    "clouds": HazePreset(
        7, near=(0, 0), source="haze-free", sky=1, clouds=(-0.2, 0.45),
        gamma=(0.9, 2.2), gain=(0.65, 1.15), saturation=(0, 1.2), supervision=1.9,
    ),
    "clear": HazePreset(6, near=(0, 0), gamma=(0.75, 1.25), black=(-0.025, 0.05), supervision=1.3),
    "even": HazePreset(
        3, near=(0.18, 0.8), far=(-0.2, 0.7), banks=(-0.2, 0.3), patchy=(0, 0.5),
        light=(0.58, 1.08),
        sky=-1, zero_black=True, gamma=(0.95, 1.4), gain=(0.92, 1.25), black=(-0.02, 0.03),
        highlights=0.85, veil=0.5,
    ),
    "outdoors": HazePreset(
        5, near=(0.18, 0.8), far=(-0.4, 0.3), upright=(-1, 1), patchy=(0, 0.45),
        light=(0.64, 1.11),
        sky=1, gamma=(1.1, 1.7), gain=(1, 1.3), black=(-0.02, 0.03),
        highlights=0.85, veil=0.5,
    ),
    "tinted": HazePreset(
        4, near=(0.3, 0.95), far=(-0.5, 0.45), patchy=(-0.15, 0.35),
        light=(0.58, 1.02), tint=(0.06, 0.48), blue=0.72,
        zero_black=True, gamma=(0.85, 1.3), gain=(0.88, 1.18),
        highlights=0.75, veil=0.3,
    ),
    "banks": HazePreset(
        1, near=(-0.25, 0.2), far=(0.5, 1.3), start=(-0.1, 0.35), span=(0.25, 0.7), upright=(-2, 0.5),
        banks=(0.15, 0.45),
        light=(0.6, 1), tint=(-0.15, 0.25),
        sky=-1, zero_black=True, gamma=(0.85, 1.5), saturation=(0.2, 1.1),
        floor=0.3, supervision=0.7, veil=0.6,
    ),
    "spray": HazePreset(
        4, near=(0, 0.7), far=(0.6, 2), span=(0.4, 1), upright=(0, 1), grounded=True, banks=(0.05, 0.3),
        light=(0.5, 0.95), tint=(-0.1, 0.12), glow=0.15, lamps=0.5,
        gamma=(0.9, 1.8), saturation=(0.2, 1),
        removed=0.7, highlights=0.9, floor=0.4, veil=0.7,
    ),
    "distant": HazePreset(
        4, near=(-0.3, 0.08), far=(0.45, 1.3), start=(0.2, 0.65), span=(0.1, 0.5), upright=(-1.2, 1.2),
        light=(0.63, 1), tint=(-0.15, 0.4), blue=0.9, open_sky=0.55,
        floor=0.3, veil=0.3,
    ),
    "smog": HazePreset(
        3, near=(0.15, 0.9), far=(0.4, 2.5), start=(-0.2, 0.3), span=(0.5, 1), upright=(-1.5, 0.8),
        light=(0.55, 0.98), tint=(0.06, 0.45), blue=0.45, glow=0.04,
        sky=1, zero_black=True, gamma=(0.85, 1.3),
        removed=0.92, highlights=0.95, floor=0.28, supervision=0.4, veil=1,
    ),
    "fog": HazePreset(
        5, near=(-0.2, 1.9), far=(0.8, 5), start=(-0.2, 0.3), span=(0.4, 1),
        light=(0.3, 1), tint=(-0.1, 0.2), glow=0.08, lamps=0.5,
        gamma=(0.6, 1.1), lit=1.35,
        removed=0.87, highlights=1.04, floor=0.28, supervision=0.2, veil=1.4,
    ),
    "night": HazePreset(
        3, near=(0.1, 0.75), far=(0.2, 1),
        light=(0.15, 0.75), tint=(0, 0.75), blue=0.35, glow=0.45, lamps=0.9,
        zero_black=True, gamma=(1.2, 2.4), lit=5,
        removed=0.9, highlights=0.8, floor=0.35, supervision=0.7, veil=0.8,
    ),
}  # fmt: skip
