"""Calls a reward function in the form that it was written in: lmrl's, TRL's, verl's or that of verifiers.

The names of its arguments say which form that is. `reward_arguments.py` has what each name stands for.
"""

import dataclasses
import inspect
import os
import re
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import partial
from typing import TYPE_CHECKING, Any

from lmrl import Problem, Response, UserError, plugins
from lmrl.concurrency import background
from lmrl.concurrency.calls import RewardCaller
from lmrl.env_api.reward_values import is_missing, one_for_each
from lmrl.errors import excerpt
from lmrl.errors.user_frames import start_for
from lmrl.types.thinking import with_opening_tag

from . import reward_arguments as arguments

if TYPE_CHECKING:
    from .reward_model import RewardModel

_FORMS = """
  (problem, response)                                         lmrl's: returns a number
  (prompts, completions, completion_ids, **columns)           TRL's: takes lists, and returns a list
  (data_source, solution_str, ground_truth, extra_info)       verl's: returns a number, or a dict with `score`
  (data_sources, solution_strs, ground_truths, extra_infos)   verl's batched form: returns a list of those
  (completion, answer, prompt, info, **kwargs)                that of verifiers: returns a number"""
_LIST_OF_TEXTS = re.compile(r"[\w.]+\[str\]")
_VERL = {"data_source", "solution_str", "ground_truth", "extra_info"}
_VERL_BATCHED = {f"{name}s" for name in _VERL}
_NOT_A_PROBLEM = {*arguments.RESPONSE_NAMES, *arguments.GOLD_NAMES, *arguments.PROMPT_NAMES, *arguments.VERIFIERS_NAMES}
_NOT_A_RESPONSE = {*arguments.GOLD_NAMES, *arguments.PROMPT_NAMES, *arguments.VERIFIERS_NAMES, "problem"}
_NOT_LMRLS = {*_VERL, *_VERL_BATCHED, "prompts", "responses"}


