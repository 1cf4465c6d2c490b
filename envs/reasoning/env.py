"""The environment. reasoning-gym itself is imported only in its worker processes."""

import importlib.util
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from functools import lru_cache, partial
from typing import Any, Literal, Self

import numpy as np

from lmrl import Problem, Response, TextEnv, UserError, Workers
from lmrl.concurrency import background
from lmrl.concurrency.workers import WorkerError
from lmrl.types import Reward
from lmrl.types.thinking import after_thinking

from ..common.settings import Settings
from ..grading.final_answer import final_answer
from ..text.boxes import marks_in

_HELD_OUT_SIZE = 200
_GENERATION_SECONDS = 300


class _Settings(Settings):
    task: str = ""
    split: Literal["train", "test"] = "train"
    size: int | None = None
    seed: int = 0
    held_out_share: float = 0.2
    partial_credit: bool = False
    instruction: str | None = "Give your final answer between <answer> and </answer>."
    grader_timeout_s: float = 10.0


class ReasoningGymEnv(TextEnv):
    """Poses the generated problems of one reasoning-gym `task`, and scores them with that task's own scorer.

    The task's own settings stand beside `task`. A question's text decides its `split`, so none is in both "train" and
    "test". `size`, `seed` and `held_out_share` choose the problems. Only a full score earns 1, unless `partial_credit`
    is set. The answer is in the last `<answer>` tags, or else the last box, the last number or the whole response.
    """

    def __init__(self, config: Mapping[str, Any] | None = None, **settings: object) -> None:
        super().__init__(config, **settings)
        if not importlib.util.find_spec("reasoning_gym"):
            raise UserError("lmrl/ReasoningGym-v0 needs reasoning-gym. Install lmrl with the extra `reasoning-gym`.")
        ours = {key: value for key, value in self.config.items() if key in _Settings.model_fields}
        of_task = {key: value for key, value in self.config.items() if key not in ours}
        self.config = dict(_Settings.read(ours))
        self._task = str(self.config["task"]), json.dumps(of_task, sort_keys=True)
        self._generators = Workers(_in_worker, 1, _GENERATION_SECONDS)
        self._scorers = Workers(
            _in_worker, 1, self.config["grader_timeout_s"], 2048, partial(_in_worker, "complaint", *self._task)
        )
        self._problem_of = lru_cache(maxsize=4096)(self._generate)

    def problems(self) -> Sequence[Problem] | None:
        complaint = self._generators.call("complaint", *self._task)
        if complaint:
            raise UserError(complaint)
        size = self.config["size"] or (_HELD_OUT_SIZE if self.config["split"] == "test" else None)
        if size:
            return _Numbered(size, lambda index: self._problem_of(index))
        return None

    def draw(self, rng: np.random.Generator) -> Problem:
        return self._problem_of(int(rng.integers(2**40)))

    def _generate(self, seed: int) -> Problem:
        split = self.config["split"] == "test", self.config["held_out_share"]
        number, question, answer, metadata = self._generators.call(
            "draw", *self._task, self.config["seed"] * 2**40 + seed, *split
        )
        prompt = "\n\n".join(filter(None, [question.strip(), self.config["instruction"]]))
        row = {"question": question, "answer": answer, "metadata": json.loads(metadata), "number": number}
        return Problem(prompt, answer, statement=question, data=row)

    def start_reward(self, problem: Problem, response: Response) -> Future[Reward]:
        return background.start(background.call(partial(self.reward, problem, response), None))

    def reward(self, problem: Problem, response: Response) -> Reward:
        answer = _answer_in(after_thinking(response) or "", problem.answer, problem.text)
        info = {"answer": answer, "grader_timeout": 0, "grader_error": 0, "partial_credit": 0.0}
        if answer is None:
            return 0.0, info
        try:
            score = self._scorers.call("score", *self._task, problem.data["number"], answer)
        except TimeoutError:
            return 0.0, info | {"grader_timeout": 1}
        except (WorkerError, MemoryError):
            return 0.0, info | {"grader_error": 1}
        return score if self.config["partial_credit"] else float(score >= 1), info | {"partial_credit": score}

    def identity(self) -> Iterator[Any]:
        return (self._problem_of(seed).prompt for seed in range(2))

    def share_with(self, sibling: Self) -> None:
        super().share_with(sibling)
        sibling._scorers = self._scorers
        sibling._problem_of = self._problem_of

    def close(self) -> None:
        self._generators.close()
        if not self._is_sibling:
            self._scorers.close()


def _in_worker(function: str, *arguments: object) -> Any:
    from . import tasks

    return getattr(tasks, function)(*arguments)


def _answer_in(text: str, gold: str | None, question: str) -> str | None:
    """The last mark's content. With no mark, the final number where the gold is one, and else all of the text."""
    tagged = re.findall(r"<answer>((?:(?!<answer>).)*?)</answer>", text, re.DOTALL)
    if tagged:
        return tagged[-1].strip()
    boxes = marks_in(text, only_boxes=True)
    if boxes:
        return boxes[-1].content
    if gold and re.fullmatch(r"-?\d+(\.\d+)?", gold):
        return ", ".join(final_answer(text, problem=question).parts) or None
    return text or None


class _Numbered(Sequence):
    """Generated when asked for."""

    def __init__(self, size: int, problem_of: Callable[[int], Problem]) -> None:
        self._indices = range(size)
        self._problem_of = problem_of

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: int | slice) -> Any:
        picked = self._indices[index]
        if isinstance(picked, range):
            return [self._problem_of(each) for each in picked]
        return self._problem_of(picked)
