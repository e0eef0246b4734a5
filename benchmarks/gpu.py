"""Prove a GPU in ten minutes: compare it with the CPU, time it, and run the tests on it.

It runs from a clone with only torch, torchvision, NumPy, Numba, Pillow, safetensors and pytest, and skips by
name what needs more. The most valuable steps come first. Each runs in its own processes under a time limit,
and appends to one Markdown file, which you can read and then send to us.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_MAX_PROCESSES = 14  # each holds a CUDA context
SKIPPED = 5  # an exit status, which pytest gives if it has no tests
_SECONDS = 560
Command = list[str]


class Step(NamedTuple):
    name: str
    title: str
    seconds: float  # its limit, if that much time is left
    commands: list[Command]  # they run in parallel
    before: str = ""
    after: str = ""


class Report:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("", "utf-8")

    def add(self, text: str) -> None:
        text = text.replace(str(ROOT), ".").replace(str(Path.home()), "~")
        with self._lock, self._path.open("a", encoding="utf-8") as file:
            print(text, file=file)
            print(text, flush=True)


def _kill(process: subprocess.Popen[str]) -> None:
    """With its children, which would keep its output open."""
    with suppress(ProcessLookupError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()


def _environment(threads: int) -> dict[str, str]:
    paths = [str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
    own = {"PYTHONPATH": os.pathsep.join(paths), "PYTHONUNBUFFERED": "1", "PYTHONIOENCODING": "utf-8"}
    return os.environ | own | {"OMP_NUM_THREADS": str(threads)}


def run(command: Command, deadline: float, threads: int, report: Report) -> str:
    """Copy its output to the report line by line. Returns "passed", "skipped", "failed" or "out of time"."""
    if time.monotonic() >= deadline:
        return "out of time"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8", "errors": "replace"}
    with subprocess.Popen(
        command, cwd=ROOT, env=_environment(threads), start_new_session=True, **pipes
    ) as process:
        timer = threading.Timer(deadline - time.monotonic(), _kill, [process])
        timer.start()
        try:
            for line in process.stdout:
                report.add(line.rstrip())
            process.wait()
        finally:
            timer.cancel()
            _kill(process)
    if process.returncode in (0, SKIPPED):
        return "skipped" if process.returncode else "passed"
    return "out of time" if time.monotonic() >= deadline else "failed"


def run_step(step: Step, seconds: float, report: Report) -> str:
    start = time.monotonic()
    if not step.commands:
        return "skipped"
    report.add(f"\n## {step.title}\n\n{step.before}".removesuffix("\n"))
    processes = min(len(step.commands), CORES, _MAX_PROCESSES)
    with ThreadPoolExecutor(processes) as pool:
        results = set(pool.map(lambda x: run(x, start + seconds, CORES // processes, report), step.commands))
    result = next((x for x in ("failed", "out of time", "passed") if x in results), "skipped")
    if step.after:
        report.add(step.after)
    report.add(f"\n{result.capitalize()} after {time.monotonic() - start:.0f} of {seconds:.0f} s.")
    return result


def plan(device: str, shrink: int) -> list[Step]:
    def own(*arguments: str) -> Command:
        script = str(ROOT / "benchmarks" / "gpu_steps.py")
        return [sys.executable, script, *arguments, "--device", device, "--shrink", str(shrink)]

    layers = ["dark_channel", "adaptive", "matting", "color_attenuation", "visibility"]
    layers += ["brightness_map", "white_balance"]
    comparison = (
        "Against torch on the CPU: the largest error in levels, and the gradients' relative errors.\n\n"
        "| Method | Input | Kernels | Levels | Image's gradient | Parameters' | Result |\n" + "|---" * 7 + "|"
    )
    shards = min(CORES, _MAX_PROCESSES)
    pytest = [
        sys.executable,
        "-m",
        "pytest",
        "-p",
        "tests.minimal",
        "-p",
        "no:cacheprovider",
        "-q",
        "--tb=line",
    ]
    pytest += ["-m", "slow or not slow", "-k", f"{device.partition(':')[0]} and not compiles"]
    # Only the first names what is skipped, which is much the same for all.
    tests = [[*pytest, f"--shard={i}/{shards}", "-rfE" if i else "-rfEs"] for i in range(shards)]
    sanitizer = shutil.which("compute-sanitizer") if device.startswith("cuda") else None
    # It reports a race in one of torch's own reductions, so kernels with C++ names are left out.
    tools = (["memcheck"], ["racecheck", "--kernel-name-exclude", "kns=_ZN"]) if sanitizer else ()
    checks = [[sanitizer, "--error-exitcode", "1", "--tool", *tool] for tool in tools]
    sanitized = [[*check, *own("exercise", layer)] for layer in layers for check in checks]
    return [
        Step("values", "Values and gradients", 180, [own("values", layer) for layer in layers], comparison),
        Step("times", "Times", 150, [own("times")]),
        Step("matting", "Soft matting and fitting", 60, [own("matting")]),
        Step("tests", "Tests", 200, tests, "```", "```"),
        Step("sanitizer", "compute-sanitizer", 120, sanitized, "```", "```"),
        Step("compiling", "Compiling and CUDA graphs", 120, [own("compiling")]),
        Step("jobs", "Whole jobs", 200, [own("jobs")]),
    ]


def main() -> None:
    names = [step.name for step in plan("cpu", 1)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto", help="auto, cuda, cuda:1 or mps; or cpu, to rehearse")
    parser.add_argument("--steps", nargs="+", choices=names, default=names)
    parser.add_argument("--seconds", type=float, default=_SECONDS, help="the total; it scales every limit")
    parser.add_argument("--shrink", type=int, default=1, help="divide the sides of timed images, to rehearse")
    parser.add_argument("--output", type=Path, default=Path("gpu-report.md"))
    args = parser.parse_args()
    deadline = time.monotonic() + args.seconds
    describe = [sys.executable, ROOT / "benchmarks" / "gpu_steps.py", "describe", "--device", args.device]
    found = subprocess.run(describe, env=_environment(CORES), stdout=subprocess.PIPE, encoding="utf-8")
    if found.returncode:
        sys.exit(found.returncode)
    device, description = found.stdout.split("\n", 1)
    report = Report(args.output)
    report.add(description.rstrip())

    steps = [step for step in plan(device, args.shrink) if step.name in args.steps]
    results = {}
    for step in steps:
        seconds = min(step.seconds * args.seconds / _SECONDS, max(deadline - time.monotonic(), 0))
        results[step.title] = run_step(step, seconds, report)
    report.add("\n## Summary\n\n" + "\n".join(f"- {title}: {result}" for title, result in results.items()))
    print(f"Wrote {args.output}")
    sys.exit(0 if set(results.values()) <= {"passed", "skipped"} else 1)


if __name__ == "__main__":
    main()
