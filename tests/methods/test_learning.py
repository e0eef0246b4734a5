"""The layers inside a training pipeline."""

import copy
import os
import pickle

import pytest
import torch
import torch.distributed as dist
import torch.distributed.nn  # imported later, it would keep the process group alive
from torch import nn
from torch.utils.data import DataLoader, StackDataset

import hazetorch
from hazetorch.methods import METHODS
from tests.images import chw, hazy_pair


@pytest.mark.parametrize("raw", [-1e9, 1e9])
def test_options_stay_valid_under_any_step(method, raw):
    layer = method(learnable=True)
    for name, parameter in layer.named_parameters():
        if "raw_" in name:
            parameter.data.fill_(raw)
    method(**layer.options())  # the constructor checks every range
    assert layer(chw(hazy_pair()[0] / 255)).isfinite().all()


def test_learnable_starts_at_the_given_options(method):
    image = chw(hazy_pair()[0] / 255)
    torch.testing.assert_close(
        method(learnable=True, t0=0.4)(image), method(t0=0.4)(image), atol=5e-3, rtol=0
    )


def test_copies_behave_alike(method):
    layer = method(learnable=True)
    image = chw(hazy_pair()[0])
    for parameter in layer.parameters():
        parameter.data += 0.01
    restored = method(learnable=True)
    restored.load_state_dict(layer.state_dict())
    for other in (restored, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(other(image), layer(image))


def test_state_dict_keys_are_stable():
    keys = {
        name: [k for k in kind(learnable=True).state_dict() if not k.startswith("net.")]
        for name, kind in METHODS.items()
    }
    assert {name: sorted(k) for name, k in keys.items()} == {
        "adaptive": ["raw_strength", "raw_t0"],
        "visibility": ["raw_contrast", "raw_lift", "raw_strength", "raw_t0"],
        "dark_channel": ["raw_omega", "raw_t0", "refine.raw_eps"],
        "color_attenuation": ["raw_beta", "raw_t0", "refine.raw_eps", "theta"],
        "brightness_map": ["raw_delta", "raw_eps", "raw_omega", "raw_sharpen", "raw_t0"],
        "white_balance": ["raw_gamma", "raw_omega", "raw_t0"],
    }


def test_task_loss_falls_when_only_the_layer_trains(device, method):
    hazy, clear = (chw(x / 255, device)[None] for x in hazy_pair((64, 48)))
    backbone = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Conv2d(8, 4, 3)).requires_grad_(False)
    layer = method(learnable=True)
    model = nn.Sequential(layer, backbone).to(device)
    optimizer = torch.optim.Adam(
        {"params": p, "lr": 2e-4 if "net." in n else 0.1} for n, p in layer.named_parameters()
    )
    losses = []
    for _ in range(60):
        loss = (model(hazy) - backbone(clear)).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < 0.9 * losses[0]


class EveryMethod:
    def __init__(self):
        self.layers = [kind() for kind in METHODS.values()]

    def __call__(self, samples):
        return torch.stack([layer(samples[0][0]) for layer in self.layers])


@pytest.mark.slow
@pytest.mark.parametrize("start", ["spawn", "fork"] if hasattr(os, "fork") else ["spawn"])
def test_dataloader_workers_after_a_call_in_the_parent(start):
    images = [chw(hazy_pair((500, 400), light)[0]) for light in (0.7, 0.9)]
    collate = EveryMethod()
    expected = [collate([[image]]) for image in images]
    loader = DataLoader(
        StackDataset(images), num_workers=2, collate_fn=collate, multiprocessing_context=start, timeout=200
    )
    for result, wanted in zip(loader, expected, strict=True):
        assert (result.int() - wanted).abs().max() <= 1


def distributed_work(rank, store, images, depths):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.path.exists("/sys/class/net/lo") else "lo0"
    whole = hazetorch.ColorAttenuation().fit([(images, depths)])
    dist.init_process_group("gloo", init_method=f"file://{store}", rank=rank, world_size=2)
    shared = hazetorch.ColorAttenuation().fit([(images[rank], depths[rank])])
    assert shared.pixels == whole.pixels and shared.theta == pytest.approx(whole.theta, abs=1e-9)
    for kind in METHODS.values():
        alone = kind(learnable=True)
        model = nn.parallel.DistributedDataParallel(kind(learnable=True))
        for _ in range(2):  # a parameter without a gradient shows at the second step
            model(images[rank : rank + 1]).mean().backward()
            alone(images).mean().backward()
        for a, b in zip(alone.parameters(), model.parameters(), strict=True):
            torch.testing.assert_close(a.grad, b.grad, atol=1e-4, rtol=1e-2)
    del model  # Gloo's threads end with the group's last reference, and can abort an exit if they do not
    dist.destroy_process_group()


@pytest.mark.slow
def test_ddp_and_fit_in_two_processes_match_one(tmp_path):
    images = torch.stack([chw(hazy_pair((40, 30), light)[0] / 255) for light in (0.7, 0.9)])
    torch.multiprocessing.spawn(distributed_work, (tmp_path / "store", images, torch.rand(2, 1, 30, 40)), 2)
