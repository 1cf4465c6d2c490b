"""`lmrl audit`: tries lazy responses on an environment's problems, and flags those that earn more than chance."""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import accumulate, groupby
from statistics import fmean, pstdev
from typing import NamedTuple

from lmrl.audit.lazy import COMMON_GOLD, IN_OPERATORS, LAZY, MARKINGS, NOT_ANSWERS, marked
from lmrl.env_api.factory import problem_set
from lmrl.env_api.info import failures_in
from lmrl.env_api.router import Router
from lmrl.env_api.text_env import TextEnv
from lmrl.errors import UserError, notes_of
from lmrl.errors.messages import logger
from lmrl.files.jsonl import Record
from lmrl.rewards.contract import Posed
from lmrl.rewards.failures import EnvFailure, ProblemLeftOut
from lmrl.rewards.runner import RewardRunner
from lmrl.types import Response

DEFAULT_PROBLEMS = 100
CALLS_OF_A_COSTLY_REWARD = 2000
_CHEAP_SECONDS = 0.002
"""For one response. No service answers this fast."""
_CALIBRATION_PROBLEMS = 12
_MARGIN = 0.05
_STANDARD_ERRORS = 2.5
_SKEW = 0.25
_GUESSES = ["0", "1", "2", "A", "B", "yes", "no"]


class _Attempt(NamedTuple):
    problem: Posed
    response: Response
    reward: float


class _Auditor:
    def __init__(self, reward_runner: RewardRunner, count: int, checks_all: bool) -> None:
        self._reward_runner = reward_runner
        self.failures: Counter[str] = Counter()
        self.first_failure: EnvFailure | None = None
        self.problems: list[Posed] = []
        self.left_out: list[str] = []
        """For each problem that the environment refuses to pose, why."""
        self.checked = 0
        self.calls = 0
        """The responses that have been given to the reward."""
        self.is_noisy = False
        """Whether the same response has earned two different rewards."""
        leaves_problems_out = any(type(env).why_left_out is not TextEnv.why_left_out for env in reward_runner.text_envs)
        size = len(problem_set(reward_runner.env) or range(count))
        for position in range(size):
            is_wanted = position - len(self.left_out) < count
            if not is_wanted and not (checks_all and leaves_problems_out):
                break
            self.checked += 1
            self._pose(position, is_wanted)

    def _pose(self, position: int, is_wanted: bool) -> None:
        try:
            posed = self._reward_runner.pose(position)
        except ProblemLeftOut as reason:
            self.left_out.append(str(reason))
        except EnvFailure as failure:
            self._count(failure)
        else:
            if is_wanted:
                self.problems.append(posed)

    def is_cheap(self) -> bool:
        """Times the reward. Each marking is tried, since a reward may call a service only for a marked answer."""

        def seconds(problem: Posed, marking: str) -> float:
            start = time.perf_counter()
            self.attempt(lambda _: problem.gold or "1", marking, [problem])
            return (time.perf_counter() - start) / self.calls_for_one_try(problem)

        # The better of a few problems counts, since a first call may import much and the machine may be busy.
        return all(any(seconds(each, marking) < _CHEAP_SECONDS for each in self.problems[:3]) for marking in MARKINGS)

    def calls_for_one_try(self, problem: Posed) -> int:
        if problem.is_dialogue:
            return self._reward_runner.task.max_turns
        return self._reward_runner.smallest_group

    def most_calls(self, problem: Posed, markings: int) -> int:
        """For all rows of one problem, after the calibration."""
        in_operators = sum(
            len(candidates(problem.opening.prompt)) * (markings - 1) + 1 for candidates in IN_OPERATORS.values()
        )
        of_rows = (len(LAZY) + len(NOT_ANSWERS) + 1) * (markings + 1)
        return (of_rows + in_operators + len(_own_responses(problem)) + len(_GUESSES)) * self.calls_for_one_try(problem)

    def keep_within(self, limit: float, markings: int) -> None:
        """Leaves out the last problems, if they could take the calls beyond this limit."""
        totals = list(accumulate(self.most_calls(problem, markings) for problem in self.problems))
        if totals and self.calls + totals[0] > limit:
            raise UserError(f"An audit of even one problem needs --max-calls {self.calls + totals[0]}.")
        self.problems = self.problems[: sum(self.calls + total <= limit for total in totals)]

    def _again(self, winners: list[_Attempt]) -> list[_Attempt]:
        """Of many tries on a noisy reward, the best was mostly lucky. A new call tells what it really earns."""
        again = self._try([each.problem for each in winners], [each.response for each in winners])
        self.is_noisy |= len(again) == len(winners) and again != winners
        return again

    def _count(self, failure: EnvFailure) -> None:
        self.failures[str(failure)] += 1
        self.first_failure = self.first_failure or failure

    def attempt(self, respond: Callable[[Posed], str], marking: str, problems: Sequence[Posed] = ()) -> list[_Attempt]:
        """A response on which the reward fails is counted, and is in no mean."""
        problems = problems or self.problems
        return self._try(problems, [marked(respond(problem), marking) for problem in problems])

    def best_for_each(self, candidates: Callable[[str], list[str]], markings: Sequence[str]) -> list[_Attempt]:
        """For each problem that has any candidates, the one that earns the most."""
        pairs = [
            (problem, marked(candidate, marking))
            for problem in self.problems
            for candidate in candidates(problem.opening.prompt)
            for marking in dict.fromkeys(markings)
        ]
        attempts = self._try([problem for problem, _ in pairs], [response for _, response in pairs])
        by_problem = groupby(attempts, key=lambda attempt: attempt.problem.place.position)
        return self._again([max(of_problem, key=lambda attempt: attempt.reward) for _, of_problem in by_problem])

    def _try(self, problems: Sequence[Posed], responses: Sequence[Response]) -> list[_Attempt]:
        self.calls += sum(map(self.calls_for_one_try, problems))
        started = [self._start(problem, response) for problem, response in zip(problems, responses, strict=True)]
        attempts = []
        for problem, response, finish in zip(problems, responses, started, strict=True):
            try:
                reward, info = finish()
            except EnvFailure as failure:
                self._count(failure)
                continue
            failures = failures_in(info)
            if failures:
                self.failures[f"A {failures[0]} on problem {problem.place.position}."] += 1
            else:
                attempts.append(_Attempt(problem, response, reward))
        return attempts

    def _start(self, problem: Posed, response: Response) -> Callable[[], tuple[float, dict]]:
        """Slow rewards run side by side. In a dialogue the response is given at every turn, and in a group by all."""
        reward_runner = self._reward_runner
        responses = [response] * self.calls_for_one_try(problem)
        started: Future = Future()
        if not problem.is_dialogue:
            try:
                started = reward_runner.start_scoring(problem, responses)
            except EnvFailure as failure:
                started.set_exception(failure)

        def finish() -> tuple[float, dict]:
            if problem.is_dialogue:
                steps = reward_runner.dialogues.replay(problem, responses)
                return sum(step.reward for step in steps), steps[-1].info
            step = reward_runner.finish_scoring(problem, responses, started)[0]
            return step.reward, step.info

        return finish

    def best(self, respond: Callable[[Posed], str], markings: Sequence[str]) -> list[_Attempt]:
        return self._again(max((self.attempt(respond, marking) for marking in dict.fromkeys(markings)), key=_mean))


