"""`lmrl/Mix-v0`: several environments, by weight."""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import gymnasium
import numpy as np
import pydantic

from lmrl import Problem, TextEnv, UserError
from lmrl.concurrency import background
from lmrl.env_api.factory import make_env, posed_problem, problem_set, remarks
from lmrl.env_api.info import REWARDS_CUT_OFF
from lmrl.env_api.router import Router, counts_positions, take_turns
from lmrl.env_api.text_env import STREAM_LENGTH

from .common.settings import Settings


class _Settings(Settings):
    envs: dict = {}


class _PartSettings(Settings):
    env: str | Callable[..., Any]
    env_config: dict = {}
    weight: pydantic.NonNegativeFloat = 1.0


class MixEnv(Router):
    """Poses problems from several environments, its parts, in proportion to their weights.

    The part and its problem follow from the seed alone, so a run resumes exactly and each part has whole epochs.
    """

    def __init__(self, config: Mapping[str, Any] | None = None, **settings: object) -> None:
        super().__init__(config, **settings)
        self.part_specs = {}
        self.weights = {}
        for name, given in _Settings.read(self.config).envs.items():
            part = _PartSettings.read(given, f"env_config.envs.{name}")
            if part.weight:
                self.part_specs[str(name)] = (part.env, part.env_config)
                self.weights[str(name)] = part.weight
        if not self.weights:
            raise UserError(
                "lmrl/Mix-v0 needs env_config.envs: a mapping from each part's name to its `env`, `env_config` and "
                "`weight`. At least one weight must be above 0."
            )
        self._names = list(self.weights)
        self._parts: dict[str, gymnasium.Env] = {}
        self._siblings: dict[str, gymnasium.Env] = {}
        self._name = self._names[0]

    def part(self, name: str) -> gymnasium.Env:
        if name not in self._parts:
            env, env_config = self.part_specs[name]
            try:
                self._parts[name] = make_env(env, env_config, self._siblings.get(name), not self.reward_is_optional)
            except UserError as error:
                raise UserError(f"In the part {name!r}: {error}") from None
            self.remarks += [f"{name}: {line}" for line in remarks(self._parts[name])]
        return self._parts[name]

    def problems(self) -> Sequence[Problem] | None:
        """Returns the problems of all parts if each is finite, interleaved so that the first few are a fair sample."""
        sets = [problem_set(self.part(name)) for name in self._names]
        finite = [each for each in sets if each is not None]
        if len(finite) < len(sets):
            return None
        return _Interleaved(finite)

    def route(self, seed: int, options: dict[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
        options = options or {}
        if options.get("part"):  # A problem sampler has chosen from this part's own set.
            name, *inner_names = options["part"]
            return name, {"seed": seed, "options": options | {"part": inner_names}}
        if "index" in options and isinstance(self.problem_set, _Interleaved):
            part, index = take_turns(self.problem_set.sizes, options["index"])
            return self._names[part], {"seed": seed, "options": options | {"index": index}}
        stream, position = divmod(seed, STREAM_LENGTH)
        part, count = take_turns(list(self.weights.values()), position)
        name = self._names[part]
        if counts_positions(self.part(name)):
            own_seed = stream * STREAM_LENGTH + count
        else:
            own_seed = int(np.random.SeedSequence([stream, zlib.crc32(name.encode()), count]).generate_state(1)[0] >> 1)
        arguments: dict[str, Any] = {"seed": own_seed}
        if options:
            arguments["options"] = options
        return name, arguments

    def label_info(self, name: str, reward: float, info: dict[str, Any]) -> dict[str, Any]:
        own = {f"{name}/{key}": value for key, value in info.items() if key != REWARDS_CUT_OFF}
        shares = {f"{other}/share": float(other == name) for other in self._names}
        return {**info, **own, f"{name}/reward": reward, **shares, "part": name}

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
        gymnasium.Env.reset(self, seed=seed)
        self._name, arguments = self.route(self._take_seed(seed), options)
        self._total = 0.0
        part = self.part(self._name)
        result = background.wait_if_async(part.reset(**arguments))
        self._problem = posed_problem(part)
        return result

    def step(self, action: str) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = background.wait_if_async(self.part(self._name).step(action))
        if isinstance(reward, int | float | np.number):
            self._total += float(reward)
        return observation, reward, terminated, truncated, self.label_info(self._name, self._total, info or {})

    def close(self) -> None:
        for part in self._parts.values():
            part.close()

    def share_with(self, sibling: Self) -> None:
        sibling.problem_set = self.problem_set
        sibling._siblings = self._parts

    def identity(self) -> Iterator[Any]:
        for name in self._names:
            env = self.part(name).unwrapped
            if isinstance(env, TextEnv):
                yield from env.identity()


class _Interleaved(Sequence):
    def __init__(self, sets: list[Sequence[Problem]]) -> None:
        self._sets = sets
        self.sizes = [len(each) for each in sets]

    def __len__(self) -> int:
        return sum(self.sizes)

    def __getitem__(self, position: int | slice) -> Any:
        if isinstance(position, slice):
            return [self[each] for each in range(len(self))[position]]
        part, index = take_turns(self.sizes, range(len(self))[position])
        return self._sets[part][index]
