"""Random arguments for every accelerated stage."""

import numpy as np
import torch

import hazetorch.layer.temporal  # noqa: F401  importing it registers the stages of video
from hazetorch.contract.ycbcr import Standard, from_rgb, to_rgb
from hazetorch.functional.cells import grid_for
from hazetorch.functional.matting import laplacian
from hazetorch.functional.matting.multilevel import CONSTANTS, multilevel_for, unpack_levels
from hazetorch.functional.resample import _cells
from hazetorch.functional.tone import ToneSettings
from hazetorch.functional.ycbcr import ycbcr_maps
from hazetorch.networks.hazenet import Constants
from hazetorch.networks.pretrained import load_network
from hazetorch.networks.unet import encode_haze


class Maker:
    """Draws arguments of one size. With `ties` they have few levels; with `nan` the first image has a NaN."""

    def __init__(self, seed, height, width, dtypes, *, ties=False, nan=False):
        self.rng = np.random.default_rng(seed)
        self.size = (height, width)
        self.ties = ties
        self.nan = nan
        self.batch = self.pick((2,), (2,), (1, 2))
        self.channels = self.pick(1, 3, 3)
        self.dtype = self.pick(*dtypes)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def floats(self, *shape, low=0.0, high=1.0):
        return torch.from_numpy(self.rng.uniform(low, high, (*self.batch, *shape)).astype("f4"))

    def plane(self, channels=1, low=0.0, high=1.0):
        return self.floats(channels, *self.size, low=low, high=high)

    def image(self, channels=None, dtype=None):
        values = self.plane(channels or self.channels)
        dtype = dtype or self.dtype
        values = (values * 3).round() / 4 + 0.125 if self.ties else values
        if self.nan and dtype != torch.uint8:
            values.view(-1)[self.rng.integers(values.numel() // 2)] = torch.nan
        return (values * 255 if dtype == torch.uint8 else values).to(dtype)

    def any_layout(self, channels=None, dtype=None):
        image = self.image(channels, dtype)
        return self.pick(image, image.movedim(-3, -1).contiguous().movedim(-1, -3))

    def option(self, low, high):
        each = self.floats(1, 1, 1, low=low, high=high)
        return self.pick(each, each.flatten()[0].clone(), float(each.flatten()[0]))

    def light(self):
        return self.floats(self.channels, 1, 1, low=0.5)

    def mask(self):
        return self.pick(None, None, self.plane() < 0.7, self.plane() < 0.1)

    def radius(self):
        return self.pick(0, 1, 2, 7, 50)

    def box(self):
        """Whole, inside the image, or reaching beyond it as for a strip."""
        start = [self.pick(0, 0, n // 3, -n) for n in self.size]
        length = [max(1, n - s - self.pick(0, n // 4, -5)) for n, s in zip(self.size, start, strict=True)]
        return torch.tensor([start[0], length[0], start[1], length[1]]).expand(*self.batch, 4)

    def maps(self, tones):
        c = self.channels
        ranges = [(-0.2, 0.2)] * c + [(0.1, 1.1)] + [(0.4, 1)] * c + [(0.1, 0.9), (1, 3), (0.2, 0.8)] * tones
        return torch.cat([self.floats(1, 4, 5, low=low, high=high) for low, high in ranges], -3)

    def flat(self, channels=1):
        return self.plane(channels, -1).flatten(0, -4)

    def each(self):
        return self.floats(1, 1, 1, low=0.1).flatten(0, -4)


def _haziest(m):
    k = int(m.rng.integers(1, m.size[0] * m.size[1] + 1))
    k, rank = m.pick((k, None), (max(1, k // 50), None), (k + 2, torch.full((*m.batch, 1, 1), k)))
    return m.any_layout(), m.image(1, torch.float32), k, rank, m.pick(2e-6, float("inf"))


def _system(m):
    """Soft matting's weights, lam and preconditioner."""
    image = m.flat(m.channels).abs()
    mask = m.pick(None, m.flat() < 0.9)
    lam = m.each() / 10
    weights = laplacian.affinities(image, 1e-4, mask)
    return weights, lam, multilevel_for(image, weights, lam, 1e-4, mask)


def _levels(m):
    *_, (_, color, jacobi, levels) = _system(m)
    return m.flat(), color, jacobi, *unpack_levels(levels, color)


def _iteration(m):
    weights, lam, multilevel = _system(m)
    return m.flat(), m.flat(), m.flat(), m.each() * m.pick(0, 1, 1), m.each() > 0.3, weights, lam, *multilevel


def _grid(m):
    return grid_for(m.plane(), m.pick(1, 2, 5, 13))


def _standard(m):
    return m.pick(Standard(), Standard(0.2126, 0.0722, 16.0, 235.0))


def _planes(m):
    luma = m.image(1, U8)
    m.size, size = [-(-n // m.pick(1, 2, 2)) for n in m.size], m.size
    chroma = m.image(2, U8)
    m.size = size
    return luma, chroma


def _ycbcr(m):
    m.channels = 3
    standard = _standard(m)
    maps = ycbcr_maps(m.maps(m.pick(0, 1)), standard)
    options = m.option(0.1, 0.4), m.pick(1e-4, 0.05), m.pick(1.0, 0.4, 0.0)
    matrices = (torch.from_numpy(convert(standard)) for convert in (to_rgb, from_rgb))
    return *_planes(m), maps, m.box(), standard, *options, m.pick(None, _gains(m), _gains(m)), *matrices


def _gains(m):
    return 1 + 2 * m.light().abs() * m.pick(1, 1, 0)


def _keeping_noise(m):
    m.ties = False  # a flat window puts a clipped result on the bound, where rounding decides the gradient
    return *CASES["restore_from_maps"](m), m.mask(), 0.01, m.pick(1.0, 0.4), m.pick(None, _gains(m))


def _blocks(m, cell):
    m.size = [n * cell for n in m.size]
    return m.image(dtype=F32).flatten(0, -4)


def _frames(m):
    m.batch = m.pick(1, 3), 2
    values = m.image(dtype=F32)
    keep = torch.from_numpy(m.rng.random(m.batch) < 0.7)
    return values, m.plane(m.channels)[0], keep, 0.9, m.plane(), m.plane()[0], 0.3


def _network_input(m):
    m.size = 32, 32
    ranges = m.image(9, F32).flatten(0, -4).unflatten(1, (3, 3)).sort(1).values[:, [1, 0, 2]].flatten(1, 2)
    return ranges, m.floats(3, 1, 1, low=0.3).flatten(0, -4), m.pick(None, m.flat().abs())


def _encoding(m):
    return *_network_input(m), *list(load_network().requires_grad_(False).parameters())[:14]


def _predicting(m):
    m.ties = False  # rounding would decide which of the tied cells gets a gradient
    m.size = 128, 128
    small = m.image(3, F32).flatten(0, -4) * m.pick(0.1, 0.4) + m.pick(0, 0.5)
    gate = m.pick((0.15, 0.6), (0.0, 1.5), (-1.0, 0.0))
    weights = load_network(m.pick("v4", "v5")).state_dict().values()
    return small, Constants(4, 0.03, m.pick(0.03, 0.3), 0.01, 1e-3, *gate, 1.1), *weights


def _decoding(m):
    ranges, white, *_ = given = _encoding(m)
    weights = list(load_network().requires_grad_(False).parameters())[14:]
    return ranges[:, :3], white, *encode_haze.__wrapped__(*given), *weights


def _head(m):
    white = m.floats(3, 1, 1, low=0.3).flatten(0, -4)
    return white, m.floats(102, 1, 1).flatten(0, -4).flatten(1), *load_network("v5").buffers()


def _gating(m):
    m.size = 32, 32
    color = m.image(3, F32).flatten(0, -4)
    light = m.floats(3, 1, 1, low=-0.5, high=1.5).flatten(0, -4)
    side = m.pick(8, 32)
    given = color, m.flat().abs() + 0.15, m.flat(3).abs()[..., :side, :side]
    return *given, *m.pick((light, m.each()), (None, None)), Constants(4, 0.03, 0.3, 0.01, 1e-3, 0, 1, 1.1)


def _cuts(m):
    m.size = m.size[0], min(m.size[1], 16)
    values, past, *_ = _frames(m)
    return values, past, m.channels, m.pick(0.2, 0.29, 0.5)


def _peaks(m):
    values, _, keep, *_ = _frames(m)
    return (
        values[..., 0, 0, 0],
        values[-1, :, 0, -1, -1],
        keep,
        torch.from_numpy(m.rng.random(m.batch) < 0.5),
        0.1,
    )


F32 = torch.float32
U8 = torch.uint8
CASES = {
    "from_uint8": lambda m: (m.image(dtype=torch.uint8),),
    "to_uint8": lambda m: (m.plane(2, -0.2, 1.2),),
    "to_planar": lambda m: (m.image(3).movedim(-3, -1).contiguous().movedim(-1, -3),),
    "interleaved": lambda m: (m.image(3),),
    "weighted_sum": lambda m: (m.any_layout(3), (0.2, 0.5, 0.3)),
    "scale_and_clip": lambda m: (m.image(dtype=F32), m.option(0.5, 2)),
    "window_minimum": lambda m: (
        m.any_layout(),
        2 * m.radius() + 1,
        m.pick(1, -1, m.light(), m.light()),
        m.pick(0, 1),
        m.option(-1, 1),
        m.mask(),
    ),
    "dark_channel_transmission": lambda m: (
        m.any_layout(),
        2 * m.radius() + 1,
        m.light(),
        m.pick(0.01, 0.7),
        m.option(0, 1),
        m.mask(),
    ),
    "box_sum": lambda m: (m.image(2), m.radius()),
    "sum_where": lambda m: (m.image(), m.plane() < 0.5),
    "brightest_candidate": _haziest,
    "brightest_by_dark_channel": lambda m: (
        m.any_layout(dtype=U8 if m.dtype == F32 else m.dtype),
        2 * m.radius() + 1,
        int(m.rng.integers(m.size[0] * m.size[1])) // m.pick(1, 50) + 1,
        m.pick(2e-6, float("inf")),
    ),
    "average_cells": lambda m: (m.image(), *(_cells(n, m.pick(1, 2, 5)) for n in m.size)),
    "box_inside_bars": lambda m: (
        m.any_layout() * m.pick(1, 1, m.plane()[..., :1] < 0.5),
        m.mask(),
        4,
        0.3,
    ),
    "cell_means": lambda m: (m.any_layout(), m.mask(), m.box(), m.pick(1, 4, 8)),
    "fit_affine": lambda m: (m.image(dtype=F32), m.plane(), m.radius(), m.option(0.01, 0.1), m.mask()),
    "apply_affine": lambda m: (m.image(), m.maps(0)[..., : m.channels + 1, :, :]),
    "grey_guided_filter": lambda m: (
        guide := m.image(1),
        m.pick(m.image(1), m.image(2), guide),
        m.radius(),
        m.option(0.01, 0.1),
        m.mask(),
    ),
    "cell_moments": lambda m: (m.image(), m.image(1), m.mask(), _grid(m)),
    "window_sums": lambda m: (m.image(2, F32) - 0.5, *(m.pick(0.5, 2.3, 6.5, 12.9, 60.0) for _ in m.size)),
    "apply_to_luma": lambda m: (m.image(), m.floats(2, *_grid(m), low=-1)),
    "luma_filter_on_cells": lambda m: (
        m.any_layout(),
        m.image(1),
        m.pick((10,), (10, 23, 90)),
        m.pick(1, 2, 5),
        m.option(0.01, 0.1),
        m.mask(),
    ),
    "invert_scattering": lambda m: (
        m.any_layout(),
        m.plane(m.pick(1, 1, m.channels), 0, 1.2),
        m.light(),
        m.option(0.1, 0.4),
    ),
    "upsample_transmission": lambda m: (m.image(), m.maps(0), m.box()),
    "restore_from_maps": lambda m: (m.any_layout(), m.maps(m.pick(0, 1)), m.box(), m.option(0.1, 0.4)),
    "denoise_image": lambda m: (m.image(), m.mask(), m.box(), m.pick(4e-4, 0.05), m.pick(1.0, 0.4)),
    "restore_keeping_noise": _keeping_noise,
    "correct_light": lambda m: (m.image(dtype=F32), _gains(m)),
    "luma_box": lambda m: (m.image(1, U8) * m.pick(1, m.plane()[..., :1] < 0.5), _standard(m), 4, 0.3),
    "rgb_cell_means": lambda m: (
        *_planes(m),
        m.box(),
        torch.from_numpy(to_rgb(_standard(m))),
        m.pick(1, 4, 8),
    ),
    "restore_ycbcr": _ycbcr,
    "median_of_three": lambda m: (m.image(dtype=F32),),
    "cell_ranges": lambda m: (_blocks(m, cell := m.pick(1, 2, 4)) * 1.2 - 0.1, cell),
    "score_patches": lambda m: (
        _blocks(m, cell := m.pick(1, 4)),
        None,
        m.flat() * 1.2,
        None,
        cell,
        m.pick(0.1, 0.9),
    ),
    "add_faint_chroma": lambda m: (m.image(3, F32).flatten(0, -4), m.flat(3).abs(), m.pick(0.03, 0.3), 0.2),
    "fit_grey_guide": lambda m: (m.image(dtype=F32).flatten(0, -4), m.flat(), m.pick(1e-3, 0.1)),
    "fit_tone_curves": lambda m: (
        m.image(dtype=F32).flatten(0, -4),
        m.pick(None, None, m.flat() < 0.5),
        ToneSettings(m.pick(1, 2, 4)),
        m.each() / 10,
        *m.pick((3.0, 0.45), (torch.tensor(1.5), torch.tensor(0.2))),
    ),
    "encode_haze": _encoding,
    "decode_haze": _decoding,
    "predict_maps": _predicting,
    "cell_colors": lambda m: (_network_input(m)[0], 0.03, m.pick(True, False)),
    "run_head": _head,
    "open_gate": lambda m: (m.each() * 10 - 5, 0.15, 0.6, -3.0),
    "gate_and_fit": _gating,
    "radiance_and_haze": lambda m: (
        m.image(3, F32).flatten(0, -4),
        m.flat() * 1.2,
        m.pick(m.flat(7)[:, 4:], m.flat(3).flip(-1).mT.contiguous().mT),
        m.pick(0.1, torch.tensor(0.4)),
        m.pick(None, None, m.flat() < 0.5),
    ),
    "means_and_box": lambda m: (*CASES["box_inside_bars"](m), m.pick(1, 4, 8)),
    "whole_box": lambda m: (m.image(),),
    "changes_less": _cuts,
    "running_peak": _peaks,
    "moving_average": lambda m: _frames(m)[:4],
    "moving_average_where_static": _frames,
    "linear_depth": lambda m: (
        m.any_layout(),
        m.pick(theta := m.floats(3, 1, 1), theta.flatten(0, -4)[0]),
        m.pick(1e-4, 0.5),
    ),
    "sum_moments": lambda m: (m.any_layout(), m.image(1, F32), 1e-4, 0.7),
    "reflex_and_ambient": lambda m: (m.any_layout(), m.light()),
    "restore_reflex": lambda m: (
        m.any_layout(),
        m.light(),
        m.plane(1, 0, 1.2),
        m.light() / 2,
        m.option(0.1, 0.4),
        m.floats(1, 1, 1, low=1, high=3),
    ),
    "bin_counts": lambda m: ((m.image(dtype=F32) * 1.2 - 0.1) * m.pick(1, m.plane()[..., :1] < 0.5), 256),
    "correct_by_brightness": lambda m: (
        m.image(1, F32) * 1.2 - 0.2,
        m.plane(),
        m.floats(1, 1, 1, low=0.01) * m.pick(0.02, 1),
        m.floats(1, 1, 1),
        m.option(0, 0.2),
        m.option(0, 3),
        1 / 255,
    ),
    "invert_and_sharpen": lambda m: (
        *CASES["invert_scattering"](m),
        m.plane(1, 0, 2),
        m.pick(10, 23),
        m.pick(1, 2, 5),
        m.option(0.01, 0.1),
        m.mask(),
    ),
    "affinities": lambda m: (m.flat(m.channels).abs(), m.each() / 100, m.pick(None, m.flat() < 0.9)),
    "stencil_product": lambda m: (laplacian.affinities(m.flat(3), 1e-3, None), m.flat(), m.each()),
    "matting_residual": lambda m: (_system(m)[0], m.flat(), m.flat(), m.each()),
    "finest_level": lambda m: (m.flat(m.channels), _system(m)[0], m.each()),
    "coarse_levels": lambda m: (m.flat(3) / 2, m.each() / 10, m.each() / 100, *CONSTANTS),
    "correct_on_levels": _levels,
    "precondition": lambda m: (m.flat(), *_system(m)[2]),
    "cg_iteration": _iteration,
    "relative_residual": lambda m: (m.flat(), m.flat() * m.pick(0, 1), m.each()),
}
# A sum that meets a NaN may spread it anywhere in that image.
SUMS = {
    "box_sum",
    "cell_moments",
    "window_sums",
    "luma_filter_on_cells",
    "invert_and_sharpen",
    "cell_means",
    "fit_affine",
    "grey_guided_filter",
    "fit_tone_curves",
    "encode_haze",
    "decode_haze",
    "predict_maps",
    "gate_and_fit",
    "means_and_box",
}
NO_GRADIENT = {"brightest_candidate": {1}, "predict_maps": range(2, 99)}