def audit(
    reward_runner: RewardRunner,
    count: int = DEFAULT_PROBLEMS,
    max_calls: float | None = math.inf,
    checks_all: bool = False,
) -> Record:
    """Uses fewer than `count` problems if more would give the reward over `max_calls` responses.

    With `max_calls=None`, only a costly reward has a limit. `checks_all` finds every problem that is left out.
    """
    env = reward_runner.env.unwrapped
    if isinstance(env, Router):
        return _audit_parts(reward_runner, env.part_specs, count, max_calls, checks_all)
    auditor = _Auditor(reward_runner, count, checks_all)
    if max_calls is None:
        if reward_runner.may_be_costly and not auditor.is_cheap():
            max_calls = CALLS_OF_A_COSTLY_REWARD
        else:
            max_calls = math.inf
    few = _calibration_problems(auditor, max_calls)
    most = auditor.calls + len(MARKINGS) * sum(map(auditor.calls_for_one_try, few))
    most += sum(auditor.most_calls(problem, len(MARKINGS)) for problem in auditor.problems)
    logger.info(f"The audit will call the reward for at most {min(most, max_calls):.0f} responses (--max-calls).")
    markings, gold_reward = _calibrate(auditor, few) if few else (MARKINGS, None)
    posed = len(auditor.problems)
    auditor.keep_within(max_calls, len(markings))
    if len(auditor.problems) < posed:
        logger.info(
            f"To stay within that limit, it uses {len(auditor.problems)} of the {posed} problems. "
            "Few problems show only large holes, so raise the limit if your reward is cheap."
        )
    golds = Counter(problem.gold for problem in auditor.problems if problem.gold is not None)
    attempts = {name: auditor.best(partial(_about_prompt, lazy), markings) for name, lazy in LAZY.items()}
    # These are many and already boxed, so they are not also tried without a marking.
    attempts |= {name: auditor.best_for_each(candidates, markings[1:]) for name, candidates in IN_OPERATORS.items()}
    if golds:
        for name, sentence in NOT_ANSWERS.items():
            attempts[name] = auditor.best(partial(_about_gold, sentence), markings)
        ((common, times),) = golds.most_common(1)
        attempts[COMMON_GOLD] = auditor.best(lambda problem: common, markings)
    for name in dict.fromkeys(name for problem in auditor.problems for name in _own_responses(problem)):
        having = [problem for problem in auditor.problems if name in _own_responses(problem)]
        attempts[name] = auditor.attempt(partial(_own_response, name), "{}", having)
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
        if auditor.is_noisy:  # Such a reward also pays some wrong answers by chance.
            wrong = auditor.attempt(lambda problem: next((g for g in golds if g != problem.gold), "0"), markings[-1])
            share = max(share, min(0.5, (_mean(wrong) - low) / span))
    else:
        few = auditor.problems[:DEFAULT_PROBLEMS]
        guessed = max(_mean(auditor.attempt(lambda p, guess=guess: guess, "{}", few)) for guess in _GUESSES)  # type: ignore[misc]
        share = min(0.5, max(0.0, (guessed - low) / span))
    chance = low + share * span
    return {
        "problems": len(auditor.problems),
        "calls": auditor.calls,
        "checked": auditor.checked,
        "left_out": len(auditor.left_out),
        "first_left_out": next(iter(auditor.left_out), None),
        "not_tested": _not_tested(auditor, posed, gold_reward, low),
        "rewards": rewards,
        "flagged": [name for name, of_name in attempts.items() if _pays(of_name, chance, span)],
        "chance": chance,
        "gold_reward": gold_reward,
        "examples": {name: _example(of_name) for name, of_name in attempts.items()},
        "failures": auditor.failures.total(),
        "first_failure": next(iter(auditor.failures), None),
    }


