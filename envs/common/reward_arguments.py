"""The values that TRL, verl and verifiers pass to a reward function, made from a problem and its responses."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from lmrl import Problem, Response, UserError
from lmrl.types import Messages

from ..data.chat import as_messages
from ..data.layouts import field

RESPONSE_NAMES = {
    "completion",
    "response",
    "output",
    "generation",
    "prediction",
    "pred",
    "reply",
    "model_output",
    "text",
}
GOLD_NAMES = {"answer", "gold", "ground_truth", "gt", "truth", "target", "reference", "label", "expected", "solution"}
PROMPT_NAMES = {"prompt", "question", "query"}
VERIFIERS_NAMES = {"info", "state", "task", "parser"}
_CHARACTERS_A_TOKEN = 4
_VERL_SINGLE_TURN = 2
"""verl counts the prompt and the response as a turn each."""


def copied(value: object) -> Any:
    """A copy of the lists, dicts, sets and arrays in a value, so that a reward cannot change the data set."""
    if isinstance(value, dict):
        return {key: copied(item) for key, item in value.items()}
    if type(value) in (list, tuple) and isinstance(value, list | tuple):
        return type(value)(copied(item) for item in value)
    if isinstance(value, set | np.ndarray):
        return value.copy()
    return value


def for_verl(problem: Problem, response: Response) -> dict[str, Any]:
    extra_info = copied(problem.data.get("extra_info") or {})
    if isinstance(extra_info, dict):
        extra_info.setdefault("num_turns", _VERL_SINGLE_TURN)
    return {
        "data_source": problem.data.get("data_source"),
        "solution_str": str(response),
        "ground_truth": _gold(problem),
        "extra_info": extra_info,
    }


def for_trl(
    problem: Problem, responses: list[Response], columns: list[str], wanted: Collection[str], as_text: Collection[str]
) -> dict[str, Any]:
    """A list for each name, with an entry for each response. The group rewards of verifiers take lists too."""
    is_text = _has_text_prompt(problem)
    values: dict[str, Any] = {}
    for name, single in (("answers", "answer"), ("infos", "info"), ("states", "state"), ("tasks", "task")):
        if name in wanted:
            values[name] = [by_name(problem, response, [], [], ())[single] for response in responses]
    for name in columns:
        if name not in ("prompt", "completion"):
            values[name] = [copied(problem.data.get(name)) for _ in responses]
    values["prompts"] = [problem.text if is_text or "prompts" in as_text else _chat(problem) for _ in responses]
    values["completions"] = [
        str(each) if is_text or "completions" in as_text else _as_reply(each) for each in responses
    ]
    values["completion_ids"] = [list(each.token_ids) or _stand_in_ids(each) for each in responses]
    values["trainer_state"] = _TrainerState(responses[0])
    return values


def by_name(
    problem: Problem, response: Response, columns: list[str], wanted: Sequence[str], as_text: Collection[str]
) -> dict[str, Any]:
    """What verifiers passes, the row's columns, and each `wanted` name of a response, a prompt or a gold."""
    row = copied(dict(problem.data))
    is_text = _has_text_prompt(problem)
    values = {name: row.get(name) for name in columns}
    values.setdefault("answer", _gold(problem))
    values["info"] = row.get("info") or {}
    values.setdefault("task", "default")
    values["prompt"] = _PromptText.of(problem) if is_text or "prompt" in as_text else _chat(problem)
    values["completion"] = response if is_text or "completion" in as_text else _Completion(_as_reply(response))
    values["state"] = {name: values[name] for name in ("prompt", "completion", "answer", "info", "task")}
    # `text` and `output` are also common columns, so only the first such name is the response.
    names_of_response = [name for name in wanted if name in RESPONSE_NAMES]
    if names_of_response and "completion" not in names_of_response:
        values[names_of_response[0]] = response
    for name in wanted:
        if name in GOLD_NAMES:
            values.setdefault(name, _gold(problem))
        elif name in PROMPT_NAMES - {"prompt"} or name == "problem":
            values[name] = _PromptText.of(problem, row.get(name))
    return values


def _gold(problem: Problem) -> Any:
    golds = (field(problem.data, name) for name in ("reward_model.ground_truth", "ground_truth", "answer", "solution"))
    return copied(next((gold for gold in golds if gold is not None), problem.answer and problem.answer[0]))


def _has_text_prompt(problem: Problem) -> bool:
    """Only a `prompt` column of plain text is TRL's standard format; every other prompt was posed as a chat."""
    prompt = problem.data.get("prompt")
    return isinstance(prompt, str) and as_messages(prompt, "") is None


def _chat(problem: Problem) -> Messages:
    if isinstance(problem.prompt, str):
        return [{"role": "user", "content": problem.prompt}]
    return copied(problem.prompt)


def _as_reply(response: Response) -> Messages:
    return [{"role": "assistant", "content": str(response)}]


def _stand_in_ids(response: Response) -> list[int]:
    """For a response that no model sampled, such as an audit's. Length rewards count them."""
    return [0] * math.ceil(len(response) / _CHARACTERS_A_TOKEN)


class _Completion(list):
    """Messages, as verifiers passes them. `answer in completion` would always be false, so text operations work too."""

    def __contains__(self, item: object) -> bool:
        if isinstance(item, str):
            return item in self[-1]["content"]
        return super().__contains__(item)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str):
            return other == self[-1]["content"]
        return super().__eq__(other)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self[-1]["content"], name)


class _PromptText(str):
    """The prompt's text. Earlier releases passed the `Problem` under any name, so its attributes are here too."""

    @classmethod
    def of(cls, problem: Problem, text: object = None) -> "_PromptText":
        made = cls(text if isinstance(text, str) else problem.text)
        names = ("prompt", "answer", "original", "statement", "responses", "data", "text")
        vars(made).update({name: copied(getattr(problem, name)) for name in names})
        return made


class _TrainerState:
    """What reward schedules read of TRL's `trainer_state`. A step is one iteration."""

    def __init__(self, response: Response) -> None:
        self.global_step = response.iterations_done
        self._planned = response.planned_iterations

    @property
    def max_steps(self) -> int:
        if self._planned is None:
            raise UserError(
                "A reward reads trainer_state.max_steps. Say how long the run is with training.planned_iterations."
            )
        return self._planned

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise UserError(f"A reward reads trainer_state.{name}. lmrl gives only `global_step` and `max_steps`.")
