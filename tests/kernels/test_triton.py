"""The Triton kernels without a card: interpreted against their stages, and compiled for two cards."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import hazetorch
from hazetorch.kernels.backends import TRITON
from hazetorch.kernels.compiling import before_compiling
from tests.kernels.cases import Maker
from tests.kernels.compare import hold_to_stage

pytest.importorskip("triton")
pytestmark = pytest.mark.slow
needs_card = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a card")

from triton.compiler import ASTSource  # noqa: E402
from triton.compiler.code_generator import CodeGenerator  # noqa: E402

import counts  # noqa: E402


def test_in_the_interpreter():
    checks = Path(__file__).parent / "interpreted" / "check_triton.py"
    environment = os.environ | {"TRITON_INTERPRET": "1", "HAZETORCH_BACKEND": "triton"}
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", checks], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout


def launched_functions():
    """The names of the private functions that no other calls, and of the public ones that are launched."""
    files = list((Path(hazetorch.__file__).parent / "kernels" / "cuda").rglob("*.py"))
    names = []
    for path in files:
        source = path.read_text("utf-8")
        module = ".".join(path.with_suffix("").parts[path.parts.index("cuda", -3) + 1 :])
        for name in re.findall(r"^@(?:program|triton\.jit).*\ndef (_\w+)", source, re.M):
            if len(re.findall(rf"\b{name}\(", source)) == 1:
                names.append(f"{module}.{name}")
        names += [
            f"{module}.{name}"
            for name in re.findall(r"\blaunch\((\w+), programs,", source)
            if name[0] != "_" and f"def {name}(" in source
        ]
    return set(names)


@pytest.mark.parametrize("capability", [80, 90])
def test_every_kernel_compiles_without_spills(capability):
    """One card gets planar 1080p, and the other interleaved images of an odd size."""
    odd = torch.empty(2, 3, 1079, 1917, device="meta", memory_format=torch.channels_last)
    binaries = counts.all_binaries(counts.image(count=2) if capability == 90 else odd)
    assert {binary.name for binary in binaries} == launched_functions()
    assert not [binary.name for binary in binaries if binary.resources(capability)[1]]
    for binary in binaries:  # the interpreter would not show that an optimisation has dropped one
        before, after = (carried_integers(binary.build(capability).asm[stage]) for stage in ("ttir", "ttgir"))
        assert after >= before, binary.name


def carried_integers(code):
    return sum(types.split(", ").count("i32") for types in re.findall(r"scf\.for .* -> \((.*?)\) ", code))


def test_loops_carry_every_value_that_they_assign(monkeypatch):
    """Triton misses `a = b` if both begin as the same value. Its interpreter does not."""
    find_carries = CodeGenerator._find_carries
    missed = set()
    loops = []

    def checked(generator, loop, before, *args, **options):
        found = find_carries(generator, loop, before, *args, **options)
        copies = (x for x in ast.walk(loop) if isinstance(x, ast.Assign) and isinstance(x.value, ast.Name))
        targets = {ast.unparse(copy.targets[0]) for copy in copies}
        missed.update(targets.intersection(before).difference(found[0]))
        loops.append(loop)
        return found

    def stop_after_the_front_end(source, *args):
        make_ir(source, *args)
        raise InterruptedError

    make_ir = ASTSource.make_ir
    monkeypatch.setattr(CodeGenerator, "_find_carries", checked)
    monkeypatch.setattr(ASTSource, "make_ir", stop_after_the_front_end)
    monkeypatch.setenv("TRITON_ALWAYS_COMPILE", "1")
    for binary in counts.all_binaries(counts.image()):
        with pytest.raises(InterruptedError):
            binary.build(90)
    assert loops and not missed


def test_the_kernels_compile_for_one_grey_pixel_in_a_half_type():
    """Triton folds arguments that are 1 into constants, which have fewer methods."""
    pixel = torch.empty(1, 1, 1, 1, dtype=torch.bfloat16, device="meta")
    layers = hazetorch.DarkChannel(), hazetorch.ColorAttenuation(), hazetorch.Visibility()
    for layer in layers:
        for image in (pixel, pixel.detach().requires_grad_()):
            binaries = {launch.binary for launch in counts.of_layer(layer.to("meta"), image)} - {None}
            assert binaries and all(binary.build(90).asm["cubin"] for binary in binaries)


def test_a_caller_is_told_before_any_kernel_compiles():
    told = []
    for binary in counts.all_binaries(counts.image()):
        assert "_do_compile" in vars(binary.function), binary.name
    with before_compiling(lambda: told.append(True)):  # on the stand-in driver no binary is ever cached
        counts.of_layer(hazetorch.DarkChannel(), counts.image())
    assert told == [True]


@needs_card
@pytest.mark.parametrize("size", [(1, 1), (7, 5), (67, 601), (200, 208)])
@pytest.mark.parametrize("name", TRITON.kernels)
def test_cuda_kernel_equals_its_stage(name, size):
    dtypes = torch.uint8, torch.float16, torch.bfloat16, torch.float32, torch.float32
    for seed in range(3):
        maker = Maker(seed, *size, dtypes, ties=seed == 1, nan=seed == 2)
        hold_to_stage(name, TRITON.kernels[name], maker, "cuda")


@needs_card
def test_cuda_kernels_pass_their_own_checks(method):
    image = torch.rand(2, 3, 301, 457, device="cuda", requires_grad=True)
    for kernel in TRITON.kernels.values():
        kernel.verified.clear()
    method(learnable=True).cuda()(image).square().sum().backward()
    assert any(kernel.verified for kernel in TRITON.kernels.values())
    assert not [name for name, kernel in TRITON.kernels.items() if kernel.failed]
