"""`lmrl/Math-v0`: problems from a data set, graded by Math-Verify."""

from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any, ClassVar, Literal

from lmrl import Problem, Response, UserError
from lmrl.concurrency import background
from lmrl.errors import messages
from lmrl.types import Reward

from .common.prompts import WorkedExamples, identifying_text, problem_for
from .data import Entry, ReadOptions, read_entries, read_rows
from .graded import GradedEnv
from .grading import GradingOptions
from .text.instructions import DEFAULT_INSTRUCTION


class MathSettings(ReadOptions, GradingOptions):
    """The `env_config` of `MathEnv`."""

    data: Any = None
    instruction: str | None = DEFAULT_INSTRUCTION
    system_prompt: str | None = ""
    worked_examples: Any = None
    worked_examples_as: Literal["turns", "text"] = "turns"


class MathEnv(GradedEnv):
    """Poses the problems of `env_config["data"]`, and rewards a right final answer with 1 and all else with 0.

    `instruction` follows each problem, and `system_prompt` and `worked_examples` precede it. The manual's page "Data
    and grading" has these, and the settings for reading `data` and for grading.

    Example:
        config.environment("lmrl/Math-v0", env_config={"data": "train.jsonl"})
    """

    settings_class: ClassVar[type[MathSettings]] = MathSettings

    def problems(self) -> list[Problem]:
        settings = self.settings
        source = settings.worked_examples
        if source is None:
            source = self.default_examples()
        examples = WorkedExamples(source, settings.worked_examples_as, settings.instruction)
        problems = [problem_for(entry, settings.instruction, settings.system_prompt) for entry in self.entries()]
        return examples.shown_before(problems)

    def default_examples(self) -> list[dict[str, str]]:
        """The worked examples that are shown unless the `env_config` has its own."""
        return []

    def entries(self) -> list[Entry]:
        """The problems, before the instruction and the worked examples are added."""
        data = self.settings.data
        if data is None:
            raise UserError("lmrl/Math-v0 needs env_config.data: a file, folder, glob, hub id or list of rows.")
        if self.reward_is_optional and _lacks_golds(data, self.settings):
            return read_rows(data, self.settings)
        return read_entries(data, self.settings)

    def start_reward(self, problem: Problem, response: Response) -> Future[Reward]:
        if problem.answer is None and self.reward_is_optional:
            return background.finished((0.0, {"correct": None}))
        return super().start_reward(problem, response)

    def identity(self) -> Iterator[Any]:
        return ((identifying_text(problem.prompt), problem.answer) for problem in self.problem_set or ())


def _lacks_golds(data: object, options: ReadOptions) -> bool:
    """Whether the grader's reader would leave out, or refuse, some row for having no gold."""
    with messages.silenced():
        return not all(entry.answers for entry in read_rows(data, options))
