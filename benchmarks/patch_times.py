"""The time that each patch of vLLM or of the learner saves on the short job.

This machine's speed varies more from one step to the next than most patches save. So one trainer switches a patch on
and off within a step: after each decoding step, or after each group's backward pass. The work is then repeated with
the turns swapped, so that all of it is timed both ways.
"""

import argparse
import itertools
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from benchmarks.jobs import lmrl_config
from benchmarks.step_speed import spread
from lmrl.models.source import loadable
from lmrl.patches import linear_layers, onednn, rms_norm
from lmrl.training.algorithm import LMAlgorithm
from lmrl.types import Group

OF_VLLM = ["vllm_sampler", "vllm_logprobs", "vllm_rms_norm", "vllm_shared_rows"]
OF_THE_LEARNER = ["linear_layers", "rms_norm", "onednn"]
ALWAYS_ON = ["keep_freed_memory", "release_engine_memory"]


class Bench:
    """One trainer, whose patches are on only inside `patched`."""

    def __init__(self, model: str, names: list[str]) -> None:
        config = lmrl_config(model, "short").env_runners(engine="vllm").debugging(patches=ALWAYS_ON)
        self.algorithm: LMAlgorithm = config.build_algo()
        self.learner = self.algorithm.learners.call(lambda learner: learner)
        self.engine = self.algorithm.env_runner.sampler.engine
        self.names = names

    @contextmanager
    def patched(self, without: str | None = None) -> Iterator[None]:
        """All patches are on in this block, except for one."""
        from lmrl.patches import vllm_cpu

        names = [name for name in self.names if name != without]
        with ExitStack() as undo:
            self.engine._llm.collective_rpc(lambda worker: vllm_cpu.speed_up(worker.model_runner, names, undo))
            onednn.set_enabled("onednn" in names)
            if "rms_norm" in names:
                rms_norm.apply(self.learner.policy.scorer.model, undo)
            if "linear_layers" in names:
                linear_layers.apply(self.learner.policy.scorer.model, undo)
            yield

    def saved_in_sampling(self, name: str) -> float:
        """The seconds that the patch saves in sampling one batch."""
        saved, position, step = 0.0, self.algorithm.position, self.engine.step
        turns: Iterator[bool]

        def timed_step() -> list:
            nonlocal saved
            is_on = next(turns)
            with self.patched(without=None if is_on else name):
                started = time.perf_counter()
                completions = step()
                saved += (time.perf_counter() - started) * (-1 if is_on else 1)
            return completions

        self.engine.step = timed_step
        for first in (True, False):
            turns = itertools.cycle([first, not first, not first, first])
            self.algorithm.position = position
            self.algorithm.sample_batch()
        del self.engine.step
        return saved

    def saved_in_learning(self, name: str, groups: list[Group]) -> float:
        """The seconds that the patch saves in computing one batch's gradient."""
        saved = 0.0
        for number, group in enumerate(groups):
            for is_on in (number % 2 == 0, number % 2 == 1):
                with self.patched(without=None if is_on else name):
                    saved += seconds_of(self.learner.accumulate, [group], False) * (-1 if is_on else 1)
        self.learner.accumulate(groups[:1], True)  # This forgets the gradients above.
        return saved


def seconds_of(function: Callable, *arguments: object) -> float:
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--patches", nargs="+", default=OF_VLLM + OF_THE_LEARNER, help="all others stay off")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    bench = Bench(loadable(arguments.model), arguments.patches)
    with bench.patched():
        bench.algorithm.train()
    shares: dict[str, list[float]] = {name: [] for name in arguments.patches}
    for _ in range(arguments.rounds):
        with bench.patched():
            step_seconds = seconds_of(bench.algorithm.train)
            groups = bench.algorithm.sample_batch()
        for name in arguments.patches:
            saved = bench.saved_in_sampling(name) if name in OF_VLLM else bench.saved_in_learning(name, groups)
            shares[name].append(100 * saved / (step_seconds + saved))
            print(f"{name}: {saved:.2f} s saved on a step of {step_seconds:.1f} s", flush=True)
    bench.algorithm.stop()
    print("| Patch | % of a step saved (range) |\n|---|---|")
    for name, values in shares.items():
        print(f"| `{name}` | {spread(values, 1)} |")


if __name__ == "__main__":
    main()
