import pytest
import safetensors.torch
import torch
import typer

import hazetorch
from hazetorch.networks.hazenet import GatedHazeNet
from hazetorch.training.pretrain.__main__ import main
from hazetorch.training.pretrain.examples import cell_centres, make_examples
from hazetorch.training.pretrain.kinds import KINDS
from hazetorch.training.pretrain.loop import Trainer, train_on_photographs
from hazetorch.training.pretrain.scenes import draw_scenes
from hazetorch.training.synthesis.sampler import Sampler
from tests.images import CLEAR, fill_folder


def test_the_command_trains_and_a_stopped_run_goes_on_to_the_same_weights(tmp_path, monkeypatch):
    folders = [fill_folder(tmp_path / "photographs", 3)]
    real = {"hazy": folders[0], "haze_free": folders[0], "start": "v4", "steps": 3}
    main(folders, tmp_path / "whole", check_every=1, **real)
    GatedHazeNet().load_state_dict(safetensors.torch.load_file(tmp_path / "whole"))

    step = Trainer.step

    def stopping(trainer):
        if trainer.done == 2:
            raise KeyboardInterrupt
        return step(trainer)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Trainer, "step", stopping)
        main(folders, tmp_path / "parts", check_every=1, **real)
    with pytest.raises(typer.BadParameter, match="other seed"):
        main(folders, tmp_path / "parts", seed=1, **real)

    resumed = []
    monkeypatch.setattr(Trainer, "step", lambda trainer: resumed.append(trainer.done) or step(trainer))
    main(folders, tmp_path / "parts", check_every=1, **real)
    assert resumed == [2] and (tmp_path / "parts").read_bytes() == (tmp_path / "whole").read_bytes()
    assert not list(tmp_path.glob("*.checkpoint"))


def examples_of(kind):
    clear, depth = (draw_scenes([CLEAR], 8, 0) / 255).split([3, 1], 1)
    return make_examples(kind, clear, depth, Sampler(8, torch.Generator().manual_seed(0)))


@pytest.mark.parametrize("name", KINDS)
def test_every_target_keeps_the_highlights(name):
    kind = KINDS[name]
    hazy, t, airlight, light, _ = examples_of(kind)
    before = cell_centres(hazy)
    after = airlight + (before - airlight) / t
    grey = before.mean(1).flatten(1)
    brightest = grey >= grey.quantile(0.85, 1, keepdim=True)
    kept = (after.mean(1).flatten(1) * brightest).sum(1) / (grey * brightest).sum(1)
    assert kept.min() > kind.highlights - 0.05 and light.min() >= 0
    assert torch.allclose(after, before, atol=1e-5) != kind.is_hazy
    assert not light.any() or (kind.is_hazy and not kind.is_night)


def test_fog_whose_highlights_are_clear_has_a_real_airlight():
    fog = KINDS["fog"]
    assert (
        examples_of(fog._replace(preset=fog.preset._replace(near=(0, 0.01), far=(0, 0)))).airlight.min() > 0
    )


@pytest.mark.parametrize("weights", ["v1", "v2", "v4"])
def test_earlier_versions_can_still_be_tuned(weights):
    layer = hazetorch.Adaptive(weights=weights)
    list(train_on_photographs(layer, [CLEAR], steps=1, lr=1e-3, seed=0))
    assert not any(map(torch.equal, layer.parameters(), hazetorch.Adaptive(weights=weights).parameters()))
