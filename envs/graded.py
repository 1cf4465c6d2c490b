"""What the math environments share: settings, and a reward of 1 or 0 from the grader."""

from collections.abc import Mapping
from concurrent.futures import Future
from typing import Any, ClassVar, Self

from lmrl import Problem, Response, TextEnv
from lmrl.types import Reward

from .grading import Grader, GradingOptions


class GradedEnv(TextEnv):
    """A problem's `answer` is a list of gold answers, any of which is right."""

    settings_class: ClassVar[type[GradingOptions]] = GradingOptions
    """A subclass with further settings names its own."""

    def __init__(self, config: Mapping[str, Any] | None = None, **settings: object) -> None:
        super().__init__(config, **settings)
        self.settings: Any = self.settings_class.read(self.config)
        self.config = dict(self.settings)
        self.grader = Grader(self.settings, golds_are_alternatives=self.config.get("list_golds") == "alternatives")

    def share_with(self, sibling: Self) -> None:
        super().share_with(sibling)
        sibling.grader = self.grader

    def start_reward(self, problem: Problem, response: Response) -> Future[Reward]:
        return self.grader.submit(problem.answer, response, problem.statement or problem.text)

    def reward(self, problem: Problem, response: Response) -> Reward:
        return self.start_reward(problem, response).result()

    def close(self) -> None:
        super().close()
        if not self._is_sibling:
            self.grader.close()
