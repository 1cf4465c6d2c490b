"""The demo, briefly, judged by a check that shares no code with its reward. The only test that uses the hub."""

import re
import sys

import pytest

from lmrl import jsonl
from tests.conftest import unavailable
from tests.processes import finish, start

ONLINE = {"HF_HUB_OFFLINE": "0"}
FETCH = "import huggingface_hub; huggingface_hub.hf_hub_download('HuggingFaceTB/SmolLM2-135M-Instruct', 'config.json')"


def states_the_sum(problem, response):
    first, second = re.match(r"What is (\d+) \+ (\d+)\?", problem).groups()
    return re.findall(r"\d+", response)[-1:] == [str(int(first) + int(second))]


@pytest.mark.slow
@pytest.mark.vllm
def test_the_model_learns_to_state_the_sum_and_the_accuracy_says_so(tmp_path):
    fetch = start(tmp_path, "-c", FETCH, command=[sys.executable], **ONLINE)
    fetch.communicate()
    if fetch.returncode:
        unavailable("The demo's model", "LMRL_REQUIRE_DEMO_MODEL")
    brief = ["run.iterations=8", "evaluation.evaluation_interval=8", "evaluation.sets.held_out.samples=2"]
    output = finish(start(tmp_path, "train", "demo", *brief, "--out", "run", **ONLINE), seconds=1200)
    assert "Warning: " not in output and re.search(r"Evaluating held_out: \d+ of 67 problems", output), output
    shares = []
    for file, figures in zip(
        sorted(tmp_path.glob("run/evaluation/held_out/*")), jsonl.read(tmp_path / "run/evaluation.jsonl"), strict=True
    ):
        checks = [states_the_sum(row["problem"], text) for row in jsonl.read(file) for text in row["responses"]]
        shares.append(sum(checks) / len(checks))
        assert figures["pass@1"] == pytest.approx(shares[-1], abs=0.03)
    assert shares[1] > shares[0] + 0.15
