"""`python -m benchmarks.gpu`, rehearsed on a CPU."""

import re
import sys

import pytest

from benchmarks.gpu import PARTS, Setup, gradients
from lmrl.logprobs import kernels, packed_attention, scorer, self_check
from tests.conftest import ROOT
from tests.processes import finish, start


@pytest.mark.slow
def test_every_part_passes_when_tiny():
    output = finish(start(ROOT, "--tiny", command=[sys.executable, "-m", "benchmarks.gpu"]), seconds=1200)
    assert re.findall(r"== (\S+) passed", output) == list(PARTS)
    assert "times as fast as TRL" in output and "GB/s" in output


def with_wrong_gradient(function):
    """The values stay right, so only the backward pass is spoiled."""

    def spoiled(first, *arguments):
        return function(first + 0.1 * (first - first.detach()), *arguments)

    return spoiled


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "name", "variant"),
    [(packed_attention, "attend_to_prefix", "packs"), (scorer, "scores_from_hidden", "chunks_logits")],
)
def test_the_gradients_fail_if_a_fast_path_is_spoiled(tmp_path, monkeypatch, module, name, variant):
    monkeypatch.setattr(module, name, with_wrong_gradient(getattr(module, name)))
    failures = gradients.run(Setup(tmp_path, is_tiny=True))
    assert any(failure.startswith(f"Full attention, {variant}: the error") for failure in failures)


@pytest.mark.slow
def test_the_gradients_fail_if_a_fast_path_does_not_run(tmp_path, monkeypatch):
    monkeypatch.setattr(self_check, "why_responses_cannot_be_packed", lambda model: "it is forbidden")
    monkeypatch.setattr(kernels, "set_norm_kernel", lambda model, kernel: None)
    failures = "\n".join(gradients.run(Setup(tmp_path, is_tiny=True)))
    assert "turned off packs" in failures and "fused norms never ran" in failures
