"""Calls a reward function in the form that it was written in: TRL's, verl's, or lmrl's."""

import inspect
import math
from collections.abc import Mapping
from concurrent.futures import Future
from types import SimpleNamespace
from typing import Any

from lmrl import Problem, Response, UserError, plugins
from lmrl.concurrency import background
from lmrl.concurrency.calls import RewardCaller
from lmrl.env_api.reward_values import one_for_each
from lmrl.errors import excerpt

from ..data.chat import as_messages
from ..data.layouts import field

_FORMS = """
  (problem, response)                                    lmrl's: returns a number
  (prompts, completions, completion_ids, **columns)      TRL's: takes lists, and returns a list
  (data_source, solution_str, ground_truth, extra_info)  verl's: returns a number, or a dict with `score`"""
_VERL = ("data_source", "solution_str", "ground_truth", "extra_info")
_CHARACTERS_A_TOKEN = 4


class RewardFunction:
    """One of the user's reward functions, called in the form that its arguments show: lmrl's, TRL's or verl's."""

    def __init__(self, given: object) -> None:
        self.function: Any = plugins.import_object(given) if isinstance(given, str) and ":" in given else given
        if not callable(self.function):
            raise UserError(
                f"env_config.reward must be a function, `module:function` or a list of them: {excerpt(given)}."
            )
        inner = getattr(self.function, "func", self.function)
        self.name: str = getattr(inner, "__name__", type(inner).__name__).strip("<>")
        self._signature = inspect.signature(self.function)
        parameters = self._signature.parameters
        self._takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        self._required = [
            name
            for name, parameter in parameters.items()
            if parameter.default is parameter.empty
            and parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        ]
        if (
            "completions" in parameters
            or "completion_ids" in parameters
            or (self._takes_any and set(self._required) <= {"prompts"})
        ):
            self._start = self._start_trl
        elif "solution_str" in parameters and set(self._required) <= set(_VERL):
            self._start = self._start_verl
        elif self._binds_two() and not set(self._required) & {*_VERL, "prompts"}:
            self._start = self._start_own
        else:
            raise UserError(f"The reward {self.name}{self._signature} fits none of these forms:{_FORMS}")

    def _binds_two(self) -> bool:
        try:
            self._signature.bind(None, None)
        except TypeError:
            return False
        return True

    def start(
        self, caller: RewardCaller, problem: Problem, responses: list[Response], columns: list[str]
    ) -> Future[list[Any]]:
        """What the function returns for each response."""
        return self._start(caller, problem, responses, columns)

    def _start_own(
        self, caller: RewardCaller, problem: Problem, responses: list[Response], columns: list[str]
    ) -> Future:
        return background.combined([caller.start(problem, response) for response in responses], list)

    def _start_verl(
        self, caller: RewardCaller, problem: Problem, responses: list[Response], columns: list[str]
    ) -> Future:
        row = problem.data
        truths = (field(row, name) for name in ("reward_model.ground_truth", "ground_truth", "answer", "solution"))
        truth = next((truth for truth in truths if truth is not None), problem.answer and problem.answer[0])
        values = {
            "data_source": row.get("data_source"),
            "ground_truth": truth,
            "extra_info": row.get("extra_info") or {},
        }
        started = [caller.start(**self._accepted(values | {"solution_str": str(text)})) for text in responses]
        return background.combined(started, list)

    def _start_trl(
        self, caller: RewardCaller, problem: Problem, responses: list[Response], columns: list[str]
    ) -> Future:
        row, texts = problem.data, [str(response) for response in responses]
        # Only a `prompt` column of plain text is TRL's standard format; every other prompt was posed as a chat.
        own = row.get("prompt")
        is_text = isinstance(own, str) and as_messages(own, "") is None
        chat = [{"role": "user", "content": problem.prompt}] if isinstance(problem.prompt, str) else problem.prompt
        values: dict[str, Any] = {
            name: [row.get(name)] * len(texts) for name in columns if name not in ("prompt", "completion")
        }
        values |= {
            "prompts": [problem.text if is_text else chat] * len(texts),
            "completions": texts if is_text else [[{"role": "assistant", "content": text}] for text in texts],
            "completion_ids": [list(r.token_ids) or [0] * math.ceil(len(r) / _CHARACTERS_A_TOKEN) for r in responses],
        }
        logged = _Logged()
        values |= {"log_metric": logged.metric, "log_extra": logged.extra, "trainer_state": _TrainerState()}
        if missing := [name for name in self._required if name not in values]:
            raise UserError(
                f"The reward {self.name} needs the column {missing[0]!r}. The data has {excerpt(columns, 300)}."
            )

        def with_logged(done: list[Any]) -> list[Any]:
            results = one_for_each(done[0], len(texts), f"The reward {self.name}")
            return [
                (result, logged.of(n)) if logged.of(n) and not isinstance(result, dict) else result
                for n, result in enumerate(results)
            ]

        return background.combined([caller.start(**self._accepted(values))], with_logged)

    def _accepted(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in values.items() if self._takes_any or name in self._signature.parameters}


class _Logged:
    """What a TRL function reports beside its rewards."""

    def __init__(self) -> None:
        self._metrics: dict[str, Any] = {}
        self._columns: dict[str, list] = {}

    def metric(self, name: str, value: object) -> None:
        self._metrics[name] = value

    def extra(self, name: str, values: list) -> None:
        self._columns[name] = values

    def of(self, number: int) -> dict[str, Any]:
        return self._metrics | {name: values[number] for name, values in self._columns.items() if number < len(values)}


class _TrainerState(SimpleNamespace):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise UserError(
            f"A reward reads trainer_state.{name}. In lmrl a reward depends on the problem and responses alone."
        )


def reward_functions(given: object) -> dict[str, RewardFunction]:
    """By names that differ."""
    functions = [RewardFunction(each) for each in (given if isinstance(given, list | tuple) else [given])]
    names = [function.name for function in functions]
    return {
        name if names.count(name) == 1 else f"{name}_{n + 1}": f
        for n, (name, f) in enumerate(zip(names, functions, strict=True))
    }
