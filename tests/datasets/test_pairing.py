import pytest

from hazetorch.datasets.depth import SUFFIXES
from hazetorch.datasets.pairing import pair_paths
from hazetorch.formats.images import FORMATS

DRIVE = "2011_09_26_drive_000{}_sync"
RAW = f"raw/2011_09_26/{DRIVE}/image_0{{}}/data/05.png"
LIDAR = f"depth/train/{DRIVE}/proj_depth/{{}}/image_0{{}}/05.png"
CITY = "val/ulm/ulm_000001_000019_"
# The two folders and the role; the pairs; the files that must stay out of them.
LAYOUTS = {
    "RESIDE": (
        (".", ".", "clear"),
        {
            "indoor/hazy/0001_1.png": "indoor/gt/0001.png",
            "outdoor/hazy/0001_0.8_0.2.jpg": "outdoor/gt/0001.png",
        },
        ["outdoor/hazy/0002_1_0.1.jpg", "indoor/gt/0002.png"],
    ),
    "OTS in parts": (
        ("haze", "clear", "clear"),
        {f"haze/part{i}/000{i}_0.8_0.04.jpg": f"clear/000{i}.jpg" for i in (1, 2)},
        [],
    ),
    "NTIRE in one folder": (
        (".", ".", "clear"),
        {f"{i}_outdoor_hazy.jpg": f"{i}_outdoor_GT.JPG" for i in (1, 11)},
        [],
    ),
    "Haze4K": (
        (".", ".", "clear"),
        {f"{s}/haze/1_0.8_1.0.png": f"{s}/gt/1.png" for s in ("train", "test")},
        ["test/trans/1.png"],
    ),
    "Haze4K's maps": ((".", ".", "transmission"), {"haze/1_0.8_1.0.png": "trans/1.png"}, []),
    "Foggy Cityscapes": (
        (".", ".", "clear"),
        {f"leftImg8bit_foggy/{CITY}leftImg8bit_foggy_beta_0.01.png": f"leftImg8bit/{CITY}leftImg8bit.png"},
        [
            f"gtFine/{CITY}gtFine_color.png",
            f"leftImg8bit_transmittance/{CITY}leftImg8bit_transmittance_beta_0.01.png",
        ],
    ),
    "Cityscapes disparity": (
        ("leftImg8bit", "disparity", "depth"),
        {f"leftImg8bit/{CITY}leftImg8bit.png": f"disparity/{CITY}disparity.png"},
        [],
    ),
    "KITTI": (
        ("raw", "depth", "depth"),
        {RAW.format(d, c): LIDAR.format(d, "groundtruth", c) for d, c in ((1, 2), (1, 3), (2, 2))},
        [
            RAW.format(2, 3),
            RAW.format(3, 2),
            RAW.format(1, 0),
            LIDAR.format(1, "velodyne_raw", 2),
            LIDAR.format(4, "groundtruth", 2),
        ],
    ),
    "KITTI, one drive's maps": (
        ("raw", f"depth/train/{DRIVE.format(1)}", "depth"),
        {RAW.format(1, 2): LIDAR.format(1, "groundtruth", 2)},
        [RAW.format(2, 2)],
    ),
    "NYU": (
        (".", ".", "depth"),
        {f"{r}/rgb_00001.jpg": f"{r}/sync_depth_00001.png" for r in ("bathroom", "kitchen")},
        [],
    ),
    "truth within": ((".", "truth", "clear"), {"a.png": "truth/a.png"}, []),
    "plain names": (
        ("a", "b", "clear"),
        {
            f"a/{x}": f"b/{x}"
            for x in ("0025_heavy.jpg", "0025_light.jpg", "x/n.png", "y/n.png", "fog_road.png")
        },
        [
            "a/IMG_1.jpg",
            "b/IMG_2.jpg",
            "a/city_day.png",
            "b/city_night.png",
            "a/twin.png",
            "b/twin.png",
            "b/twin.jpg",
        ],
    ),
}


@pytest.mark.parametrize(("call", "expected", "strays"), LAYOUTS.values(), ids=LAYOUTS)
def test_layouts_as_distributed(tmp_path, call, expected, strays):
    for name in (*expected, *expected.values(), *strays):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    pairs, left = pair_paths(
        tmp_path / call[0], tmp_path / call[1], call[2], FORMATS if call[2] == "clear" else SUFFIXES
    )
    assert dict(tuple(x.relative_to(tmp_path).as_posix() for x in pair) for pair in pairs) == expected
    assert any("twin.png matches both" in line for line in left) == ("a/twin.png" in strays)


def test_no_file_is_its_own_partner(tmp_path):
    (tmp_path / "a.png").touch()
    for path in (tmp_path, tmp_path / "a.png"):
        with pytest.raises(ValueError, match="own partner|no name"):
            pair_paths(path, path)