class RewardFunction:
    """One of the user's reward functions, called in the form that the names of its arguments show."""

    def __init__(self, given: object) -> None:
        self.function: Any = plugins.import_object(given) if isinstance(given, str) and ":" in given else given
        if not callable(self.function):
            raise UserError(
                "env_config.reward must be a function, `module:function`, `file.py:function`, a reward model's hub id "
                f"or folder, or a list of them. Got {excerpt(given)}."
            )
        inner = getattr(self.function, "func", self.function)
        self.name: str = getattr(inner, "__name__", type(inner).__name__).strip("<>")
        self._signature = inspect.signature(self.function)
        parameters = self._signature.parameters.values()
        self._takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
        self._named = [each for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
        self._required = [parameter.name for parameter in self._named if parameter.default is parameter.empty]
        self._start = self._form()
        self.may_abstain = self._start == self._start_trl
        self.is_verls = self._start in (self._start_verl, self._start_verl_batched)
        self.takes_lists = self._start in (self._start_trl, self._start_verl_batched)

    def _form(self) -> Callable[..., Future]:
        names = {parameter.name for parameter in self._named}
        required = set(self._required)
        names_a_response = bool(names & arguments.RESPONSE_NAMES)
        if names & {"completions", "completion_ids"}:
            return self._start_trl
        if "solution_strs" in names and required <= _VERL_BATCHED:
            return self._start_verl_batched
        if "solution_str" in names and required <= _VERL:
            return self._start_verl
        if self._takes_any and required <= {"prompts"} and not names_a_response:
            return self._start_trl
        if self._takes_problem_and_response() and not required & _NOT_LMRLS:
            return self._start_own
        takes_lists = bool(required & {*_VERL_BATCHED, "prompts", "responses"})
        if (names_a_response or (self._takes_any and required <= _NOT_A_RESPONSE)) and not takes_lists:
            return self._start_by_name
        raise UserError(f"The reward {self.name}{self._signature} fits none of these forms:{_FORMS}")

    def _takes_problem_and_response(self) -> bool:
        """Whether it takes two arguments by position, and their names say nothing else."""
        try:
            self._signature.bind(None, None)
        except TypeError:
            return False
        if len(self._named) < 2:
            return not self._named or self._named[0].name not in _NOT_A_PROBLEM
        first, second = self._named[:2]
        if first.name == "problem" or first.annotation in (Problem, "Problem", "lmrl.Problem"):
            return second.name == "answer" or second.name not in _NOT_A_RESPONSE
        return first.name not in _NOT_A_PROBLEM and second.name not in _NOT_A_RESPONSE

    def applies(self, reward: object) -> bool:
        """In TRL's form, None and NaN say that the function does not apply to a response."""
        return not (self.may_abstain and is_missing(reward))

    def start(
        self, caller: RewardCaller, problem: Problem, responses: list[Response], columns: list[str]
    ) -> Future[list[Any]]:
        """A future of what the function returns for each response. It is given copies, which it may change."""
        if self._start != self._start_own:  # The other forms cannot ask whether a response `starts_in_thinking`.
            responses = [with_opening_tag(response) for response in responses]
        return self._start(caller, problem, responses, columns)

    def _start_own(
        self, caller: RewardCaller, problem: Problem, responses: list[Response], columns: list[str]
    ) -> Future:
        started = []
        for response in responses:
            copies = {
                name: arguments.copied(getattr(problem, name)) for name in ("prompt", "answer", "original", "data")
            }
            started.append(start_for(response, partial(caller.start, dataclasses.replace(problem, **copies), response)))
        return background.combined(started, list)

    def _start_by_name(
        self, caller: RewardCaller, problem: Problem, responses: list[Response], columns: list[str]
    ) -> Future:
        as_text = {parameter.name for parameter in self._named if parameter.annotation in (str, "str")}
        if "completion" not in self._signature.parameters and set(self._required) & arguments.RESPONSE_NAMES:
            as_text.add("prompt")  # The response is text, so the prompt is too.
        started = []
        for response in responses:
            values = arguments.by_name(problem, response, columns, list(self._signature.parameters), as_text)
            started.append(start_for(response, partial(caller.start, **self._accepted(values, columns))))
        return background.combined(started, list)

    def _start_verl(
        self, caller: RewardCaller, problem: Problem, responses: list[Response], columns: list[str]
    ) -> Future:
        started = []
        for response in responses:
            values = self._accepted(arguments.for_verl(problem, response), columns)
            started.append(start_for(response, partial(caller.start, **values)))
        return background.combined(started, list)

    def _start_verl_batched(
        self, caller: RewardCaller, problem: Problem, responses: list[Response], columns: list[str]
    ) -> Future:
        each = [arguments.for_verl(problem, response) for response in responses]
        started = caller.start(**self._accepted({f"{name}s": [one[name] for one in each] for name in _VERL}, columns))
        return background.combined([started], lambda done: one_for_each(done[0], len(each), f"The reward {self.name}"))

    def _start_trl(
        self, caller: RewardCaller, problem: Problem, responses: list[Response], columns: list[str]
    ) -> Future:
        logged = _Logged()
        as_text = {parameter.name for parameter in self._named if _LIST_OF_TEXTS.fullmatch(str(parameter.annotation))}
        values = arguments.for_trl(problem, responses, columns, list(self._signature.parameters), as_text)
        values.update(log_metric=logged.metric, log_extra=logged.extra)

        def with_logged(done: list[Any]) -> list[Any]:
            results = one_for_each(done[0], len(responses), f"The reward {self.name}")
            return [
                (result, logged.of(n)) if logged.of(n) and not isinstance(result, dict) else result
                for n, result in enumerate(results)
            ]

        return background.combined([caller.start(**self._accepted(values, columns))], with_logged)

    def _accepted(self, values: Mapping[str, Any], columns: list[str]) -> dict[str, Any]:
        missing = [name for name in self._required if name not in values]
        if missing:
            raise UserError(
                f"The reward {self.name} needs the column {missing[0]!r}. The data has {excerpt(columns, 300)}."
            )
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


def _reward_of(given: Any) -> "RewardFunction | RewardModel":
    names_a_model = isinstance(given, Mapping | os.PathLike)
    if isinstance(given, str):  # A dotted name or a Python file is more likely a function that lacks its colon.
        names_a_model = os.path.isdir(given) or not re.fullmatch(r".*:.*|[\w.]*|.*\.py", given)
    if not names_a_model:
        return RewardFunction(given)
    from .reward_model import RewardModel  # It imports torch.

    return RewardModel(given)


def reward_functions(given: object) -> dict[str, "RewardFunction | RewardModel"]:
    """By names that differ."""
    functions = [_reward_of(each) for each in (given if isinstance(given, list | tuple) else [given])]
    names = [function.name for function in functions]
    return {
        name if names.count(name) == 1 else f"{name}_{n + 1}": f
        for n, (name, f) in enumerate(zip(names, functions, strict=True))
    }
