"""The Triton kernels without a card: interpreted against their stages, and compiled for two cards."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import hazetorch
from benchmarks import dry_run
from hazetorch.kernels.backends import TRITON

pytest.importorskip("triton")
pytestmark = pytest.mark.slow


def test_in_the_interpreter():
    checks = Path(__file__).parent / "interpreted" / "check_triton.py"
    environment = os.environ | {"TRITON_INTERPRET": "1", "HAZETORCH_BACKEND": "triton"}
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", checks], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout


@pytest.mark.parametrize("capability", [80, 90])
def test_every_kernel_compiles_without_spills(capability):
    """One card gets a mask and 1080p; the other none, and a 1×1 grey image, whose sizes fold away."""
    built = {}

    def launch(function, programs, *args, **options):
        key = function, tuple(x is None or x is True for x in args)
        built[key] = built.get(key) or dry_run.build(function, args, options, capability)

    shape = (2, 3, 1080, 1920) if capability == 80 else (1, 1, 1, 1)
    image = torch.empty(shape, device="meta", requires_grad=True)
    mask = image[:, :1] > 0 if capability == 80 else None
    colors = torch.empty(1, 3, 4, 4, device="meta", requires_grad=True)
    with dry_run.as_on_cuda(launch):
        hazetorch.functional.luma(colors.half()).sum().backward()
        hazetorch.functional.soft_matting(
            colors.detach(), colors.detach()[:, :1], early_exit=False, max_iterations=1
        )
        exact, on_cells = (hazetorch.GuidedFilter(radius=60, subsample=cell) for cell in (1, None))
        dark_channels = [hazetorch.DarkChannel(refine=refine, learnable=True) for refine in (exact, on_cells)]
        for layer in (*dark_channels, hazetorch.Visibility()):
            layer.to("meta")(image, mask=mask).sum().backward()
        layer(image.detach(), mask=mask)  # without gradients, other kernels run
        layer(colors.detach())
        hazetorch.VideoDehazer(layer).step(image.detach())
        hazetorch.WhiteBalance()(image.detach(), mask=mask)
    modules = [module for name, module in sys.modules.items() if name.startswith("hazetorch.kernels.cuda.")]
    source = "".join(Path(module.__file__).read_text("utf-8") for module in modules)
    launched = {
        x
        for module in modules
        for name, x in vars(module).items()
        if hasattr(x, "fn") and name.startswith("_")
    }
    calls = "launch", "sweep", "on_cells", "on_pixels"
    launched = {
        x for x in launched if any(f"{call}({x.fn.__name__}," in "".join(source.split()) for call in calls)
    }
    assert {function for function, _ in built} == launched and len(launched) > len(TRITON.kernels)
    assert not [function.fn.__name__ for (function, _), (_, spilled) in built.items() if spilled]


def test_a_batch_of_frames_takes_as_many_launches_as_one(monkeypatch):
    monkeypatch.syspath_prepend(Path(dry_run.__file__).parent)
    from launches import count_frames

    assert count_frames(8) == count_frames(2) <= count_frames(1) + 2  # a slice of one image needs no copy


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a card")
def test_cuda_kernels_pass_their_own_checks(method):
    image = torch.rand(2, 3, 301, 457, device="cuda", requires_grad=True)
    for kernel in TRITON.kernels.values():
        kernel.verified.clear()
    method(learnable=True).cuda()(image).square().sum().backward()
    assert any(kernel.verified for kernel in TRITON.kernels.values())
    assert not [name for name, kernel in TRITON.kernels.items() if kernel.failed]
