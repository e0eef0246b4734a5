"""A large TIFF as tiles of whole rows, which can be read more than once."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..formats.decode import read_tiff_blocks
from ..formats.picture import Picture
from ..workers.processes import isolated_items
from .samples import Outliers, SampleOptions, Samples, infer_white


class TiledTiff:
    """If the file does not state its bit depth, that is inferred from the tiles read so far.

    It is final after one pass. `white_was_raised` tells whether that pass scaled some tiles by a lower one.
    """

    def __init__(self, path: Path, header: Picture, options: SampleOptions, mask: np.ndarray | None) -> None:
        self.bands = options.bands_for(header)
        self.notices: list[str] = []
        self.white_was_raised = False
        self._path = path
        self._mask = mask
        self._inferring = self.bands.white is None
        self._brightest = 0.0

    def tiles(self) -> Iterator[tuple[int, Samples]]:
        """Each tile, after the number of the row below it."""
        top = 0
        outliers = Outliers()
        for pixels, valid in isolated_items(read_tiff_blocks, self._path):
            bottom = top + len(pixels)
            samples = Samples(
                pixels, self.bands, None if self._mask is None else self._mask[top:bottom], valid
            )
            outliers.add(samples.outliers)
            if self._inferring:
                self._update_white(samples)
            yield bottom, samples
            top = bottom
        self._inferring = False
        # An image has outliers only if its white is known, so this replaces no notice.
        self.notices = outliers.notices(self.bands.white) or self.notices

    def _update_white(self, samples: Samples) -> None:
        brightest = max(self._brightest, samples.brightest())
        white, self.notices = infer_white(brightest, samples.pixels.dtype, self.bands)
        if self._brightest and white != self.bands.white:
            self.white_was_raised = True
        self._brightest = brightest
        self.bands = samples.bands = replace(self.bands, white=white)
