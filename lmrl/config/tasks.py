"""A task is a source of problems and the way to sample them: training, or one evaluation set."""

import re
import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmrl.config.fields import Fields
from lmrl.config.settings import CLASS, FRACTION, MAPPING, NON_NEGATIVE, TEXT, Rule, whole
from lmrl.errors import UserError, suggest

TRAIN = ""
"""The training task's name, which no evaluation set can have."""

SET_RULES = {
    "env": TEXT | CLASS,
    "env_config": MAPPING,
    "data": Rule("given", lambda value: value is not None),
    "samples": whole(1),
    "problems": whole(1),
    "temperature": NON_NEGATIVE,
    "top_p": FRACTION,
    "max_response_tokens": whole(1),
    "max_turns": whole(1),
}
# These describe the training file, so a set with its own data does not inherit them. In another file, a column of the
# same name, such as `solution`, may hold something else.
_WHICH_ROWS = ("subset", "split", "revision", "difficulty")
READING_SETTINGS = (
    "problem_column",
    "answer_column",
    "encoding",
    "decimal",
    "choices_column",
    "image_column",
    "choice_golds",
    "list_golds",
)
FILE_SETTINGS = _WHICH_ROWS + READING_SETTINGS


@dataclass(frozen=True)
class Task:
    """An environment, and the settings with which its problems are sampled."""

    name: str
    env: Any
    env_config: dict[str, Any]
    samples: int
    temperature: float
    top_p: float
    max_response_tokens: int
    seed: int
    problems: int | None = None
    """How many of an evaluation set's problems are used; None means all."""
    stop: tuple[str, ...] = ()
    max_turns: int = 1
    max_turn_tokens: int | None = None
    length_penalty_share: float = 0.0
    planned_iterations: int | None = 1
    needs_reward: bool = True
    has_teacher: bool = False
    held_out: frozenset[str] = frozenset()
    """For training, one of the `problem_digests` of each problem that is kept for evaluation."""

    @property
    def measures_teacher_kl(self) -> bool:
        """Greedy responses are no samples of the policy, so they give no estimate."""
        return self.has_teacher and self.temperature > 0

    def length_penalty(self, tokens: int) -> float:
        stretch = self.length_penalty_share * self.max_response_tokens
        return min(0.0, (self.max_response_tokens - tokens) / stretch - 1)

    def seeds(self, position: int, turn: int = 0) -> tuple[int, int]:
        """The seed of the environment and the seed of the engine, for one problem and turn."""
        key = [self.seed, zlib.crc32(self.name.encode()), position]
        if turn:
            key.append(turn)
        for_env, for_engine = np.random.SeedSequence(key).generate_state(2, np.uint64)
        return int(for_env >> 33), int(for_engine >> 2)


def tasks_of(config: Fields) -> dict[str, Task]:
    """The training task and those of the evaluation sets, by name."""
    train = Task(
        TRAIN,
        config.env,
        config.env_config,
        config.group_size,
        config.temperature,
        config.top_p,
        config.max_response_tokens,
        config.seed,
        stop=(config.stop,) if isinstance(config.stop, str) else tuple(config.stop),
        max_turns=config.max_turns,
        max_turn_tokens=config.max_turn_tokens,
        planned_iterations=config.planned_iterations,
        needs_reward=config.learns_from_rewards,
        has_teacher=bool(config.teacher_to_load),
    )
    shared = {key: getattr(config, f"eval_{key}") for key in ("temperature", "top_p", "max_response_tokens")}
    template = replace(train, samples=1, **{key: value for key, value in shared.items() if value is not None})
    train = replace(train, length_penalty_share=config.length_penalty_share)
    return {TRAIN: train} | {name: _evaluation_task(template, name, spec) for name, spec in config.eval_sets.items()}


def _evaluation_task(template: Task, name: str, spec: dict[str, Any]) -> Task:
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*", name):
        raise UserError(
            f"An evaluation set's name must be text made of letters, digits, '_', '-' and '.'. Got {name!r}."
        )
    MAPPING.check(f"evaluation.sets.{name}", spec)
    for key, value in spec.items():
        if key not in SET_RULES:
            raise UserError(f"evaluation.sets.{name} has no setting {key!r}. {suggest(key, SET_RULES)}")
        SET_RULES[key].check(f"evaluation.sets.{name}.{key}", value)
    spec = dict(spec)
    own = dict(spec.pop("env_config", {}))
    if "data" in spec:
        own["data"] = spec.pop("data")
    inherited = {} if "env" in spec else template.env_config
    if "data" in own:
        inherited = {key: value for key, value in inherited.items() if key not in FILE_SETTINGS}
    return replace(template, name=name, env_config=inherited | own, **spec)
