import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from torch.nn.utils import prune

import hazetorch
from tests.images import chw, hazy_pair, photo


def test_both_paths_agree(method):
    image = chw(photo(size=(331, 257)))
    layer = method()
    with hazetorch.fused(False):
        plain = layer(image)
    assert (layer(image).int() - plain).abs().max() <= 1


@pytest.mark.parametrize("as_bytes", [True, False])
def test_threads_do_not_change_the_result(set_threads, method, as_bytes):
    pixels = chw(photo(size=(700, 500)))
    image = pixels if as_bytes else pixels / 255
    results = []
    for count in (1, 2, 5):
        set_threads(count)
        results.append(method()(image))
    assert all(torch.equal(results[0], other) for other in results)


def test_the_network_follows_every_change_of_its_weights():
    image = chw(hazy_pair((48, 64))[0] / 255)
    layer = hazetorch.Adaptive(assume_haze=True)
    changes = (
        lambda: layer.net.fine.bias.data.add_(0.3),
        lambda: setattr(layer.net.fine.weight, "data", layer.net.fine.weight.data.transpose(2, 3)),
        lambda: layer.net.fine.weight.data.mul_(0.5),
        lambda: prune.l1_unstructured(layer.net.middle[0], "weight", 0.7),
        lambda: layer.net.fine.reset_parameters(),
    )
    earlier = layer(image)
    for change in changes:
        change()
        with hazetorch.fused(False):
            wanted = layer(image)
        assert (wanted - earlier).abs().max() > 1e-3
        earlier = layer(image)
        torch.testing.assert_close(earlier, wanted, atol=1e-4, rtol=0)


@pytest.mark.slow
def test_the_network_with_the_vectors_of_another_cpu(tmp_path):
    """The convolution's blocks depend on the number of lanes."""
    program = (
        "import llvmlite.binding as b; real = b.get_host_cpu_features\n"
        "def without(): features = real(); features['avx512f'] = False; return features\n"
        "b.get_host_cpu_features = without\n"
        "import torch, hazetorch; from hazetorch.kernels.cpu.simd import LANES; assert LANES == 8\n"
        "layer = hazetorch.Visibility(assume_haze=True); image = torch.rand(3, 40, 50) / 4 + 0.6\n"
        "found = layer(image)\n"
        "with hazetorch.fused(False): torch.testing.assert_close(found, layer(image), atol=1e-3, rtol=0)"
    )
    subprocess.run(
        [sys.executable, "-c", program], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True
    )


def test_concurrent_callers(set_threads):
    set_threads(2)
    images = [chw(photo(size=(500 + i, 400))) for i in range(8)]
    layer = hazetorch.DarkChannel()
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(layer, images), [layer(image) for image in images]))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_threaded_kernels_survive_a_fork(set_threads):
    set_threads(2)
    image = photo(size=(700, 500))
    expected = hazetorch.dehaze(image, "dark_channel")
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert (pool.apply_async(hazetorch.dehaze, (image, "dark_channel")).get(120) == expected).all()


def run(code, cwd=None, **environment):
    command = [sys.executable, "-c", f"import sys, torch, hazetorch\n{code}"]
    return subprocess.run(
        command, cwd=cwd, env=os.environ | environment, check=True, capture_output=True, text=True
    ).stdout


@pytest.mark.slow
def test_off_switch_never_imports_numba():
    code = (
        "hazetorch.dehaze(torch.rand(3, 9, 9)); print('numba' in sys.modules, 'torchvision' in sys.modules)"
    )
    assert run(code, HAZETORCH_FUSED="0").split() == ["False", "False"]


@pytest.mark.slow
def test_compilation_is_cached_if_it_can_be(tmp_path):
    code = "print(hazetorch.functional.luma(torch.ones(3, 1, 1)).round().item())"
    only = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    assert run(code, NUMBA_CACHE_DIR=str(tmp_path), **only) == "1.0\n"
    assert list(tmp_path.rglob("*_weigh*.nbc"))
    (tmp_path / "file").touch()
    assert run(code, NUMBA_CACHE_DIR=str(tmp_path / "file" / "cache"), **only) == "1.0\n"


@pytest.mark.slow
def test_cache_notices_a_change_in_another_file(tmp_path):
    package = shutil.copytree(
        hazetorch.__path__[0], tmp_path / "hazetorch", ignore=shutil.ignore_patterns("*.nb?")
    )
    code = "print(hazetorch.functional.luma(torch.ones(3, 1, 1)).round().item())"
    assert run(code, tmp_path) == "1.0\n"
    source = package / "kernels" / "cpu" / "simd.py"
    source.write_text(source.read_text("utf-8").replace('"add", "fadd"', '"add", "fmul"'), "utf-8")
    assert run(code, tmp_path) == "0.0\n"


@pytest.mark.slow
def test_fresh_kernels_give_the_same_bits_as_cached_ones(tmp_path):
    program = (
        "import sys, hazetorch; from tests.images import chw, hazy_pair;"
        "sys.stdout.buffer.write(hazetorch.Visibility()(chw(hazy_pair()[0] / 255)).numpy().tobytes())"
    )
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "cwd": Path(__file__).parents[2]}
    fresh, cached = (subprocess.check_output([sys.executable, "-c", program], **options) for _ in range(2))
    assert len(fresh) == 4 * 3 * 120 * 160 and fresh == cached
