"""The notebooks' photograph, and a way to show tensors that keeps the files small."""

import io
from importlib.resources import files
from pathlib import Path

import torch
from IPython import display

from hazetorch.cli.work.compare import contact_sheet
from hazetorch.datasets.tensors import DEFAULT_READER


def sample(max_side):
    """The package's sample, "aitzgorri" by Aitzol Berasategi (CC BY 4.0), as floats (3, H, W)."""
    return DEFAULT_READER.filled(files("hazetorch") / "data/sample.jpg", max_side)


def clear_photograph(max_side):
    """The tests' "picosdeeuropa" by Aitzol Berasategi (CC BY 4.0), as floats (3, H, W)."""
    return DEFAULT_READER.filled(Path(__file__).parents[1] / "tests/data/picosdeeuropa.jpg", max_side)


def crops(image, count, size):
    corners = [torch.randint(n - size + 1, (count,)) for n in image.shape[1:]]
    return torch.stack([image[:, y : y + size, x : x + size] for y, x in zip(*corners, strict=True)])


def show(tiles, columns=3):
    """A labelled sheet of {name: (C, H, W) tensor}."""
    items = list(tiles.items())
    buffer = io.BytesIO()
    contact_sheet([items[i : i + columns] for i in range(0, len(items), columns)]).save(
        buffer, "JPEG", quality=72
    )
    return display.Image(buffer.getvalue(), format="jpeg")
