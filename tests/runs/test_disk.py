"""The check for room on disk."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import pytest

from lmrl.config.recipe import load_recipe
from lmrl.planning.disk import check_disk, disk_needs
from tests.processes import write_recipe


def with_free_bytes(monkeypatch, free):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**12, free=free))


@pytest.mark.parametrize("overrides", [[], ["language_model.lora_rank=16"]])
def test_the_size_of_a_checkpoint_is_known_beforehand(build, model, tmp_path, overrides):
    recipe = load_recipe(str(write_recipe(tmp_path, model)), overrides)
    build(recipe.config).save_to_path(tmp_path / "saved")
    written = sum(file.stat().st_size for file in (tmp_path / "saved").glob("*.safetensors"))
    assert 0.9 * written < disk_needs(recipe.config, recipe.run).checkpoint <= written  # The files also have headers.


def test_a_run_that_would_fill_the_disk_is_refused_before_it_writes(cli, model, tmp_path, monkeypatch, logged):
    file = write_recipe(tmp_path, model, run={"iterations": 9, "checkpoint_every": 2})
    recipe = load_recipe(str(file))
    needs = disk_needs(recipe.config, recipe.run)
    assert needs.peak == 3 * needs.checkpoint
    with_free_bytes(monkeypatch, needs.peak - 1)
    assert "run.keep_checkpoints" in cli("train", file, "--out", "new/run", status=2).err
    assert not (tmp_path / "new").exists()

    (tmp_path / "old/checkpoint_000002").mkdir(parents=True)
    (tmp_path / "old/checkpoint_000002/state-00001.safetensors").write_bytes(b"1")
    check_disk(recipe.config, recipe.run, tmp_path / "old")  # The run's own checkpoints will be replaced.
    assert logged == []
    check_disk(recipe.config, replace(recipe.run, keep_checkpoints=None), tmp_path / "new")
    assert logged[0].startswith("Warning: The run needs")
