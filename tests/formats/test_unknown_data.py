"""Whatever box, chunk or side data we do not know is kept, or named."""

import io
import struct
from pathlib import Path

import av
import imagecodecs
import numpy as np
import pillow_heif
import pytest
from PIL import Image

from hazetorch.batch import dehaze_files
from hazetorch.formats.images.boxes import boxes, pack
from tests import clips
from tests.formats.metadata import with_jp2_box
from tests.images import SAMPLE, hazy_pair

HAZY = hazy_pair((96, 64))[0]
TRACK = (b"moov", b"trak")
ENTRY = (*TRACK, b"mdia", b"minf", b"stbl", b"stsd", b"avc1")
SPHERE = b"".join(
    b"<GSpherical:%s>%s</GSpherical:%s>" % (name, text, name)
    for name, text in {
        b"Spherical": b"true",
        b"Stitched": b"true",
        b"StitchingSoftware": b"made up",
        b"ProjectionType": b"equirectangular",
    }.items()
)
MAPPINGS = {
    TRACK: pack(b"uuid", bytes.fromhex("ffcc8263f8554a938814587a02521fdd") + SPHERE),
    ENTRY: pack(
        b"sv3d", pack(b"svhd", bytes(5)) + pack(b"proj", pack(b"prhd", bytes(16)) + pack(b"equi", bytes(20)))
    ),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def notices(name, data, output=None, **options):
    Path(name).write_bytes(data)
    (outcome,) = dehaze_files(name, output or f"out-{name}", overwrite=True, **options).files
    assert outcome.status == "done", outcome.error
    return " ".join(outcome.notices)


def inserted(data, parents, box):
    if not parents:
        return data + box
    skipped = {b"stsd": 8, b"avc1": 78}.get(parents[0], 0)
    return b"".join(
        pack(kind, x[:skipped] + inserted(x[skipped:], parents[1:], box) if kind == parents[0] else x)
        for kind, x in boxes(data)
    )


def clip(frames=None):
    return clips.encode(frames or clips.pictures(3), "mp4", "libx264")


@pytest.mark.parametrize(
    ("parents", "box", "name"),
    [
        ((), b"", None),
        ((), pack(b"free", bytes(40)), None),
        ((), pack(b"free", pack(b"gps ", b"$GPRMC,000000.00,A")), "GPS track"),
        ((b"moov",), pack(b"gps ", b"index"), "GPS track"),
        ((b"moov", b"udta"), pack(b"XYZW", b"data"), "XYZW box"),
        (TRACK, pack(b"uuid", bytes(range(40))), "uuid box"),
        (ENTRY, pack(b"abcd", b"data"), "abcd box"),
    ],
)
def test_a_box_of_a_video_is_named(parents, box, name):
    assert notices("a.mp4", inserted(clip(), parents, box)) == (f"{name} dropped" if name else "")


@pytest.mark.parametrize("parents", MAPPINGS, ids=["v1", "v2"])
def test_a_360_video_keeps_its_mapping_and_its_edges_meet(parents):
    frame = np.hstack([HAZY[:, :64], HAZY[:, 63::-1]])
    frame = np.roll(np.rint(frame * np.linspace(0.8, 1, 128)[:, None]).astype("u1"), 40, 1)
    data = inserted(clip([frame] * 3), parents, MAPPINGS[parents])
    assert not notices("a.mp4", data, "b.mov", quality=100) + notices("a.mp4", data, "b.mp4", quality=100)
    for name in ("b.mp4", "b.mov"):
        with av.open(name) as file:
            assert next(file.decode(video=0)).side_data["SPHERICAL"] is not None
    notices("flat.mp4", clip([frame] * 3), quality=100)

    def step(name):
        result = clips.decode(name)
        return np.abs((result[:, :, 0] - result[:, :, -1]).mean(-1)).mean()

    assert step("b.mp4") < step("out-flat.mp4")
    assert notices("a.mp4", data, "b.avi") == "360° mapping dropped"
    assert "edges of this panorama" in notices("a.mp4", data, method="dark_channel")


def test_side_data_in_the_frames_is_named():
    stream = clips.encode(clips.pictures(3), "h264", "libx264")
    message = b"\0\0\0\1\x06\x05\x14" + bytes(range(1, 17)) + b"GPS!\x80"
    at = stream.index(b"\0\0\1\x65")
    assert "own data in the frames dropped" in notices("a.mkv", stream[:at] + message + stream[at:])


def saved(format):
    if format == "HEIF":
        pillow_heif.from_pillow(Image.fromarray(HAZY)).save(buffer := io.BytesIO())
    else:
        Image.fromarray(HAZY).save(buffer := io.BytesIO(), format)
    return buffer.getvalue()


@pytest.mark.parametrize("format", ["JPEG2000", "AVIF", "HEIF"])
def test_a_box_of_an_image_is_named(format):
    name = {"JPEG2000": "a.jp2", "AVIF": "a.avif", "HEIF": "a.heic"}[format]
    assert "abcd" not in notices(name, saved(format))
    assert "abcd box dropped" in notices(name, saved(format) + pack(b"abcd", b"data"))


def test_a_chunk_and_data_after_the_end_are_named():
    body = saved("WEBP")[8:] + b"ABCD" + struct.pack("<I", 4) + b"data"
    assert notices("a.webp", b"RIFF" + struct.pack("<I", len(body)) + body) == "ABCD chunk dropped"
    for format in ("PNG", "WEBP"):
        assert notices(f"a.{format}", saved(format) + b"more") == "data after the image dropped"


def test_the_resolution_of_a_jp2():
    resolution = pack(b"resc", struct.pack(">4H2b", 11811, 1, 5906, 1, 0, 0))
    data = with_jp2_box(imagecodecs.jpeg2k_encode(HAZY, codecformat="jp2"), b"res ", resolution)
    for name in ("b.jp2", "b.png"):
        assert not notices("a.jp2", data, name)
        assert Image.open(name).info["dpi"] == pytest.approx((150, 300), abs=0.1)
    assert "resolution dropped" in notices("a.jp2", data, "b.webp")


@pytest.mark.parametrize("options", [{}, {"strength": 0}, {"output": "b.png"}, {"method": "dark_channel"}])
def test_a_corrupt_jpeg_scan(options):
    data = SAMPLE.read_bytes()
    half = len(data) // 2
    assert "corrupt" not in notices("a.jpg", data, **options)
    assert "corrupt" in notices("a.jpg", data[:half] + bytes(4096) + data[half + 4096 :], **options)
