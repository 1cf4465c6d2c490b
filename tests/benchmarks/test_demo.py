"""The demo, briefly, judged by a check that shares no code with its reward. It needs the real model from the hub."""

import re
import shlex
import sys
from statistics import fmean

import pytest

from benchmarks.words import check
from lmrl.files import jsonl
from tests.conftest import unavailable
from tests.processes import finish, start

ONLINE = {"HF_HUB_OFFLINE": "0"}
FETCH = "import huggingface_hub; huggingface_hub.hf_hub_download('HuggingFaceTB/SmolLM2-135M-Instruct', 'config.json')"


@pytest.mark.slow
@pytest.mark.vllm
def test_the_model_learns_word_problems_and_the_run_says_how_to_go_on(tmp_path):
    fetch = start(tmp_path, "-c", FETCH, command=[sys.executable], **ONLINE)
    fetch.communicate()
    if fetch.returncode:
        unavailable("The demo's model", "LMRL_REQUIRE_DEMO_MODEL")
    brief = ["run.iterations=6", "evaluation.evaluation_interval=6", "evaluation.sets.held_out.env_config.size=96"]
    brief += ["training.lr=4e-5", "training.warmup_iterations=0"]  # At the recipe's rate, so few steps gain too little.
    output = finish(start(tmp_path, "train", "word_problems", *brief, "--out", "run", **ONLINE), seconds=1800)
    assert "Warning: " not in output and re.search(r"Evaluating held_out: \d+ of 96 problems", output), output
    shares = []
    for file, figures in zip(
        sorted(tmp_path.glob("run/evaluation/held_out/*")), jsonl.read(tmp_path / "run/evaluation.jsonl"), strict=True
    ):
        rows = list(jsonl.read(file))
        shares.append(fmean(check.last_number_is_the_gold(row["responses"][0], row["answers"][0]) for row in rows))
        assert figures["pass@1"] == pytest.approx(shares[-1], abs=0.04)
    assert shares[1] > shares[0] + 0.05

    assert "Gained" in output and f"Report: {tmp_path / 'run/report.html'}" in output
    chat = shlex.split(re.search(r"Chat with the model: lmrl (.*)", output)[1])
    question = ["--prompt", "A box holds 3 pens. How many pens are in 4 boxes?", "--temperature", "0"]
    assert re.search(r"^[34] \* [34] = 12$", finish(start(tmp_path, *chat, *question, **ONLINE)), re.MULTILINE)
