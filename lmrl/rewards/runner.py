"""Calls one task's environment for prompts and rewards, under a time limit, and checks what it returns.

A response gets its reward like this:

1. `RewardRunner.pose` resets the environment once for the whole group, and returns a `Posed` problem.
2. As the response ends, `start_scoring` hands it and that problem to `TextEnv.start_scoring`. That calls `reward`, or
   the `start_reward` with which `envs/graded.py` hands it to the math grader. A `reward_group` is called once the
   group is whole.
3. `finish_scoring` reads the result.

A plain Gymnasium environment has only `reset` and `step`, so step 2 calls both for each response. An episode of several
turns gets an instance of the environment to itself, in `dialogues.py`. `sampling/sampler.py` drives all this.
"""

import contextlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium

from lmrl.concurrency import background
from lmrl.config.tasks import TRAIN, Task
from lmrl.env_api.agents import AgentEnv
from lmrl.env_api.factory import is_wrapped, make_env, posed_problem, problem_set
from lmrl.env_api.held_models import HeldModel
from lmrl.env_api.router import Router, counts_positions, find_leaves
from lmrl.env_api.text_env import STREAM_LENGTH, TextEnv
from lmrl.errors import UserError
from lmrl.rewards.contract import Opening, Posed, StepResult, read_step, reset
from lmrl.rewards.dialogues import Dialogues
from lmrl.rewards.failures import EnvFailure, Place, ProblemLeftOut, guarding
from lmrl.types import Choice, Messages, Problem, Response, digest_values
from lmrl.types.pictures import Image, digest_images

_MOST_LEFT_OUT = 100
_FIRST_PROBLEMS = 16
_SET_BY_EVERY_RESET = ("_np_random", "_np_random_seed", "_next_seed", "_problem")


class Preview(NamedTuple):
    """What is known of an evaluation's problem before anything is sampled. It is empty if posing it has failed."""

    prompt: str | Messages | None = None
    tools: Sequence[dict[str, Any]] = ()
    key: str | None = None
    """Its `Problem.key`. A plain Gymnasium environment has none."""
    answer: Any = None
    is_for_agent: bool = False
    """Then the model may never see `prompt`."""
    images: Sequence[Image] = ()
    place: str | None = None


