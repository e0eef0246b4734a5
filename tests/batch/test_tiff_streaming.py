"""However a TIFF is stored, streaming it gives what holding it whole gives."""

import numpy as np
import pytest
import tifffile
from hypothesis import example, given, settings
from hypothesis import strategies as st

from hazetorch.batch import dehaze_files
from hazetorch.formats.images.tiff import blocks
from tests.images import hazy_pair

HAZY = hazy_pair((70, 50))[0]
WHITES = {
    "u1": 255,
    "i1": 127,
    "u2": 65535,
    "i2": 4095,
    "u4": 2**32 - 1,
    "i4": 2**20 - 1,
    "f2": 1,
    "f4": 1,
    "f8": 1,
}
LAYOUTS = [{"rowsperstrip": 1}, {"rowsperstrip": 7}, {"tile": (16, 16)}, {"tile": (16, 48)}]


@pytest.mark.slow
@settings(max_examples=80)
@given(
    order=st.sampled_from("<>"),
    kind=st.sampled_from(sorted(WHITES)),
    planes=st.sampled_from(["grey", "contig", "separate"]),
    layout=st.sampled_from(LAYOUTS),
    compression=st.sampled_from([None, "zlib", "lzw", "zstd", "packbits"]),
    predictor=st.booleans(),
    big=st.booleans(),
)
@example(
    order=">", kind="u2", planes="contig", layout=LAYOUTS[1], compression=None, predictor=False, big=False
)
def test_streaming_equals_memory(
    tmp_path_factory, monkeypatch, order, kind, planes, layout, compression, predictor, big
):
    # In this process, so that the blocks can be made small.
    monkeypatch.setattr("hazetorch.datasets.tiled.isolated_items", lambda function, path: function(path))
    monkeypatch.setattr(blocks, "BLOCK_PIXELS", 1200)
    white = WHITES[kind]
    pixels = (HAZY * (white / 255)).astype(kind)
    stored = {"grey": pixels[..., 1], "contig": pixels, "separate": np.moveaxis(pixels, -1, 0)}[planes]
    color = {} if planes == "grey" else {"photometric": "rgb", "planarconfig": planes}
    predictor = predictor and compression in ("zlib", "lzw", "zstd")
    folder = tmp_path_factory.mktemp("tiff")
    storage = {"byteorder": order, "compression": compression, "predictor": predictor, "bigtiff": big}
    tifffile.imwrite(folder / "a.tif", stored, **storage, **layout, **color)

    reports = [
        dehaze_files(folder / "a.tif", folder / name, max_pixels=limit)
        for name, limit in (("whole.tif", 10**6), ("streamed.tif", 2000))
    ]
    assert all(report.ok for report in reports), reports
    whole, streamed = (tifffile.imread(folder / name) for name in ("whole.tif", "streamed.tif"))
    assert whole.dtype == streamed.dtype == pixels.dtype
    assert np.abs(streamed.astype(float) - whole).max() <= max(white / 255, white > 1) * 1.01
    assert abs(reports[0].files[0].haze - reports[1].files[0].haze) < 1e-3
    if planes != "grey":
        assert whole.astype(float).mean() < 0.9 * pixels.astype(float).mean()
