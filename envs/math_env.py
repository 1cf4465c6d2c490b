"""`lmrl/Math-v0`: problems from a data set, graded by Math-Verify."""

from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

from lmrl import Problem, Response, UserError
from lmrl.concurrency import background
from lmrl.types import Reward

from .common.prompts import WorkedExamples, identifying_text, problem_for
from .data import Entry, ReadOptions, read_entries, read_rows
from .graded import GradedEnv
from .text.instructions import DEFAULT_INSTRUCTION


class MathEnv(GradedEnv):
    """Poses the problems of `env_config["data"]`, and rewards a right final answer with 1 and all else with 0.

    `instruction` follows each problem, and `system_prompt` and `worked_examples` precede it. The manual's page "Data
    and grading" has these, and the settings for reading `data` and for grading.

    Example:
        config.environment("lmrl/Math-v0", env_config={"data": "train.jsonl"})
    """

    defaults = {
        "data": None,
        "instruction": DEFAULT_INSTRUCTION,
        "system_prompt": "",
        "worked_examples": None,
        "worked_examples_as": "turns",
        **vars(ReadOptions()),
    }

    def problems(self) -> list[Problem]:
        instruction, system_prompt = self.config["instruction"], self.config["system_prompt"]
        given = self.config["worked_examples"]
        source = self.default_examples() if given is None else given
        examples = WorkedExamples(source, self.config["worked_examples_as"], instruction, self.remarks.append)
        return examples.shown_before([problem_for(entry, instruction, system_prompt) for entry in self.entries()])

    def default_examples(self) -> list[dict[str, str]]:
        """The worked examples that are shown unless the `env_config` has its own."""
        return []

    def entries(self) -> list[Entry]:
        """The problems, before the instruction and the worked examples are added."""
        if self.config["data"] is None:
            raise UserError("lmrl/Math-v0 needs env_config.data: a file, folder, glob, hub id or list of rows.")
        options = ReadOptions(**{key: self.config[key] for key in vars(ReadOptions())})
        read = read_rows if self.reward_is_optional and _lacks_golds(self.config["data"], options) else read_entries
        return read(self.config["data"], options, self.remarks.append)

    def start_reward(self, problem: Problem, response: Response) -> Future[Reward]:
        if problem.answer is None and self.reward_is_optional:
            return background.finished((0.0, {"correct": None}))
        return super().start_reward(problem, response)

    def identity(self) -> Iterator[Any]:
        return ((identifying_text(problem.prompt), problem.answer) for problem in self.problem_set or ())


def _lacks_golds(data: object, options: ReadOptions) -> bool:
    """Whether the grader's reader would leave out, or refuse, some row for having no gold."""
    return not all(entry.answers for entry in read_rows(data, options, lambda _: None))
