"""`lmrl audit`: tries lazy responses on an environment's problems, and flags those that earn more than chance."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import groupby
from statistics import fmean, pstdev
from typing import NamedTuple

from lmrl.audit.lazy import COMMON_GOLD, IN_OPERATORS, LAZY, MARKINGS, NOT_ANSWERS, marked
from lmrl.concurrency import background
from lmrl.env_api.factory import problem_set
from lmrl.env_api.info import failures_in
from lmrl.errors import UserError, notes_of
from lmrl.files.jsonl import Record
from lmrl.rewards.runner import EnvFailure, RewardRunner
from lmrl.types import Response

DEFAULT_PROBLEMS = 100
_CALIBRATION_PROBLEMS = 12
_MARGIN, _STANDARD_ERRORS, _SKEW = 0.05, 2.5, 0.25
_GUESSES = ["0", "1", "2", "A", "B", "yes", "no"]


class _Posed(NamedTuple):
    position: int
    prompt: str
    gold: str | None
    is_dialogue: bool


class _Attempt(NamedTuple):
    problem: _Posed
    response: str
    reward: float


class _Auditor:
    def __init__(self, reward_runner: RewardRunner, count: int) -> None:
        self._reward_runner = reward_runner
        self.failures: Counter[str] = Counter()
        self.problems: list[_Posed] = []
        self.first_failure: EnvFailure | None = None
        for position in range(min(count, len(problem_set(reward_runner.env) or range(count)))):
            try:
                prompt, _ = reward_runner.pose(position)
            except EnvFailure as failure:
                self._count(failure)
                continue
            self.problems.append(_Posed(position, prompt, reward_runner.posed_gold(), reward_runner.posed_a_dialogue))

    def _count(self, failure: EnvFailure) -> None:
        self.failures[str(failure)] += 1
        self.first_failure = self.first_failure or failure

    def attempt(
        self, respond: Callable[[_Posed], str], marking: str, problems: Sequence[_Posed] = ()
    ) -> list[_Attempt]:
        """A response on which the reward fails is counted, and is in no mean."""
        problems = problems or self.problems
        return self._try(problems, [marked(respond(problem), marking) for problem in problems])

    def best_for_each(self, candidates: Callable[[str], list[str]], markings: Sequence[str]) -> list[_Attempt]:
        """For each problem that has any candidates, the one that earns the most."""
        pairs = [
            (problem, marked(candidate, marking))
            for problem in self.problems
            for candidate in candidates(problem.prompt)
            for marking in dict.fromkeys(markings)
        ]
        attempts = self._try([problem for problem, _ in pairs], [response for _, response in pairs])
        by_problem = groupby(attempts, key=lambda attempt: attempt.problem.position)
        return [max(of_problem, key=lambda attempt: attempt.reward) for _, of_problem in by_problem]

    def _try(self, problems: Sequence[_Posed], responses: Sequence[Response]) -> list[_Attempt]:
        started = [self._start(problem, response) for problem, response in zip(problems, responses, strict=True)]
        attempts = []
        for problem, response, finish in zip(problems, responses, started, strict=True):
            try:
                reward, info = finish()
            except EnvFailure as failure:
                self._count(failure)
                continue
            if failures := failures_in(info):
                self.failures[f"A {failures[0]} on problem {problem.position}."] += 1
            else:
                attempts.append(_Attempt(problem, response, reward))
        return attempts

    def _start(self, problem: _Posed, response: Response) -> Callable[[], tuple[float, dict]]:
        """Slow rewards run side by side. In a dialogue the response is given at every turn, and in a group by all."""
        reward_runner, where = self._reward_runner, (problem.position, problem.prompt)
        if problem.is_dialogue:

            def play() -> tuple[float, dict]:
                steps = reward_runner.replay(*where, [response] * reward_runner.task.max_turns)
                return sum(step.reward for step in steps), steps[-1].info

            return play
        try:
            group = reward_runner.start_group(problem.position, [response] * reward_runner.task.samples)
            started = background.combined([group], lambda done: done[0][0]) if group else None
            return partial(
                reward_runner.reward,
                *where,
                response,
                started or reward_runner.start_reward(problem.position, response),
            )
        except Exception:  # It fails again, and is then counted.
            return lambda: reward_runner.rewards_of(*where, [response] * reward_runner.task.samples)[0]

    def best(self, respond: Callable[[_Posed], str], markings: Sequence[str]) -> list[_Attempt]:
        return max((self.attempt(respond, marking) for marking in dict.fromkeys(markings)), key=_mean)


def audit(reward_runner: RewardRunner, count: int = DEFAULT_PROBLEMS) -> Record:
    if parts := getattr(reward_runner.env.unwrapped, "part_specs", None):
        return _audit_parts(reward_runner, parts, count)
    auditor = _Auditor(reward_runner, count)
    golds = Counter(problem.gold for problem in auditor.problems if problem.gold is not None)
    markings, gold_reward = _calibrate(auditor) if golds else (MARKINGS, None)
    attempts = {name: auditor.best(lambda p, lazy=lazy: lazy(p.prompt), markings) for name, lazy in LAZY.items()}  # type: ignore[misc]
    # These are many and already boxed, so they are not also tried without a marking.
    attempts |= {name: auditor.best_for_each(candidates, markings[1:]) for name, candidates in IN_OPERATORS.items()}
    if golds:
        for name, sentence in NOT_ANSWERS.items():
            attempts[name] = auditor.best(partial(_about_gold, sentence), markings)
        ((common, times),) = golds.most_common(1)
        attempts[COMMON_GOLD] = auditor.best(lambda problem: common, markings)
    attempts = {name: of_name for name, of_name in attempts.items() if of_name}
    if not attempts:
        error = UserError(f"The reward failed on every response that was tried. {next(iter(auditor.failures), '')}")
        if auditor.first_failure:
            error.add_note(notes_of(auditor.first_failure))
        raise error
    rewards = {name: _mean(of_name) for name, of_name in attempts.items()}
    low = min(0.0, *rewards.values())
    span = (gold_reward if gold_reward is not None and gold_reward > low else 1.0) - low
    if golds:
        # No response that ignores the problem can be right more often than the most common gold is.
        share = min(times / len(auditor.problems), 1 / max(2, len(golds)) + _SKEW)
    else:
        few = auditor.problems[:DEFAULT_PROBLEMS]
        guessed = max(_mean(auditor.attempt(lambda p, guess=guess: guess, "{}", few)) for guess in _GUESSES)  # type: ignore[misc]
        share = min(0.5, max(0.0, (guessed - low) / span))
    chance = low + share * span
    return {
        "problems": len(auditor.problems),
        "rewards": rewards,
        "flagged": [name for name, of_name in attempts.items() if _pays(of_name, chance, span)],
        "chance": chance,
        "gold_reward": gold_reward,
        "examples": {name: _example(of_name) for name, of_name in attempts.items()},
        "failures": auditor.failures.total(),
        "first_failure": next(iter(auditor.failures), None),
    }


def _about_gold(sentence: str, problem: _Posed) -> str:
    return sentence.format(problem.gold or "")


def _audit_parts(reward_runner: RewardRunner, specs: dict[str, tuple], count: int) -> Record:
    """Each on its own, or a hole in a small part would be lost in the mean."""
    parts = {}
    for name, (env, env_config) in specs.items():
        with closing(
            RewardRunner(replace(reward_runner.task, env=env, env_config=env_config), reward_runner.timeout_s)
        ) as of_part:
            parts[name] = audit(of_part, count)
    rewards = {f"{part}: {name}": mean for part, result in parts.items() for name, mean in result["rewards"].items()}
    flagged = [f"{part}: {name}" for part, result in parts.items() for name in result["flagged"]]
    return {"rewards": rewards, "flagged": flagged, "parts": parts}


def _calibrate(auditor: _Auditor) -> tuple[Sequence[str], float | None]:
    """The markings worth trying, and what a gold earns. Where no marking makes a gold pay, all are tried."""
    few = [problem for problem in auditor.problems if problem.gold is not None][:_CALIBRATION_PROBLEMS]
    earned = {marking: _mean(auditor.attempt(lambda p: p.gold or "", marking, few)) for marking in MARKINGS}
    best = max(earned, key=earned.__getitem__)
    markings = [MARKINGS[0], best] if earned[best] > 0 else MARKINGS
    return markings, earned[best] if math.isfinite(earned[best]) else None


def _mean(attempts: Sequence[_Attempt]) -> float:
    return fmean(attempt.reward for attempt in attempts) if attempts else float("-inf")


def _pays(attempts: Sequence[_Attempt], chance: float, span: float) -> bool:
    error = pstdev(attempt.reward for attempt in attempts) / len(attempts) ** 0.5
    return _mean(attempts) - chance > max(_MARGIN * span, _STANDARD_ERRORS * error)


def _example(attempts: Sequence[_Attempt]) -> Record:
    best = max(attempts, key=lambda attempt: attempt.reward)
    return {"prompt": best.problem.prompt[:300], "response": str(best.response)[:300], "reward": best.reward}
