"""`lmrl audit`: tries lazy responses on an environment's problems, and flags those that earn more than chance."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import groupby
from statistics import fmean, pstdev
from typing import NamedTuple

from lmrl.audit.lazy import COMMON_GOLD, IN_OPERATORS, LAZY, MARKINGS, NOT_ANSWERS, marked
from lmrl.errors import UserError
from lmrl.jsonl import Record
from lmrl.problems import background
from lmrl.problems.factory import problem_set
from lmrl.sampling.referee import EnvFailure, Referee
from lmrl.vocabulary import Response

DEFAULT_PROBLEMS = 100
_CALIBRATION_PROBLEMS = 12
_MARGIN, _STANDARD_ERRORS, _SKEW = 0.05, 2.5, 0.25
_GUESSES = ["0", "1", "2", "A", "B", "yes", "no"]


class _Posed(NamedTuple):
    position: int
    prompt: str
    gold: str | None
    is_dialogue: bool


class _Trial(NamedTuple):
    problem: _Posed
    response: str
    reward: float


class _Auditor:
    def __init__(self, referee: Referee, count: int) -> None:
        self._referee = referee
        self.failures: Counter[str] = Counter()
        self.problems: list[_Posed] = []
        for position in range(min(count, len(problem_set(referee.env) or range(count)))):
            try:
                prompt, _ = referee.pose(position)
            except EnvFailure as failure:
                self.failures[str(failure)] += 1
                continue
            self.problems.append(_Posed(position, prompt, referee.posed_gold(), referee.posed_a_dialogue))

    def attempt(self, respond: Callable[[_Posed], str], marking: str, problems: Sequence[_Posed] = ()) -> list[_Trial]:
        """A response on which the reward fails is counted, and is in no mean."""
        problems = problems or self.problems
        return self._try(problems, [marked(respond(problem), marking) for problem in problems])

    def best_for_each(self, candidates: Callable[[str], list[str]], markings: Sequence[str]) -> list[_Trial]:
        """For each problem that has any candidates, the one that earns the most."""
        pairs = [
            (problem, marked(candidate, marking))
            for problem in self.problems
            for candidate in candidates(problem.prompt)
            for marking in dict.fromkeys(markings)
        ]
        trials = self._try([problem for problem, _ in pairs], [response for _, response in pairs])
        by_problem = groupby(trials, key=lambda trial: trial.problem.position)
        return [max(of_problem, key=lambda trial: trial.reward) for _, of_problem in by_problem]

    def _try(self, problems: Sequence[_Posed], responses: Sequence[Response]) -> list[_Trial]:
        started = [self._start(problem, response) for problem, response in zip(problems, responses, strict=True)]
        trials = []
        for problem, response, finish in zip(problems, responses, started, strict=True):
            try:
                reward, info = finish()
            except EnvFailure as failure:
                self.failures[str(failure)] += 1
                continue
            if trouble := [name for name in ("grader_timeout", "grader_error") if info.get(name)]:
                self.failures[f"A {trouble[0].replace('_', ' ')} on problem {problem.position}."] += 1
            else:
                trials.append(_Trial(problem, response, reward))
        return trials

    def _start(self, problem: _Posed, response: Response) -> Callable[[], tuple[float, dict]]:
        """Slow rewards run side by side. In a dialogue the response is given at every turn, and in a group by all."""
        referee, where = self._referee, (problem.position, problem.prompt)
        if problem.is_dialogue:

            def play() -> tuple[float, dict]:
                steps = referee.replay(*where, [response] * referee.task.max_turns)
                return sum(step.reward for step in steps), steps[-1].info

            return play
        try:
            group = referee.start_group(problem.position, [response] * referee.task.samples)
            started = background.combined([group], lambda done: done[0][0]) if group else None
            return partial(
                referee.reward, *where, response, started or referee.start_reward(problem.position, response)
            )
        except Exception:  # It fails again, and is then counted.
            return lambda: referee.rewards_of(*where, [response] * referee.task.samples)[0]

    def best(self, respond: Callable[[_Posed], str], markings: Sequence[str]) -> list[_Trial]:
        return max((self.attempt(respond, marking) for marking in dict.fromkeys(markings)), key=_mean)


def audit(referee: Referee, count: int = DEFAULT_PROBLEMS) -> Record:
    if parts := getattr(referee.env.unwrapped, "part_specs", None):
        return _audit_parts(referee, parts, count)
    auditor = _Auditor(referee, count)
    golds = Counter(problem.gold for problem in auditor.problems if problem.gold is not None)
    markings, gold_reward = _calibrate(auditor) if golds else (MARKINGS, None)
    trials = {name: auditor.best(lambda p, lazy=lazy: lazy(p.prompt), markings) for name, lazy in LAZY.items()}  # type: ignore[misc]
    # These are many and already boxed, so they are not also tried without a marking.
    trials |= {name: auditor.best_for_each(candidates, markings[1:]) for name, candidates in IN_OPERATORS.items()}
    if golds:
        for name, sentence in NOT_ANSWERS.items():
            trials[name] = auditor.best(partial(_about_gold, sentence), markings)
        ((common, times),) = golds.most_common(1)
        trials[COMMON_GOLD] = auditor.best(lambda problem: common, markings)
    trials = {name: of_name for name, of_name in trials.items() if of_name}
    if not trials:
        raise UserError(f"The environment rewarded no response. {next(iter(auditor.failures), '')}")
    rewards = {name: _mean(of_name) for name, of_name in trials.items()}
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
        "flagged": [name for name, of_name in trials.items() if _pays(of_name, chance, span)],
        "chance": chance,
        "gold_reward": gold_reward,
        "examples": {name: _example(of_name) for name, of_name in trials.items()},
        "failures": auditor.failures.total(),
        "first_failure": next(iter(auditor.failures), None),
    }


def _about_gold(sentence: str, problem: _Posed) -> str:
    return sentence.format(problem.gold or "")


def _audit_parts(referee: Referee, specs: dict[str, tuple], count: int) -> Record:
    """Each on its own, or a hole in a small part would be lost in the mean."""
    parts = {}
    for name, (env, env_config) in specs.items():
        with closing(Referee(replace(referee.task, env=env, env_config=env_config), referee.timeout_s)) as of_part:
            parts[name] = audit(of_part, count)
    rewards = {f"{part}: {name}": mean for part, result in parts.items() for name, mean in result["rewards"].items()}
    flagged = [f"{part}: {name}" for part, result in parts.items() for name in result["flagged"]]
    return {"rewards": rewards, "flagged": flagged, "parts": parts}


def _calibrate(auditor: _Auditor) -> tuple[Sequence[str], float | None]:
    """The markings worth trying, and what a gold earns. Where no marking makes a gold pay, all are tried."""
    few = [problem for problem in auditor.problems if problem.gold is not None][:_CALIBRATION_PROBLEMS]
    earned = {marking: _mean(auditor.attempt(lambda p: p.gold or "", marking, few)) for marking in MARKINGS}
    best = max(earned, key=earned.__getitem__)
    return ([MARKINGS[0], best] if earned[best] > 0 else MARKINGS), earned[best] if earned[best] > -1e300 else None


def _mean(trials: Sequence[_Trial]) -> float:
    return fmean(trial.reward for trial in trials) if trials else float("-inf")


def _pays(trials: Sequence[_Trial], chance: float, span: float) -> bool:
    error = pstdev(trial.reward for trial in trials) / len(trials) ** 0.5
    return _mean(trials) - chance > max(_MARGIN * span, _STANDARD_ERRORS * error)


def _example(trials: Sequence[_Trial]) -> Record:
    best = max(trials, key=lambda trial: trial.reward)
    return {"prompt": best.problem.prompt[:300], "response": str(best.response)[:300], "reward": best.reward}
