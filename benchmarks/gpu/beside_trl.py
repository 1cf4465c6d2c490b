"""A step in lmrl and in TRL, on the same model and prompts. Both generate with transformers."""

import contextlib
import importlib.util
import io
import time
from statistics import fmean
from typing import Any

from benchmarks.gpu import Setup
from benchmarks.jobs import LEARNING_RATE, jobs, lmrl_config
from benchmarks.random_inputs import save_random_model
from lmrl.models.hardware import free_device_memory

_STEPS = 3
"""The first is not counted."""
_REAL = {"vocabulary": 49_152, "hidden_size": 2048, "intermediate_size": 8192, "num_hidden_layers": 16}
_REAL |= {"num_attention_heads": 16, "num_key_value_heads": 4}
_TINY = {"vocabulary": 4099, "hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2}
_TINY |= {"num_attention_heads": 2, "num_key_value_heads": 1}


def run(setup: Setup) -> list[str]:
    job = "products" if setup.is_tiny else "many_products"
    model = save_random_model(setup.folder / "llama", "llama", **(_TINY if setup.is_tiny else _REAL))
    sizes = jobs()[job]
    print(f"{sizes.prompts} prompts, with {sizes.group} responses of up to {sizes.max_tokens} tokens each.")
    ours = _report("lmrl", _lmrl_steps(model, job))
    if not importlib.util.find_spec("trl"):
        print("TRL is not installed, so there is nothing to compare with.")
        return []
    # TRL keeps only bfloat16 weights here, which is its fastest setting.
    settings = [f"bfloat16-{rows}-generate" for rows in (16, 64)]
    theirs = min(_report(f"TRL, {setting}", _trl_steps(model, job, setting)) for setting in settings)
    print(f"For each token, lmrl is {theirs / ours:.2f} times as fast as TRL at its better setting.")
    return []


def _lmrl_steps(model: str, job: str) -> list[dict[str, float]]:
    config = lmrl_config(model, job).language_model(precision="bfloat16")
    algorithm = config.env_runners(engine="transformers", max_prompt_tokens=64).build_algo()
    rows = []
    for _ in range(_STEPS):
        started = time.perf_counter()
        rows.append(algorithm.train() | {"seconds": time.perf_counter() - started})
    algorithm.stop()
    return rows


def _trl_steps(model: str, job: str, setting: str) -> list[dict[str, float]]:
    from benchmarks import time_trl

    rows = []

    class Recorder(time_trl.Stopwatch):
        def on_step_end(self, *args: Any, **kwargs: Any) -> None:
            super().on_step_end()
            rows.append(self.row)

    free_device_memory()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        time_trl.train(model, job, [LEARNING_RATE] * _STEPS, setting, Recorder())
    return rows


def _report(trainer: str, rows: list[dict[str, float]]) -> float:
    """Prints the means of the timed steps, and returns their seconds for each token of a response."""
    keys = ("seconds", "seconds_sample", "seconds_learn", "response_tokens_mean")
    seconds, sampling, learning, length = (fmean(row[key] for row in rows[1:]) for key in keys)
    print(f"{trainer}: {seconds:.2f} s a step ({sampling:.2f} sampling, {learning:.2f} learning), {length:.0f} tokens")
    return seconds / length
