"""Images for tests, and conversions between the reference's arrays and tensors."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image

import hazetorch

SAMPLE = Path(hazetorch.__file__).parent / "data" / "sample.jpg"
CLEAR = Path(__file__).parent / "data" / "picosdeeuropa.jpg"


def photo(path=SAMPLE, size=(150, 100)):
    """uint8 (H, W, 3)."""
    return np.array(Image.open(path).resize(size, Image.Resampling.LANCZOS))


def hazy_pair(size=(160, 120), airlight=0.85):
    """A photograph under haze that thickens upward, and the photograph: uint8 (H, W, 3)."""
    clear = photo(CLEAR, size)
    t = np.linspace(0.35, 0.75, size[1])[:, None, None]
    return np.rint(clear * t + 255 * airlight * (1 - t)).astype(np.uint8), clear


def chw(array, device="cpu"):
    """(H, W) or (H, W, C) as a tensor; floats become float32."""
    tensor = torch.from_numpy(np.atleast_3d(array).transpose(2, 0, 1).copy())
    return (tensor.float() if tensor.is_floating_point() else tensor).to(device)


def hwc(tensor):
    """float64 (H, W, C), or (H, W) for one channel."""
    array = tensor.detach().cpu().double().numpy()
    return array[0] if len(array) == 1 else array.transpose(1, 2, 0)


def noise(seed, *shape):
    return np.random.default_rng(seed).random(shape).astype(np.float32).astype(np.float64)


def decibels(a, b):
    """PSNR of two uint8 arrays."""
    return 10 * np.log10(255**2 / (np.mean((np.asarray(a, float) - np.asarray(b, float)) ** 2) + 1e-9))


def fill_folder(folder, count, size=(96, 64), suffix=".png"):
    """Write `count` different hazy images."""
    folder.mkdir(parents=True, exist_ok=True)
    hazy = hazy_pair(size)[0]
    for i in range(count):
        Image.fromarray(np.roll(hazy, 3 * i, 1)).save(folder / f"{i:03}{suffix}")
    return folder


def contents(folder):
    """Every file under `folder`, hidden ones too."""
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def road(size=(192, 128), seed=0):
    """A textured ground plane under a sky, floats (3, H, W), and its depth in metres, (1, H, W)."""
    width, height = size
    generator = torch.Generator().manual_seed(seed)
    clear = (
        torch.rand(3, height, width, generator=generator)
        * torch.rand(3, 1, 1, generator=generator).add(1)
        / 2
    )
    below_horizon = (torch.arange(height) + 0.5) / height - 0.25
    depth = (3 / below_horizon.relu())[:, None].expand(1, height, width)
    return clear.where(depth.isfinite(), 0.9), depth.clone()


def in_fog(clear, depth, visibility, airlight=0.8):
    t = 20 ** (-depth / visibility)
    return clear * t + torch.tensor(airlight).view(-1, 1, 1) * (1 - t)


def as_lidar(depth):
    """Every third row and second column within 120 m. The rest is 0."""
    sparse = torch.zeros_like(depth)
    sparse[..., ::3, ::2] = depth[..., ::3, ::2]
    return sparse.where(sparse < 120, 0)
