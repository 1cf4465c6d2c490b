"""A small model's reward must rise through `lmrl train`, in each layout that one GPU allows, and after resuming."""

import contextlib
import io
from pathlib import Path
from statistics import fmean

import lmrl
from benchmarks.gpu import Setup
from benchmarks.random_inputs import save_random_model
from lmrl import cli
from lmrl.config import yaml_text
from lmrl.files import jsonl

_ITERATIONS = 12
_LEAST_GAIN = 0.25
_LARGEST_GAP = 0.05
_LAYOUTS = {
    "one process": [],
    "a remote runner": ["env_runners.num_env_runners=1"],
    "LoRA": ["language_model.lora_rank=8", "training.lr=2e-2"],
    "offload": ["learners.offload=true"],
}


class SmallNumbers(lmrl.TextEnv):
    """The reward is the share of the response's words that are below 5, which a random model learns in a few steps."""

    def problems(self) -> list[lmrl.Problem]:
        return [lmrl.Problem(f"{number} {number}") for number in range(24)]

    def reward(self, problem: lmrl.Problem, response: str) -> float:
        words = response.split()
        return sum(word in list("01234") for word in words) / max(1, len(words))


def run(setup: Setup) -> list[str]:
    recipe = _write_recipe(setup.folder)
    lmrl.init(verbose=False)  # The runs share a cluster, since starting one takes as long as they do.
    failures = []
    for name, overrides in _LAYOUTS.items():
        folder = setup.folder / "runs" / name
        command = ["train", str(recipe), *overrides]
        if name == "offload":
            name = "offload, resumed half-way"
            commands = [[*command, f"run.iterations={_ITERATIONS // 2}"], command]
        else:
            commands = [command]
        failure = _train(commands, folder) or _check(name, folder)
        if failure:
            failures.append(f"{name}: {failure}")
    return failures


def _write_recipe(folder: Path) -> Path:
    shape = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2, "num_attention_heads": 4}
    # LoRA leaves the output layer frozen, so its weights must be large enough to express a preference.
    model = save_random_model(folder / "numbers", "llama", 32, initializer_range=0.125, **shape)
    recipe = {
        "import_from": [str(Path(__file__).parents[2])],
        "environment": {"env": f"{__name__}:SmallNumbers"},
        "language_model": {"path": model, "precision": "bfloat16"},
        "env_runners": {"engine": "transformers", "temperature": 1.0, "max_response_tokens": 12},
        "training": {"lr": 1e-2, "prompts_per_batch": 8},
        "run": {"iterations": _ITERATIONS, "max_failures": 0},
    }
    path = folder / "numbers.yaml"
    path.write_text(yaml_text.dump(recipe))
    return path


def _train(commands: list[list[str]], folder: Path) -> str | None:
    """Runs the commands one after the other. If one fails, returns the end of its output."""
    for command in commands:
        output = io.StringIO()
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
            status = cli.main([*command, "--out", str(folder), "--resume"])
        if status:
            return output.getvalue()[-2000:]
    return None


def _check(name: str, folder: Path) -> str | None:
    rows = list(jsonl.read(folder / "metrics.jsonl"))
    rewards = [row["reward_mean"] for row in rows]
    gap = max(row["logprob_gap"] for row in rows)
    print(f"{name}: reward {' '.join(f'{reward:.2f}' for reward in rewards)}; logprob_gap at most {gap:.4f}")
    if [row["optimizer_steps"] for row in rows] != list(range(1, _ITERATIONS + 1)):
        return "the run has not taken one step in each iteration."
    # The second half begins right after resuming, so a run that has lost its weights would fail here too.
    halfway = _ITERATIONS // 2
    if min(rewards[halfway], fmean(rewards[-3:])) < rewards[0] + _LEAST_GAIN:
        return f"the reward has not risen by {_LEAST_GAIN}."
    if not gap < _LARGEST_GAP:
        return "the sampler and the learner disagree."
    return None
