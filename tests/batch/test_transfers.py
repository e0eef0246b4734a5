"""Copies to and from a card. Without one, the CPU stands in, and defers the copies that do not block."""

import threading
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import torch

from hazetorch.batch import transfers
from hazetorch.batch.shared import SHARED_BYTES, SharedMemory

CARD = torch.device("cpu", 0)


class Stream:
    """It has no `synchronize`, which would spin."""

    def __init__(self):
        self.queued = []
        self.awaited = []

    def wait_event(self, event):
        self.awaited.append(event)

    def record_event(self, event=None):
        return SimpleNamespace(synchronize=self.finish) if event == {"blocking": True} else "mark"

    def finish(self):
        while self.queued:
            self.queued.pop(0)()


@pytest.fixture
def stand_in(monkeypatch):
    seen = SimpleNamespace(stream=Stream(), pinned=[], kept=[])
    empty = torch.empty
    copy = torch.Tensor.copy_

    def pinned_empty(size, pin_memory=False, **options):
        if pin_memory:
            seen.pinned.append(size)
        return empty(size, **options)

    def deferred_copy(target, source, non_blocking=False):
        if not non_blocking:
            return copy(target, source)
        seen.stream.queued.append(lambda: copy(target, source))
        return target

    monkeypatch.setattr(transfers, "STAGING_BYTES", 64)
    monkeypatch.setattr(transfers, "_thread", threading.local())
    monkeypatch.setattr(torch, "empty", pinned_empty)
    monkeypatch.setattr(torch.Tensor, "copy_", deferred_copy)
    monkeypatch.setattr(torch.Tensor, "record_stream", lambda values, _: seen.kept.append(values))
    monkeypatch.setattr(torch.cuda, "Event", dict)
    monkeypatch.setattr(torch.cuda, "Stream", lambda device: seen.stream)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: Stream())
    monkeypatch.setattr(torch.cuda, "stream", lambda stream: nullcontext())
    return seen


def tensors(side):
    image = torch.rand(3, side, side + 2)
    interleaved = (image * 255).byte().permute(1, 2, 0).contiguous().permute(2, 0, 1)
    return [image, interleaved, image[1:, ::2], image[:1] > 0.5, image[0, 0, 3], image[:1].expand(3, -1, -1)]


def test_any_tensor_goes_there_and_back_through_one_pinned_buffer(stand_in):
    card = transfers.CudaTransfers(CARD)
    given = tensors(9)
    with torch.inference_mode():
        uploaded = [card.upload(values) for values in given]
    assert all(map(torch.equal, card.download(uploaded, card.mark()), given))
    assert uploaded[1].stride() == given[1].stride()
    assert (
        stand_in.pinned == [64] and stand_in.stream.awaited == ["mark"] and len(stand_in.kept) == len(given)
    )


@pytest.mark.parametrize("status", [0, 1])
def test_registered_memory_is_copied_directly_and_released(stand_in, monkeypatch, status):
    registered = set()

    def register(start, size, flags):
        registered.update([] if status else [start])
        return status

    def is_pinned(values):
        return any(0 <= values.data_ptr() - start < SHARED_BYTES for start in registered)

    runtime = SimpleNamespace(
        cudaHostRegister=register, cudaHostUnregister=lambda x: registered.remove(x) or 0
    )
    monkeypatch.setattr(torch.cuda, "cudart", lambda: runtime)
    monkeypatch.setattr(torch.cuda, "device", lambda device: nullcontext())
    monkeypatch.setattr(torch.Tensor, "is_pinned", is_pinned)
    round_trip_through_shared_memory(transfers.CudaTransfers(CARD))
    assert not registered and stand_in.pinned == [64] * status


def round_trip_through_shared_memory(card):
    memory = SharedMemory()
    given = tensors(9)
    with card.pinned(memory.bytes):
        uploaded = [card.upload(values) for values in memory.loads(memory.dumps(given))]
        found = card.download([values.flip(-1) for values in uploaded], card.mark(), memory.empty_like)
    assert all(torch.equal(x.flip(-1), y) for x, y in zip(found, given, strict=True))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a card")
def test_cuda_returns_what_it_was_given():
    card = transfers.transfers_for(torch.device("cuda", 0))
    given = tensors(1500)
    assert all(map(torch.equal, card.download(list(map(card.upload, given)), card.mark()), given))
    round_trip_through_shared_memory(card)
