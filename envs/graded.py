"""What the math environments share: settings, and a reward of 1 or 0 from the grader."""

from collections.abc import Mapping
from concurrent.futures import Future
from typing import Any, ClassVar

from lmrl import Problem, Response, TextEnv, UserError
from lmrl.errors import excerpt, suggest
from lmrl.vocabulary import Reward

from .grading import Grader, GradingOptions


class GradedEnv(TextEnv):
    """A problem's `answer` is a list of gold answers, any of which is right."""

    defaults: ClassVar[dict[str, Any]] = {}
    """A subclass's own settings. The fields of `GradingOptions` are settings too."""

    def __init__(self, config: Mapping[str, Any] | None = None, **settings: Any) -> None:
        super().__init__(config, **settings)
        grading = vars(GradingOptions())
        known = self.defaults | grading
        for key, value in self.config.items():
            if key not in known:
                raise UserError(f"env_config has no setting {key!r}. {suggest(key, known)}")
            if not _same_kind(value, known[key]):
                raise UserError(f"env_config.{key} must be a value like {known[key]!r}, not {excerpt(value)}.")
        self.config = known | self.config
        self.grader = Grader(GradingOptions(**{key: self.config[key] for key in grading}))

    def start_reward(self, problem: Problem, response: Response) -> Future[Reward]:
        return self.grader.submit(problem.answer, response, problem.statement or problem.text)

    def reward(self, problem: Problem, response: Response) -> Reward:
        return self.start_reward(problem, response).result()

    def close(self) -> None:
        self.grader.close()


def _same_kind(value: Any, default: Any) -> bool:
    if default is None or (value is None and isinstance(default, str)):
        return True
    return type(value) in ((int, float) if isinstance(default, float) else (type(default),))
