"""An export in a lower precision says so if rounding takes away what was learned."""

import pytest
import torch

from tests import tiny


@pytest.mark.parametrize(("lr", "warns"), [(1e-6, True), (1e-2, False)])
def test_an_export_in_bfloat16_warns_only_if_the_update_is_lost(build, cli, tmp_path, lr, warns):
    tiny.model().to(torch.bfloat16).save_pretrained(tmp_path / "base")
    tiny.tokenizer().save_pretrained(tmp_path / "base")
    algorithm = build(tiny.config(str(tmp_path / "base")).training(lr=lr))
    algorithm.train()
    algorithm.save_to_path(tmp_path / "saved")
    assert ("rounding to bfloat16" in cli("export", "saved", "--out", "small", "--precision", "bfloat16").err) == warns
    assert "rounding" not in cli("export", "saved", "--out", "full").err
