"""`lmrl/Mix-v0`: several environments, by weight."""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from typing import Any, Self

import gymnasium
import numpy as np

from lmrl import Problem, Response, TextEnv, UserError
from lmrl.concurrency import background
from lmrl.config.settings import CLASS, MAPPING, NON_NEGATIVE, TEXT
from lmrl.env_api.factory import is_wrapped, make_env, problem_set, remarks
from lmrl.env_api.info import REWARDS_CUT_OFF
from lmrl.env_api.text_env import STREAM_LENGTH
from lmrl.rewards.adapters import EnvAdapter, HeldModel, adapter_by_class, adapter_of

from .common.settings import checked_settings


def interleaved(weights: Sequence[float], position: int) -> tuple[int, int]:
    """Whose turn it is at this position, and how many it has had. Part j's k-th turn comes at time (k + ½) / wⱼ."""
    time = max(0, position - len(weights)) / sum(weights)
    counts = [math.floor(time * weight + 0.5) for weight in weights]
    while True:
        part = min(range(len(weights)), key=lambda j: (counts[j] + 0.5) / weights[j])
        if sum(counts) == position:
            return part, counts[part]
        counts[part] += 1


class MixEnv(TextEnv):
    """Poses problems from several environments, its parts, in proportion to their weights.

    The part and its problem follow from the seed alone, so a run resumes exactly and each part has whole epochs.
    """

    def __init__(self, config: Mapping[str, Any] | None = None, **settings: object) -> None:
        super().__init__(config, **settings)
        specs = {
            str(name): _checked(name, spec)
            for name, spec in checked_settings(self.config, {"envs": {}})["envs"].items()
        }
        specs = {name: spec for name, spec in specs.items() if spec["weight"]}
        if not specs:
            raise UserError(
                "lmrl/Mix-v0 needs env_config.envs: a mapping from each part's name to its `env`, `env_config` and "
                "`weight`. At least one weight must be above 0."
            )
        self.part_specs = {name: (spec["env"], spec["env_config"]) for name, spec in specs.items()}
        self._names, self._weights = list(specs), [spec["weight"] for spec in specs.values()]
        self._parts: dict[str, gymnasium.Env] = {}
        self._siblings: dict[str, gymnasium.Env] = {}
        self._name = self._names[0]

    def _part(self, name: str) -> gymnasium.Env:
        if name not in self._parts:
            try:
                self._parts[name] = make_env(
                    *self.part_specs[name], self._siblings.get(name), not self.reward_is_optional
                )
            except UserError as error:
                raise UserError(f"In the part {name!r}: {error}") from None
            self.remarks += [f"{name}: {line}" for line in remarks(self._parts[name])]
        return self._parts[name]

    def problems(self) -> Sequence[Problem] | None:
        """Where every part is finite: all their problems, interleaved so that the first few are a fair sample."""
        sets = [problem_set(self._part(name)) for name in self._names]
        return None if any(each is None for each in sets) else _Interleaved(sets)  # type: ignore[arg-type]

    def _route(self, seed: int, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        """The part, and the arguments of its `reset`."""
        if "index" in options and isinstance(self.problem_set, _Interleaved):
            part, index = interleaved(self.problem_set.sizes, options["index"])
            return self._names[part], {"seed": seed, "options": options | {"index": index}}
        stream, position = divmod(seed, STREAM_LENGTH)
        part, count = interleaved(self._weights, position)
        name = self._names[part]
        if adapter_of(self._part(name)).counts_positions:
            own_seed = stream * STREAM_LENGTH + count
        else:
            own_seed = int(np.random.SeedSequence([stream, zlib.crc32(name.encode()), count]).generate_state(1)[0] >> 1)
        arguments: dict[str, Any] = {"seed": own_seed}
        if options:
            arguments["options"] = options
        return name, arguments

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
        gymnasium.Env.reset(self, seed=seed)
        self._name, arguments = self._route(self._take_seed(seed), options or {})
        self._total = 0.0
        return background.settled(self._part(self._name).reset(**arguments))

    def step(self, action: str) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = background.settled(self._part(self._name).step(action))
        self._total += reward if isinstance(reward, int | float | np.number) else 0
        own = {f"{self._name}/{key}": value for key, value in {**(info or {}), "reward": self._total}.items()}
        own.pop(f"{self._name}/{REWARDS_CUT_OFF}", None)
        shares = {f"{name}/share": float(name == self._name) for name in self._names}
        return observation, reward, terminated, truncated, {**(info or {}), **own, **shares, "part": self._name}

    def close(self) -> None:
        for part in self._parts.values():
            part.close()

    def share_with(self, sibling: Self) -> None:
        sibling.problem_set, sibling._siblings = self.problem_set, self._parts

    def identity(self) -> Iterator[Any]:
        for name in self._names:
            env = self._part(name).unwrapped
            if isinstance(env, TextEnv):
                yield from env.identity()

    @property
    def current_problem(self) -> Problem:
        env = self._part(self._name).unwrapped
        if not isinstance(env, TextEnv):
            raise UserError(f"The part {self._name!r} is not a TextEnv, so it has no `current_problem`.")
        return env.current_problem


class _MixAdapter(EnvAdapter):
    """Passes a runner's questions on to the parts."""

    def __init__(self, mix: MixEnv) -> None:
        self._mix = mix

    @property
    def _all(self) -> list[EnvAdapter]:
        return [adapter_of(self._mix._part(name)) for name in self._mix._names]

    @property
    def _posed(self) -> EnvAdapter:
        return adapter_of(self._mix._part(self._mix._name))

    @property
    def counts_positions(self) -> bool:
        return True

    @property
    def has_weighted_parts(self) -> bool:
        return len(set(self._mix._weights)) > 1 or any(part.has_weighted_parts for part in self._all)

    @property
    def has_one_step(self) -> bool:
        return self._posed.has_one_step and not is_wrapped(self._mix._part(self._mix._name))

    @property
    def rewards_groups(self) -> bool:
        return any(part.rewards_groups for part in self._all)

    @property
    def starts_rewards(self) -> bool:
        return any(part.starts_rewards for part in self._all)

    @property
    def may_be_costly(self) -> bool:
        return any(part.may_be_costly for part in self._all)

    @property
    def needs_whole_groups(self) -> bool:
        return any(part.needs_whole_groups for part in self._all)

    @property
    def posed_answer(self) -> Any:
        return self._posed.posed_answer

    @property
    def reward_models(self) -> list[HeldModel]:
        return [model for part in self._all for model in part.reward_models]

    def start_posed_reward(self, response: Response) -> Future | None:
        return self._posed.start_posed_reward(response) if self._posed.starts_rewards and self.has_one_step else None

    def start_posed_group(self, responses: list[Response]) -> Future | None:
        return self._posed.start_posed_group(responses) if self._posed.rewards_groups else None

    def start_posed_check(self, responses: list[Response]) -> Future | None:
        return self._posed.start_posed_check(responses)

    def limit_rewards(self, timeout_s: float | None) -> None:
        for part in self._all:
            part.limit_rewards(timeout_s)

    def part_name(self, *, seed: int, options: dict[str, Any] | None = None) -> str:
        return self._mix._route(seed, options or {})[0]


adapter_by_class.register(MixEnv, _MixAdapter)


class _Interleaved(Sequence):
    def __init__(self, sets: list[Sequence[Problem]]) -> None:
        self._sets, self.sizes = sets, [len(each) for each in sets]

    def __len__(self) -> int:
        return sum(self.sizes)

    def __getitem__(self, position: int | slice) -> Any:
        if isinstance(position, slice):
            return [self[each] for each in range(len(self))[position]]
        part, index = interleaved(self.sizes, range(len(self))[position])
        return self._sets[part][index]


def _checked(name: object, spec: dict[str, Any]) -> dict[str, Any]:
    MAPPING.check(f"env_config.envs.{name}", spec)
    try:
        spec = checked_settings(spec, {"env": None, "env_config": {}, "weight": 1.0})
    except UserError as error:
        raise UserError(f"In the part {name!r}: {error}") from None
    (TEXT | CLASS).check(f"env_config.envs.{name}.env", spec["env"])
    NON_NEGATIVE.check(f"env_config.envs.{name}.weight", spec["weight"])
    return spec
