"""The comparison of a kernel with torch on first use."""

import subprocess

import pytest
import torch

import hazetorch
from hazetorch.kernels import verification
from hazetorch.kernels.backends import TRITON, Kernel
from hazetorch.kernels.dispatch import STAGES
from hazetorch.kernels.verification import note_launch, verified_call


def test_verifying_a_kernel_leaves_the_tf32_settings_inherited():
    a, b = torch.randn(2, 1, 64, 64)
    try:
        torch.backends.fp32_precision = "tf32"
        assert verified_call(Kernel(torch.matmul), torch.matmul, torch.matmul, (a, b)).equal(a @ b)
        torch.backends.fp32_precision = "ieee"
        assert torch.backends.cuda.matmul.fp32_precision == "ieee"
    finally:
        torch.backends.fp32_precision = "none"


def test_a_large_batch_is_verified_on_a_crop():
    def greedy(image, mask):
        if image.numel() > 1_000_000:
            raise torch.OutOfMemoryError
        return image * mask

    image = torch.rand(4, 3, 1000, 1200)
    mask = image[:, :1] > 0.5
    kernel = Kernel(torch.mul)
    assert verified_call(kernel, torch.mul, greedy, (image, mask)).equal(image * mask) and kernel.verified
    with pytest.warns(RuntimeWarning, match="disagrees"):
        assert verified_call(Kernel(torch.add), torch.add, greedy, (image, mask)) is NotImplemented


@pytest.mark.parametrize(
    "error", [RuntimeError("Failed to find C compiler."), subprocess.CalledProcessError(1, "gcc")]
)
def test_a_missing_compiler_is_named_once(monkeypatch, error):
    def unbuilt(image):
        raise error

    kernels = {name: Kernel(unbuilt) for name in "ab"}
    monkeypatch.setattr(TRITON, "registered", kernels)
    with pytest.warns(RuntimeWarning, match="C compiler and Python.h"):
        assert verified_call(kernels["a"], unbuilt, torch.clone, (torch.rand(1, 2, 2),)) is NotImplemented
    assert kernels["b"].failed


@pytest.mark.parametrize("count", [16, 24, 32])
def test_any_first_batch_of_thumbnails_is_verified(count):
    assert hazetorch.Adaptive  # which defines the stage
    stage = STAGES["cell_ranges"]
    small = torch.rand(count, 3, 128, 128)
    assert verified_call(Kernel(stage), stage, stage, (small, 4)).equal(stage(small, 4))


def test_a_crop_that_torch_refuses_is_not_the_kernels_fault():
    def whole_rows(image):
        return image.unflatten(-2, (1000, 1))

    image = torch.rand(3, 1, 1000, 600)
    kernel = Kernel(whole_rows)
    assert verified_call(kernel, whole_rows, whole_rows, (image,)).equal(whole_rows(image))
    assert verified_call(Kernel(torch.clone), torch.clone, whole_rows, (image[..., :9, :],)) is NotImplemented
    assert not kernel.failed


@pytest.mark.parametrize("wrong_shape", [(2, 1, 1008, 600), (5, 1, 1001, 600)])
def test_the_binary_that_runs_is_the_one_that_is_verified(wrong_shape):
    def specialized(image):
        is_wrong = image.shape == wrong_shape
        note_launch(is_wrong)
        return image + is_wrong

    kernel = Kernel(specialized)
    assert (
        verified_call(kernel, specialized, torch.clone, (torch.rand(2, 1, 1001, 600),)) is not NotImplemented
    )
    with pytest.warns(RuntimeWarning, match="disagrees"):
        assert verified_call(kernel, specialized, torch.clone, (torch.rand(wrong_shape),)) is NotImplemented


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(16, 3, 1080, 1920), (1, 3, 3023, 4031), (32, 3, 224, 224)])
def test_a_crop_launches_the_binaries_of_the_whole(monkeypatch, method, shape):
    """Or torch would have to compute the whole batch, on the CPU."""
    pytest.importorskip("triton")
    from dry_run import as_on_cuda, binary_for

    uncovered = []
    verified = []

    def verify(kernel, fast, binaries, references):
        part, _ = next(references)
        verified.append(kernel)
        if verification._recording_launches(fast, part)[1] != binaries or part[0].numel() > 4_000_000:
            uncovered.append(fast.__name__)
        return True

    monkeypatch.setattr(verification, "_verify", verify)
    monkeypatch.setattr(verification, "can_read", lambda _: True)
    monkeypatch.setattr(verification, "_on_cpu", lambda value: value)
    image = torch.empty(shape, device="meta")
    layer = method(learnable=True).to("meta")
    with as_on_cuda(
        lambda function, _, *args, **options: note_launch(binary_for(function, *args, **options))
    ):
        TRITON.verify = True
        with torch.no_grad():
            layer(image.byte())
        layer(image.requires_grad_()).sum().backward()
    assert verified and not uncovered
