"""Kinds of synthetic haze, as ranges for the parameters of the scene, the air, the light and the camera."""

from typing import NamedTuple

Span = tuple[float, float]


class Preset(NamedTuple):
    """Values are drawn uniformly and clamped. A range that passes a bound makes that bound likely.

    The optical depth is `density · (near + far · ramp)`. The ramp runs from 0 at the nearest point to 1 in
    the sky.
    """

    near: Span
    far: Span = (0, 0)
    density: Span = (1, 1)  # at the severities 1 and 5
    visibility: Span = (400, 40)  # the same in metres, for measured depth
    bend: Span = (0, 0)  # 0 is a linear ramp; a high value is the perspective of a ground plane
    start: Span = (0, 0)  # the depth at which the ramp starts
    span: Span = (1, 1)  # the depth interval over which it rises
    upright: Span = (0, 0)  # how much it follows the image row, and not the scene's depth
    grounded: bool = False  # whether it is densest at the bottom, as spray and ground fog are
    has_up: bool = True  # otherwise the view is straight down, and has no sky
    banks: Span = (0, 0)  # amplitude of smooth noise added to the depth
    patchy: Span = (0, 0.12)  # amplitude of multiplicative noise, as a logarithm
    open_sky: Span = (0, 0)  # how much of the far haze the sky is spared, as on a clear day
    angstrom: Span = (0, 0)  # the attenuation falls with the wavelength to this power

    light: Span = (0.8, 0.97)  # the airlight's level
    tint: Span = (0, 0)
    blue: float = 0.6  # fraction of tints that are blue; the others are sandy
    glow: float = 0  # spatial variation of the airlight, as a logarithm
    lit: Span = (0, 0)  # how much the airlight illuminates the scene, in place of the sun
    exposure: Span = (1, 1)  # a further gain on the scene
    gamma: Span = (1, 1)  # of the scene. Below 1 it softens shadows, as diffuse light does
    saturation: Span = (1, 1)
    lamps: float = 0  # fraction of images whose small highlights become lamps
    halo: float = 0.5  # the lamps' largest brightness in the air
    halo_radius: Span = (0.03, 0.09)  # of the image

    blur: Span = (0, 0)  # how much of a 3×3 binomial blur the camera has, per 320 px
    noise: Span = (0, 0)  # its deviation, in levels


PRESETS = {
    "fog": Preset(
        near=(0.15, 0.4), far=(7, 10), density=(0.55, 2.6), bend=(12, 22),
        light=(0.48, 0.88), tint=(-0.03, 0.08), blue=0.75, glow=0.07,
        lit=(0.85, 1), exposure=(0.45, 0.85), gamma=(0.7, 0.95), saturation=(0.45, 0.9), lamps=0.7, halo=0.6,
        blur=(0.4, 1), noise=(0.15, 0.7),
    ),
    "smog": Preset(
        near=(0.3, 0.5), far=(5.5, 7), density=(0.55, 2), visibility=(1500, 150), bend=(14, 26),
        angstrom=(0.1, 0.5), light=(0.55, 0.85), tint=(0.03, 0.2), blue=0.15, glow=0.06,
        lit=(0.7, 1), exposure=(0.7, 1), gamma=(0.8, 1), saturation=(0.6, 0.95),
        blur=(0.1, 0.7), noise=(0.15, 0.7),
    ),
    "aerial": Preset(
        near=(0.8, 1), far=(0.2, 0.8), density=(0.17, 1.15), visibility=(20_000, 2000),
        has_up=False, banks=(0.1, 0.35), patchy=(0.03, 0.2),
        angstrom=(0.4, 1.2), light=(0.62, 0.9), tint=(0, 0.14), blue=0.9, glow=0.02,
        lit=(0, 0.4), blur=(0, 0.4), noise=(0.2, 0.8),
    ),
    "night": Preset(
        near=(0.25, 0.45), far=(6, 8), density=(0.5, 2), visibility=(600, 60), bend=(12, 22),
        light=(0.1, 0.28), tint=(0.1, 0.6), blue=0.45, glow=0.3,
        lit=(1, 1), exposure=(1.3, 2), gamma=(1.2, 1.6), saturation=(0.4, 0.8), lamps=1, halo=0.65,
        blur=(0.4, 1), noise=(1, 2.5),
    ),
}  # fmt: skip
