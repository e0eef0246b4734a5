"""The kinds of air that the network learns, as ranges for the numbers of one formula."""

from typing import NamedTuple

Range = tuple[float, float]


class Air(NamedTuple):
    """Ranges reach below 0, or above 1, to give that bound a good share of the draws."""

    images: int  # in a batch
    near: Range  # optical depth at the nearest point
    far: Range = (0, 0)  # what the farthest point has on top of that
    start: Range = (0, 0)  # the depth at which it begins to grow
    span: Range = (1, 1)  # and over which it does
    upright: Range = (-0.6, 1.2)  # how far it follows the height in the picture, and not the scene's edges
    banks: Range = (0, 0)  # how far it follows neither, and comes and goes within the picture
    patchy: Range = (-0.1, 0.25)  # how far it strays from all that, as a logarithm

    light: Range = (0.75, 1.02)  # the airlight's level
    tint: Range = (0, 0)
    blue: float = 0.6  # share of the tints; the others are sandy
    glow: float = 0  # how unevenly the airlight is spread
    lamps: float = 0  # share of the images that have some
    open_sky: float = 0  # share of the images in which what is brighter than the airlight stays so

    sky: int = 0  # 1 prefers scenes with a sky, and -1 those without
    unfaded: bool = False  # whether the scene's darkest parts are first made black
    gamma: Range = (0.85, 1.25)  # of the scene
    gain: Range = (0.88, 1.15)
    black: Range = (-0.02, 0.02)  # what is added to it
    pale: Range = (0, 0)  # how far distance pales it even on a clear day, which is not to be undone
    warmth: float = 0  # of lamplight on it
    lit: float = 0  # if its light is the airlight, how much brighter than that it can be

    removed: float = 1  # the share of the optical depth to take away
    highlights: float = 0.8  # the share of their brightness that they keep at least
    floor: float = 0.15  # the least transmission to undo


AIRS = {
    "clear": Air(6, near=(0, 0), gamma=(0.75, 1.25), black=(-0.025, 0.06)),
    "even": Air(
        4, near=(0.18, 0.8), far=(-0.2, 0.7), banks=(-0.2, 0.3), patchy=(0, 0.5),
        light=(0.58, 1.08),
        sky=-1, unfaded=True, gamma=(0.95, 1.4), gain=(0.92, 1.25), black=(-0.02, 0.03),
        highlights=0.7,
    ),
    "outdoors": Air(
        8, near=(0.18, 0.8), far=(-0.4, 0.15), upright=(-1, 1), patchy=(0, 0.45),
        light=(0.64, 1.11),
        sky=1, gamma=(1.1, 1.7), gain=(1, 1.3), black=(-0.02, 0.03), pale=(0, 0.5),
        highlights=0.65,
    ),
    "indoors": Air(
        5, near=(0.2, 0.8), far=(0.35, 1.3), upright=(-2, 0.6), banks=(0, 0.35), patchy=(0.3, 0.7),
        light=(0.86, 1.08),
        sky=-1, unfaded=True, gamma=(1.5, 2.5), gain=(0.95, 1.3), black=(-0.14, -0.02), warmth=0.38,
        highlights=0.4,
    ),
    "tinted": Air(
        5, near=(0.3, 0.95), far=(-0.5, 0.45), patchy=(-0.15, 0.35),
        light=(0.58, 1.02), tint=(0.06, 0.48), blue=0.72,
        unfaded=True, gamma=(0.85, 1.3), gain=(0.88, 1.18),
        highlights=0.68,
    ),
    "banks": Air(
        2, near=(-0.25, 0.2), far=(0.5, 1.3), start=(-0.1, 0.35), span=(0.25, 0.7), upright=(-2, 0.5),
        banks=(0.15, 0.45),
        light=(0.6, 1), tint=(-0.15, 0.25),
        sky=-1, unfaded=True,
        floor=0.3,
    ),
    "distant": Air(
        5, near=(-0.3, 0.08), far=(0.45, 1.3), start=(0.2, 0.65), span=(0.1, 0.5), upright=(-1.2, 1.2),
        light=(0.63, 1), tint=(-0.15, 0.4), blue=0.9, open_sky=0.55,
        floor=0.3,
    ),
    "smog": Air(
        3, near=(0.15, 0.9), far=(0.4, 2.5), start=(-0.2, 0.3), span=(0.5, 1), upright=(-1.5, 0.8),
        light=(0.55, 0.98), tint=(0.06, 0.45), blue=0.45, glow=0.04,
        sky=1, unfaded=True, gamma=(0.85, 1.3),
        removed=0.92, highlights=0.95, floor=0.28,
    ),
    "fog": Air(
        5, near=(-0.2, 1.9), far=(0.8, 5), start=(-0.2, 0.3), span=(0.4, 1),
        light=(0.3, 1), tint=(-0.1, 0.2), glow=0.08, lamps=0.5,
        gamma=(0.6, 1.1), lit=1.35,
        removed=0.87, highlights=1.04, floor=0.33,
    ),
    "night": Air(
        3, near=(0.1, 0.75), far=(0.2, 1),
        light=(0.15, 0.75), tint=(0, 0.75), blue=0.35, glow=0.35, lamps=0.9,
        unfaded=True, gamma=(1.2, 2.4), lit=5,
        removed=0.9, highlights=0.8, floor=0.35,
    ),
}  # fmt: skip
