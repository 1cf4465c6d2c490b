"""Saving a checkpoint where something already is."""

import pytest
import safetensors.torch
import torch

from lmrl import UserError
from lmrl.files import atomic
from lmrl.storage import checkpoints
from lmrl.types import ModelSource


def save(folder, model, value):
    checkpoints.write(folder, [{"weight": torch.tensor(value)}], ModelSource(model), {}, {})


def test_a_file_that_an_earlier_save_left_is_not_read(tmp_path, model):
    save(tmp_path / "saved", model, 1.0)
    safetensors.torch.save_file({"weight": torch.tensor(2.0)}, tmp_path / "saved/state-00002.safetensors")
    assert list(checkpoints.read_buckets(tmp_path / "saved")) == [{"weight": 1.0}]


def test_another_programs_checkpoint_of_the_same_name_is_kept(tmp_path, model):
    (tmp_path / "checkpoint_000010").mkdir()
    (tmp_path / "checkpoint_000010/theirs.bin").touch()
    with pytest.raises(UserError, match="holds other files"):
        save(tmp_path / "checkpoint_000010", model, 1.0)
    assert (tmp_path / "checkpoint_000010/theirs.bin").exists()


def test_a_checkpoint_survives_a_kill_between_the_renames_and_then_a_failed_save(tmp_path, model):
    save(tmp_path / "saved", model, 1.0)
    (tmp_path / "saved").rename(tmp_path / ".saved.replaced")
    with pytest.raises(ZeroDivisionError), atomic.replacing(tmp_path / "saved"):
        raise ZeroDivisionError
    assert list(checkpoints.read_buckets(tmp_path / "saved")) == [{"weight": 1.0}]


@pytest.mark.parametrize("text", ["", "{", "[]", "{}"])
def test_eval_names_a_checkpoint_whose_manifest_is_damaged(cli, tmp_path, text):
    (tmp_path / "checkpoint_000001").mkdir()
    (tmp_path / "checkpoint_000001" / checkpoints.MANIFEST).write_text(text)
    assert "is damaged" in cli("eval", "--model", "checkpoint_000001", "--env", "lmrl/Reverse-v0", status=2).err