class RewardRunner:
    """Owns one task's environment. A problem is named by its `position` in the task's stream of problems."""

    def __init__(self, task: Task, timeout_s: float | None = None) -> None:
        self.task = task
        self.timeout_s = timeout_s
        self.env = make_env(task.env, task.env_config, needs_reward=task.needs_reward)
        self.leaves = list(find_leaves(self.env))
        self.text_envs = [leaf.env.unwrapped for leaf in self.leaves if isinstance(leaf.env.unwrapped, TextEnv)]
        for env in self.text_envs:
            env.limit_reward_time(timeout_s)
        self.dialogues = Dialogues(task, self.env, timeout_s)
        self._stateful: set[int] = set()
        """The ids of the environments that keep something of a problem in their own attributes."""

    def close(self) -> None:
        self.dialogues.close()
        self.env.close()

    @property
    def reward_models(self) -> list[HeldModel]:
        return [model for env in self.text_envs for model in env.held_models()]

    @property
    def reward_code(self) -> list[object]:
        """The classes and functions that decide the rewards."""
        classes = [base for leaf in self.leaves for base in type(leaf.env.unwrapped).__mro__]
        return [*classes, *(function for env in self.text_envs for function in env.reward_functions())]

    @property
    def is_finite(self) -> bool:
        return problem_set(self.env) is not None

    @property
    def may_be_costly(self) -> bool:
        """Whether a reward may cost money or much time, as that of any plain Gymnasium environment may."""
        return len(self.text_envs) < len(self.leaves) or any(env.may_be_costly() for env in self.text_envs)

    @property
    def smallest_group(self) -> int:
        """How many copies of a response must be scored to learn its reward."""
        if any(env.needs_whole_groups() for env in self.text_envs):
            return self.task.samples
        return 1

    def count(self) -> int:
        """Returns the number of problems in an evaluation set."""
        problems = problem_set(self.env)
        if problems is not None:
            return min(len(problems), self.task.problems or len(problems))
        if self.task.problems is None:
            raise UserError(
                f"The environment of {self.task.name!r} has no finite set of problems. Say how many to draw, with the "
                "evaluation set's `problems` setting or with --limit."
            )
        return self.task.problems

    def preview(self) -> list[Preview]:
        """Returns an evaluation set's problems. They are posed only if that could change them, since it may be slow."""
        envs = [self.env, *(leaf.env for leaf in self.leaves)]
        as_listed = not any(map(is_wrapped, envs)) and all(type(env).reset is TextEnv.reset for env in self.text_envs)
        problems = problem_set(self.env)
        previews = []
        for position in range(self.count()):
            if as_listed and problems and isinstance(problems[position], Problem):
                problem = problems[position]
                previews.append(
                    Preview(problem.prompt, (), problem.key, problem.answer, False, problem.images, problem.place)
                )
            else:
                try:
                    previews.append(self._pose_for_preview(position))
                except EnvFailure as failure:  # That is for `on_env_error` to decide.
                    previews.append(Preview())
                    if failure.is_timeout:
                        break
        return previews + [Preview()] * (self.count() - len(previews))

    def _pose_for_preview(self, position: int) -> Preview:
        posed = self.pose(position)
        opening = posed.opening
        preview = Preview(
            opening.asked, opening.tools, is_for_agent=opening.run_agent is not None, images=opening.images
        )
        if posed.problem is None:
            return preview
        return preview._replace(key=posed.problem.key, answer=posed.problem.answer, place=posed.problem.place)

    def pose(self, position: int, choice: Choice | None = None) -> Posed:
        """Resets the environment to the problem at this position, or to the one that a problem sampler has chosen."""
        env = self.env
        reset_arguments = env_arguments = self._reset_arguments(position, choice)
        routers = []
        names = []
        while isinstance(env.unwrapped, Router) and not is_wrapped(env):
            routers.append(env.unwrapped)
            name, env_arguments = env.unwrapped.route(**env_arguments)
            names.append(name)
            env = env.unwrapped.part(name)

        place = Place(position, tuple(names))
        with guarding(place, self.timeout_s), self._noticing_state(env.unwrapped):
            opening = reset(env, env_arguments)
        if opening.tools and self.task.max_turns == 1:
            raise UserError("The environment has tools, which need env_runners.max_turns (--max-turns) above 1.")

        scorer = _direct_scorer(env)
        needs_instances = self.task.max_turns > 1 or bool(opening.run_agent) or background.is_async(env.unwrapped.step)
        is_dialogue = scorer is None and needs_instances
        if scorer is None and not is_dialogue and self.smallest_group > 1:
            _refuse_group_rewards(env)
        place = place._replace(prompt=opening.prompt)
        problem = posed_problem(env)
        return Posed(place, opening, problem, reset_arguments, routers, env, env_arguments, scorer, is_dialogue)

    def pose_first(self) -> Posed:
        """Poses the first problem that is not left out."""
        for position in range(_MOST_LEFT_OUT):
            with contextlib.suppress(ProblemLeftOut):
                return self.pose(position)
        return self.pose(_MOST_LEFT_OUT)

    def digest_problems(self) -> str:
        """Returns a short text that changes when the environment's problems do."""
        return digest_values(self._identifying_values())

    def _identifying_values(self) -> Iterator[Any]:
        if isinstance(self.env.unwrapped, TextEnv):
            yield from self.env.unwrapped.identity()
        yield from self.digest_pictures()
        if problem_set(self.env):
            return
        for opening in self._first_openings:
            yield opening and (opening.prompt, opening.messages)
            if opening and opening.images:
                yield opening.pictures_digest

    def digest_pictures(self) -> Iterator[str]:
        """Yields a digest for each listed problem that has pictures."""
        for env in self.text_envs:
            yield from (digest_images(problem.images) for problem in _listed(env) if problem.images)

    @property
    def lists_pictures(self) -> bool:
        """Whether a listed problem has pictures for the model."""
        prompting = [env for env in self.text_envs if not isinstance(env, AgentEnv)]
        return any(problem.images for env in prompting for problem in _listed(env))

    @property
    def has_pictures(self) -> bool:
        """Whether the model will be shown any. Of problems that are not in a list, only the first few are looked at."""
        if self.lists_pictures:
            return True
        are_listed = all(_listed(env) and type(env).reset is TextEnv.reset for env in self.text_envs)
        if are_listed and len(self.text_envs) == len(self.leaves):
            return False
        return any(opening and opening.images for opening in self._first_openings)

    @cached_property
    def _first_openings(self) -> list[Opening | None]:
        """None stands for a problem on which the environment has failed."""
        problems = problem_set(self.env)
        count = min(_FIRST_PROBLEMS, len(problems)) if problems else _FIRST_PROBLEMS
        openings: list[Opening | None] = []
        for position in range(count):
            try:
                openings.append(self.pose(position).opening)
            except EnvFailure:
                openings.append(None)
        return openings

    def start_scoring(self, posed: Posed, responses: list[Response]) -> Future:
        """Begins to score responses of a single step. If `posed.scores_groups`, they must be a whole group."""
        with guarding(posed.place, self.timeout_s, responses):
            if posed.scorer is None or posed.problem is None:
                return background.finished([self._reset_and_step(posed, response) for response in responses])
            if id(posed.scorer) in self._stateful:
                reset(posed.env, posed.env_arguments, posed.opening.prompt)
            return posed.scorer.start_scoring(posed.problem, responses)

    def finish_scoring(self, posed: Posed, responses: list[Response], started: Future) -> list[StepResult]:
        """Waits for what `start_scoring` has begun, and returns a step for each response."""
        steps = []
        with guarding(posed.place, self.timeout_s, responses):
            for result in started.result():
                if posed.scorer is not None:
                    result = posed.scorer.as_last_step(result)
                step = read_step(result, posed.opening.prompt, must_end=True)
                for router, name in reversed(list(zip(posed.routers, posed.place.parts, strict=True))):
                    step = step._replace(info=router.label_info(name, step.reward, step.info))
                steps.append(step)
        return steps

    def score(self, posed: Posed, responses: list[Response]) -> list[StepResult]:
        """Scores responses of a single step, and waits for them."""
        return self.finish_scoring(posed, responses, self.start_scoring(posed, responses))

    def _reset_and_step(self, posed: Posed, response: Response) -> object:
        reset(posed.env, posed.env_arguments, posed.opening.prompt)
        return background.wait_if_async(posed.env.step(response))

    def _reset_arguments(self, position: int, choice: Choice | None) -> dict[str, Any]:
        seed, _ = self.task.seeds(position)
        if choice and choice.part:
            return {"seed": seed, "options": {"index": choice.number, "part": choice.part}}
        if choice:
            return {"seed": seed, "options": {"index": choice.number}}
        if self.task.name == TRAIN and counts_positions(self.env):
            return {"seed": self.task.seed * STREAM_LENGTH + position}
        if problem_set(self.env) is None:
            return {"seed": seed}
        return {"seed": seed, "options": {"index": position}}

    @contextlib.contextmanager
    def _noticing_state(self, env: gymnasium.Env) -> Iterator[None]:
        """Notes whether posing sets an attribute. A reward may read it, so that problem must then be posed again."""
        before = dict(vars(env))
        yield
        for name, value in list(vars(env).items()):
            if name not in _SET_BY_EVERY_RESET and before.get(name) is not value:
                self._stateful.add(id(env))


def _listed(env: TextEnv) -> Sequence[Problem]:
    """The environment's problems, if they are all at hand. Any other sequence may make each when it is asked for."""
    problems = env.problem_set
    if isinstance(problems, list | tuple) and isinstance(problems[0], Problem):
        return problems
    return ()


def _direct_scorer(env: gymnasium.Env) -> TextEnv | None:
    """Returns the `TextEnv`, unless a wrapper or a `step` of its own could change a response or its reward."""
    inner = env.unwrapped
    if isinstance(inner, TextEnv) and type(inner).step is TextEnv.step and not is_wrapped(env):
        return inner
    return None


def _refuse_group_rewards(env: gymnasium.Env) -> None:
    for leaf in find_leaves(env):
        inner = leaf.env.unwrapped
        if isinstance(inner, TextEnv) and inner.needs_whole_groups():
            raise UserError(
                f"{type(inner).__name__} scores a group's responses together, but a wrapper or a `step` of your own "
                "would give it one response at a time. Make that change in the reward instead."
            )
