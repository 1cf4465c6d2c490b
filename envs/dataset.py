"""`lmrl/Dataset-v0`: any data file, with the user's own reward functions."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from functools import cached_property
from typing import Any

from lmrl import Problem, Response, TextEnv, UserError
from lmrl.concurrency import background
from lmrl.env_api.held_models import HeldModel
from lmrl.env_api.info import ANSWER, ANSWER_KEY, RIGHT
from lmrl.env_api.reward_values import finite_reward, reward_and_info
from lmrl.errors import excerpt, suggest
from lmrl.types import Reward

from .common.judge import Judge
from .common.prompts import identifying_text, problem_for
from .common.reward_forms import RewardFunction, reward_functions
from .data import ReadOptions, read_rows

_CUT_OFF = "reward_model_cut_off"
_NEEDS = "lmrl/Dataset-v0 needs env_config.data, and a `judge` or a `reward`: a function, a reward model, or several."


class _Settings(ReadOptions):
    data: Any = None
    reward: Any = None
    judge: Any = None
    reward_weights: Any = None
    correct_by: Any = None
    reward_runs_in: str | None = None
    reward_concurrency: int | None = None
    reward_retries: int = TextEnv.reward_retries
    instruction: str | None = ""
    system_prompt: str | None = ""


class DatasetEnv(TextEnv):
    """Poses the rows of `data`, and rewards a response with the weighted sum of `reward`: functions and models.

    `judge` adds a language model's verdict, `reward_weights` has a weight for each reward, and `correct_by` names the
    one that says whether a response is right. `instruction` follows each problem, and `system_prompt` precedes it.
    `reward_runs_in`, `reward_concurrency` and `reward_retries` are those of `TextEnv`. The settings for reading `data`,
    such as `problem_column`, are on the manual's page "Data and grading".

    Example:
        config.environment("lmrl/Dataset-v0", env_config={"data": "train.jsonl", "reward": "my_reward.py:exact"})
    """

    def __init__(self, config: Mapping[str, Any] | None = None, **settings: object) -> None:
        super().__init__(config, **settings)
        self.settings = _Settings.read(self.config)
        self.config = dict(self.settings)
        if self.config["data"] is None:
            raise UserError(_NEEDS)
        given = self.config["reward"] or []
        self._given = list(given) if isinstance(given, list | tuple) else [given]
        if self.config["judge"] is not None:
            self._given.append(Judge(self.config["judge"]))
        self._functions = reward_functions(self._given)
        weights = self.config["reward_weights"]
        self._weights = [1.0] * len(self._functions) if weights is None else weights
        is_list = isinstance(self._weights, list | tuple) and len(self._weights) == len(self._functions)
        if not is_list or not all(isinstance(w, numbers.Real) and math.isfinite(w) for w in self._weights):
            raise UserError(
                f"env_config.reward_weights must be {len(self._functions)} numbers in a list, one for each reward, not "
                f"{excerpt(weights)}."
            )
        self._correct_by = self._name_of(self.config["correct_by"])

    def _name_of(self, wanted: object) -> str | None:
        """The function that `correct_by` means: by its name in the metrics, or as it stands in `reward`."""
        if wanted is None:
            return None
        for name, as_given in zip(self._functions, self._given, strict=True):
            if wanted in (name, as_given):
                return name
        raise UserError(
            f"env_config.correct_by must name one of the reward functions, not {excerpt(wanted)}. "
            f"{suggest(wanted, self._functions)}"
        )

    def problems(self) -> list[Problem]:
        if not self._functions and not self.reward_is_optional:
            raise UserError(_NEEDS)
        entries = read_rows(self.settings.data, self.settings)
        for entry in entries:
            if not entry.answers and entry.structured_gold:
                entry.answers = [entry.structured_gold]
        return [problem_for(entry, self.config["instruction"], self.config["system_prompt"]) for entry in entries]

    def reward(self, problem: Problem, response: Response) -> Reward:
        return self.reward_group(problem, [response if isinstance(response, Response) else Response(response)])[0]

    def reward_group(self, problem: Problem, responses: list[Response]) -> list[Reward]:
        return self.start_group(problem, responses).result()

    def start_group(self, problem: Problem, responses: list[Response]) -> Future[list[Reward]]:
        if not self._functions:
            return background.finished([(0.0, {"correct": None}) for _ in responses])
        return self._summed([self._start(name, problem, responses) for name in self._functions])

    def _start(self, name: str, problem: Problem, responses: list[Response]) -> Future[list[Any]]:
        function = self._functions[name]
        if isinstance(function, RewardFunction):
            caller = self.caller_of(function.function, name, function.may_abstain)
            return function.start(caller, problem, responses, self._columns)
        return function.start(problem, responses)

    def check_without_models(self, problem: Problem, responses: list[Response]) -> None:
        """Calls the reward functions. A reward model only reads the responses, and gives each a 0."""
        started = []
        for name, function in self._functions.items():
            if isinstance(function, RewardFunction):
                started.append(self._start(name, problem, responses))
            else:
                function.check(problem, responses[0])
                started.append(background.finished([0.0] * len(responses)))
        self._summed(started).result()

    def _summed(self, started: list[Future[list[Any]]]) -> Future[list[Reward]]:
        return background.combined(started, lambda done: [self._total(results) for results in zip(*done, strict=True)])

    def _total(self, results: tuple[Any, ...]) -> Reward:
        """The weighted sum of one response's rewards, from the functions that apply to it."""
        terms: list[float] = []
        info: dict[str, Any] = {}
        for (name, function), weight, result in zip(self._functions.items(), self._weights, results, strict=True):
            value, further = reward_and_info(result, f"The reward {name}")
            if isinstance(function, RewardFunction) and function.is_verls and "acc" in further:
                further.setdefault("correct", finite_reward(further["acc"], f"The `acc` of {name}") >= RIGHT)
            info.update({f"{name}/{key}": item for key, item in further.items()})
            info.update({key: further[key] for key in (ANSWER, ANSWER_KEY) if key in further})
            if _CUT_OFF in further:
                info[_CUT_OFF] = max(further[_CUT_OFF], info.get(_CUT_OFF, 0))
            if function.applies(value):
                info[f"reward/{name}"] = finite_reward(value, f"The reward {name}")
                terms.append(weight * info[f"reward/{name}"])
                if weight != 1:
                    info[f"weight/{name}"] = weight
        return sum(terms), info | {"unscored": int(not terms)} | self._verdict(info)

    def _verdict(self, info: dict[str, Any]) -> dict[str, Any]:
        """`correct` for one response. It is None where no function decides: a sum or a model's score cannot."""
        name = self._correct_by
        if name:
            if f"{name}/correct" in info:
                return {"correct": info[f"{name}/correct"]}
            value = info.get(f"reward/{name}")
            return {"correct": value is not None and value >= RIGHT, "unjudged": int(value is None)}
        stated = [info[f"{name}/correct"] for name in self._functions if f"{name}/correct" in info]
        if stated:
            return {"correct": None if None in stated else min(stated)}
        if len(self._functions) > 1 or self.held_models():
            return {"correct": None}
        return {}

    def held_models(self) -> list[HeldModel]:
        return [each for each in self._functions.values() if not isinstance(each, RewardFunction)]

    def reward_functions(self) -> list[Callable[..., Any]]:
        return [each.function for each in self._functions.values() if isinstance(each, RewardFunction)]

    def may_be_costly(self) -> bool:
        return True

    def needs_whole_groups(self) -> bool:
        return any(isinstance(each, RewardFunction) and each.takes_lists for each in self._functions.values())

    @cached_property
    def _columns(self) -> list[str]:
        return list(
            {name: None for problem in self.problem_set or () for name in problem.data if isinstance(name, str)}
        )

    def identity(self) -> Iterator[Any]:
        return ((identifying_text(problem.prompt), problem.data) for problem in self.problem_set or ())

    def row_of(self, problem: Problem) -> dict[str, Any]:
        """What `lmrl data filter` writes."""
        return dict(problem.data)
