import pytest
import safetensors.torch
import torch
import typer

import hazetorch
from hazetorch.networks.hazenet import HazeNet
from hazetorch.training.pretrain.__main__ import main
from hazetorch.training.pretrain.haze import add_preset_haze
from hazetorch.training.pretrain.loop import Trainer, train_on_photographs
from hazetorch.training.pretrain.presets import PRESETS
from hazetorch.training.pretrain.sampler import Sampler, cell_centres
from hazetorch.training.pretrain.scenes import draw_scenes
from tests.images import CLEAR, fill_folder


def test_the_command_trains_and_a_stopped_run_goes_on_to_the_same_weights(tmp_path, monkeypatch):
    folders = [fill_folder(tmp_path / "photographs", 3)]
    real = {"hazy": folders[0], "haze_free": folders[0], "start": "v3", "steps": 3}
    main(folders, tmp_path / "whole", check_every=1, **real)
    HazeNet().load_state_dict(safetensors.torch.load_file(tmp_path / "whole"))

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


@pytest.mark.parametrize("name", PRESETS)
def test_every_target_keeps_the_highlights(name):
    clear, depth = (draw_scenes([CLEAR], 8, 0) / 255).split([3, 1], 1)
    hazy, t, light = add_preset_haze(
        PRESETS[name], clear, depth, Sampler(8, torch.Generator().manual_seed(0))
    )
    before = cell_centres(hazy)
    after = light + (before - light) / t
    grey = before.mean(1).flatten(1)
    brightest = grey >= grey.quantile(0.85, 1, keepdim=True)
    kept = (after.mean(1).flatten(1) * brightest).sum(1) / (grey * brightest).sum(1)
    assert kept.min() > PRESETS[name].highlights - 0.05
    assert torch.allclose(after, before, atol=1e-5) == (name in ("clear", "haze-free", "clouds"))


def test_fog_whose_highlights_are_clear_has_a_real_airlight():
    preset = PRESETS["fog"]._replace(near=(0, 0.01), far=(0, 0))
    clear, depth = (draw_scenes([CLEAR], 8, 0) / 255).split([3, 1], 1)
    assert (
        add_preset_haze(preset, clear, depth, Sampler(8, torch.Generator().manual_seed(0))).airlight.min() > 0
    )


@pytest.mark.parametrize("weights", ["v1", "v2"])
def test_earlier_versions_can_still_be_tuned(weights):
    layer = hazetorch.Adaptive(weights=weights)
    list(train_on_photographs(layer, [CLEAR], steps=1, lr=1e-3, seed=0))
    assert not any(map(torch.equal, layer.parameters(), hazetorch.Adaptive(weights=weights).parameters()))
