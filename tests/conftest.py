import signal
import warnings

import pytest
import torch
from hypothesis import HealthCheck, settings

import hazetorch
from hazetorch.methods import METHODS, REGISTERED

settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:  # as in a shell's background job; tests send it
    signal.signal(signal.SIGINT, signal.default_int_handler)

THREADS = torch.get_num_threads()
AVAILABLE = {"cpu": True, "cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
DEVICES = [name for name, available in AVAILABLE.items() if available]
# While one worker compiles the default's kernels for the first of these, the others need different ones.
FIRST = ("tests/batch/test_batching.py", "tests/functional/")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.nodeid.startswith(FIRST))


@pytest.fixture(autouse=True)
def seeded():
    torch.set_num_threads(THREADS)  # the peers' own OpenMP code changes it
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def no_registered_methods():
    REGISTERED.clear()


@pytest.fixture
def set_threads():
    yield torch.set_num_threads
    torch.set_num_threads(THREADS)


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


def backends(devices):
    """Each device with its kernels, if it has any, and with the torch path."""
    return [f"{name}-fused" for name in devices if name != "mps"] + [f"{name}-torch" for name in devices]


@pytest.fixture(params=backends(DEVICES))
def backend(request):
    """The device to test on."""
    name, path = request.param.split("-")
    with hazetorch.fused(path == "fused"), warnings.catch_warnings():
        warnings.filterwarnings("error", ".*falling back to torch")  # or torch would pass in a kernel's place
        yield torch.device(name)


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]