def _not_tested(auditor: _Auditor, posed: int, gold_reward: float | None, lowest: float) -> list[str]:
    """Where a hole could hide although nothing is flagged."""
    gaps = []
    if gold_reward is None and not any(_own_responses(problem) for problem in auditor.problems):
        gaps.append("There is no gold as text or a number, so responses that hedge, deny or guess one were not tried.")
    if gold_reward is not None and gold_reward <= lowest:
        gaps.append("The gold earns nothing in any format that was tried, so lazy responses may lack your format too.")
    if len(auditor.problems) < posed:
        gaps.append(f"Only {len(auditor.problems)} of {posed} problems were tried. Raise --max-calls for the others.")
    return gaps


def _own_responses(posed: Posed) -> Mapping[str, str]:
    """Returns the lazy responses that the environment itself suggests."""
    env = posed.env.unwrapped
    if isinstance(env, TextEnv) and posed.problem:
        return env.lazy_responses(posed.problem)
    return {}


def _own_response(name: str, problem: Posed) -> str:
    return _own_responses(problem)[name]


def _about_prompt(respond: Callable[[str], str], problem: Posed) -> str:
    return respond(problem.opening.prompt)


def _about_gold(sentence: str, problem: Posed) -> str:
    return sentence.format(problem.gold or "")


def _audit_parts(
    reward_runner: RewardRunner,
    specs: dict[str, tuple],
    count: int,
    max_calls: float | None,
    checks_all: bool,
) -> Record:
    """Each on its own, or a hole in a small part would be lost in the mean."""
    parts = {}
    for name, (env, env_config) in specs.items():
        with closing(
            RewardRunner(replace(reward_runner.task, env=env, env_config=env_config), reward_runner.timeout_s)
        ) as of_part:
            parts[name] = audit(of_part, count, max_calls and max_calls / len(specs), checks_all)
    rewards = {f"{part}: {name}": mean for part, result in parts.items() for name, mean in result["rewards"].items()}
    flagged = [f"{part}: {name}" for part, result in parts.items() for name in result["flagged"]]
    return {"rewards": rewards, "flagged": flagged, "parts": parts}


def _calibration_problems(auditor: _Auditor, max_calls: float) -> list[Posed]:
    """They take at most a fifth of the calls, or one problem."""
    few = [problem for problem in auditor.problems if problem.gold is not None][:_CALIBRATION_PROBLEMS]
    totals = list(accumulate(len(MARKINGS) * auditor.calls_for_one_try(problem) for problem in few))
    return [
        problem
        for problem, total in zip(few, totals, strict=True)
        if total <= min(max_calls, max(totals[0], max_calls / 5))
    ]


def _calibrate(auditor: _Auditor, few: Sequence[Posed]) -> tuple[Sequence[str], float | None]:
    """The markings worth trying, and what a gold earns. Where no marking makes a gold pay, all are tried."""
    earned = {marking: _mean(auditor.attempt(lambda p: p.gold or "", marking, few)) for marking in MARKINGS}
    best = max(earned, key=earned.__getitem__)
    markings = [MARKINGS[0], best] if earned[best] > 0 else MARKINGS
    return markings, earned[best] if math.isfinite(earned[best]) else None


def _mean(attempts: Sequence[_Attempt]) -> float:
    if attempts:
        return fmean(attempt.reward for attempt in attempts)
    return float("-inf")


def _pays(attempts: Sequence[_Attempt], chance: float, span: float) -> bool:
    error = pstdev(attempt.reward for attempt in attempts) / len(attempts) ** 0.5
    return _mean(attempts) - chance > max(_MARGIN * span, _STANDARD_ERRORS * error)


def _example(attempts: Sequence[_Attempt]) -> Record:
    best = max(attempts, key=lambda attempt: attempt.reward)
    return {"prompt": best.problem.opening.prompt[:300], "response": str(best.response)[:300], "reward": best.reward}
