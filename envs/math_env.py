"""`lmrl/Math-v0`: problems from a data set, graded by Math-Verify."""

from collections.abc import Iterator
from typing import Any

from lmrl import Problem, UserError

from .common.prompts import identifying_text, problem_for
from .data import ReadOptions, read_entries
from .graded import GradedEnv
from .text.instructions import DEFAULT_INSTRUCTION


class MathEnv(GradedEnv):
    """Poses the problems of `env_config["data"]`, and rewards a right final answer with 1 and all else with 0.

    Example:
        config.environment("lmrl/Math-v0", env_config={"data": "train.jsonl"})
    """

    defaults = {"data": None, "instruction": DEFAULT_INSTRUCTION, "system_prompt": "", **vars(ReadOptions())}

    def problems(self) -> list[Problem]:
        if self.config["data"] is None:
            raise UserError("lmrl/Math-v0 needs env_config.data: a file, folder, glob, hub id or list of rows.")
        options = ReadOptions(**{key: self.config[key] for key in vars(ReadOptions())})
        entries = read_entries(self.config["data"], options, self.remarks.append)
        return [problem_for(entry, self.config["instruction"], self.config["system_prompt"]) for entry in entries]

    def identity(self) -> Iterator[Any]:
        return ((identifying_text(problem.prompt), problem.answer) for problem in self.problem_set or ())
