"""What a `RewardRunner` asks of an environment besides `reset` and `step`, such as its reward models."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from functools import singledispatch
from typing import Any, Protocol

import gymnasium

from lmrl.env_api.text_env import TextEnv
from lmrl.types import Response, Reward

ModelSizes = Sequence[tuple[str, int]]
"""For each reward model, its device setting and the numbers that it holds."""


class HeldModel(Protocol):
    """A model that an environment keeps in memory to compute its rewards."""

    key: Hashable
    """Equal for those that share their weights."""
    device: str
    """A torch device, or "auto" for that of the runner."""

    def numbers_held(self, longest_text: int) -> int:
        """Its parameters and activations, where no text has more tokens than this."""

    def load(self, default_device: str | None = None) -> None:
        """Loads the weights, unless that has been done."""


class EnvAdapter:
    """The answers for a plain Gymnasium environment, which offers nothing but `reset` and `step`.

    "Posed" refers to the problem of the environment's last `reset`.
    """

    @property
    def counts_positions(self) -> bool:
        """Whether training must reset it with consecutive seeds, as it must for whole epochs."""
        return False

    @property
    def has_weighted_parts(self) -> bool:
        """Whether the user has asked for some of its problems to come more often than others."""
        return False

    @property
    def has_one_step(self) -> bool:
        """Whether the posed episode is known to end with its first response."""
        return False

    @property
    def rewards_groups(self) -> bool:
        """Whether it rewards the responses of a group together."""
        return False

    @property
    def starts_rewards(self) -> bool:
        """Whether it can compute one response's reward in the background."""
        return False

    @property
    def needs_whole_groups(self) -> bool:
        """Whether a response can be rewarded only among as many as a group has."""
        return self.rewards_groups

    @property
    def may_be_costly(self) -> bool:
        """Whether a reward may cost money or much time, as any code of the user's may."""
        return True

    @property
    def leaves_problems_out(self) -> bool:
        """Whether it may refuse a problem when that is first posed."""
        return False

    @property
    def posed_lazy_responses(self) -> Mapping[str, str]:
        """What the environment itself suggests to an audit."""
        return {}

    @property
    def posed_answer(self) -> Any:
        """The posed problem's `answer`, where there is one."""
        return None

    @property
    def reward_models(self) -> list[HeldModel]:
        """The models that it keeps in memory, which an engine must leave room for."""
        return []

    def start_posed_reward(self, response: Response) -> Future[Reward] | None:
        """Begins to reward one response. None leaves that to `step`."""
        return None

    def start_posed_group(self, responses: list[Response]) -> Future[list[Reward]] | None:
        """Begins to reward a whole group. None leaves that to `step`."""
        return None

    def start_posed_check(self, responses: list[Response]) -> Future | None:
        """Where rewarding would load a model, begins to try all else that it does. None says that it loads none."""
        return None

    def limit_rewards(self, timeout_s: float | None) -> None:
        """Sets the time limit of reward calls in the background."""

    def part_name(self, *, seed: int, options: dict[str, Any] | None = None) -> str | None:
        """For an environment that is made of others, the one to which this `reset` would go."""
        return None


class TextEnvAdapter(EnvAdapter):
    """The answers for a `TextEnv`, which follow from the methods that its class defines."""

    def __init__(self, env: TextEnv) -> None:
        self._env = env

    @property
    def counts_positions(self) -> bool:
        return self._env.problem_set is not None

    @property
    def has_one_step(self) -> bool:
        return type(self._env).step is TextEnv.step

    @property
    def rewards_groups(self) -> bool:
        return self._env._defines_reward_group

    @property
    def starts_rewards(self) -> bool:
        if self.rewards_groups:
            return False
        defines_start_reward = type(self._env).start_reward is not TextEnv.start_reward
        return defines_start_reward or not self._env._method_caller("reward").is_inline

    @property
    def may_be_costly(self) -> bool:
        return not type(self._env).__module__.startswith("lmrl.")

    @property
    def leaves_problems_out(self) -> bool:
        return type(self._env).why_left_out is not TextEnv.why_left_out

    @property
    def posed_lazy_responses(self) -> Mapping[str, str]:
        return self._env.lazy_responses(self._env.current_problem)

    @property
    def posed_answer(self) -> Any:
        return self._env.current_problem.answer

    def start_posed_reward(self, response: Response) -> Future[Reward] | None:
        return self._env.start_reward(self._env.current_problem, response)

    def start_posed_group(self, responses: list[Response]) -> Future[list[Reward]] | None:
        return self._env.start_group(self._env.current_problem, responses)

    def limit_rewards(self, timeout_s: float | None) -> None:
        self._env._reward_timeout_s = timeout_s


@singledispatch
def adapter_by_class(env: gymnasium.Env) -> EnvAdapter:
    """An environment that is made of others registers an adapter of its own here, as `envs/mix.py` does."""
    return EnvAdapter()


adapter_by_class.register(TextEnv, TextEnvAdapter)


def adapter_of(env: gymnasium.Env) -> EnvAdapter:
    """The adapter of the environment inside any wrappers."""
    return adapter_by_class(env.unwrapped)


def sizes_of(models: Iterable[HeldModel], longest_text: int) -> ModelSizes:
    """A model that several environments share is counted once."""
    distinct = {model.key: model for model in models}
    return [(model.device, model.numbers_held(longest_text)) for model in distinct.values()]


def bytes_by_device(sizes: ModelSizes, runner_device: str) -> dict[str, float]:
    """For "cpu", in float32, and for "cuda", in bfloat16."""
    held = {"cpu": 0.0, "cuda": 0.0}
    for device, numbers in sizes:
        kind = (runner_device if device == "auto" else device).partition(":")[0]
        held[kind] += numbers * (4 if kind == "cpu" else 2)
    return held
