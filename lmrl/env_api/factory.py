"""Builds the environment that a config names."""

import contextlib
import importlib.util
import inspect
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import gymnasium

from lmrl import plugins
from lmrl.env_api.text_env import TextEnv
from lmrl.errors import UserError, excerpt, first_line, suggest, with_variables
from lmrl.errors.user_frames import with_frames_of
from lmrl.files.paths import map_paths
from lmrl.types import Problem

EnvSpec = str | Callable[..., Any]
MATH_ENV = "lmrl/Math-v0"
"""The environment of the commands that are given no other."""
SHIPPED_PACKAGE = "lmrl_shipped"
"""Holds copies of the driver's data files on other nodes, under their absolute paths."""


def make_env(
    env: EnvSpec, env_config: Mapping[str, Any], sibling_of: gymnasium.Env | None = None, needs_reward: bool = True
) -> gymnasium.Env:
    """`env` is a class or function of the config dict, `module:Class`, a Gymnasium id or a `tune.register_env` name."""
    config = map_paths(with_variables(dict(env_config)), _shipped_copy)
    creator = resolve_env(map_paths(env, _shipped_copy))
    try:
        if isinstance(creator, str):
            made = gymnasium.make(creator, disable_env_checker=True, **config)
        else:
            if config or inspect.signature(creator).parameters:
                made = creator(config)
            else:
                made = creator()
        if not isinstance(made, gymnasium.Env):
            raise UserError(f"The environment must be a gymnasium.Env, not {excerpt(made)}.")
        if isinstance(made.unwrapped, TextEnv) and not hasattr(made.unwrapped, "remarks"):
            raise UserError(f"{type(made.unwrapped).__name__}.__init__ must call super().__init__(config).")
        if isinstance(made.unwrapped, TextEnv) and not needs_reward:
            made.unwrapped.reward_is_optional = True
        if sibling_of and isinstance(sibling_of.unwrapped, TextEnv):
            sibling_of.unwrapped.share_with(cast(TextEnv, made.unwrapped))
        problem_set(made)  # Reads the data now, so that a bad file is found before any model loads.
    except UserError:
        raise
    except (Exception, SystemExit) as error:
        name = getattr(env, "__name__", env)
        failure = UserError(f"Cannot create the environment {name}: {type(error).__name__}: {first_line(error)}")
        raise with_frames_of(error, failure) from error
    return made


def resolve_env(env: EnvSpec) -> EnvSpec:
    """A registered Gymnasium id, or something to call with the config."""
    if not isinstance(env, str) or env in gymnasium.registry:
        return env
    if "ray.tune" in sys.modules:
        from lmrl.patches.ray_private import registered_env

        creator = registered_env(env)
        if creator:
            return creator
    if ":" in env:
        module, _, name = env.partition(":")
        plugins.import_module(module)  # In Gymnasium's form `module:Name-v0`, the import registers the id.
        if name in gymnasium.registry:
            return name
        return plugins.import_object(env)
    text_envs = [name for name, spec in gymnasium.registry.items() if "gymnasium." not in str(spec.entry_point)]
    raise UserError(f"There is no environment {env!r}. {suggest(env, text_envs)}")


def problem_set(env: gymnasium.Env) -> Sequence[Problem] | None:
    """The environment's finite set of problems, if it has one."""
    if isinstance(env.unwrapped, TextEnv):
        return env.unwrapped.problem_set
    return None


def posed_problem(env: gymnasium.Env) -> Problem | None:
    """The problem of the environment's last `reset`. Only a `TextEnv` has one."""
    with contextlib.suppress(gymnasium.error.ResetNeeded):
        if isinstance(env.unwrapped, TextEnv):
            return env.unwrapped.current_problem
    return None


def is_wrapped(env: gymnasium.Env) -> bool:
    """Whether it has a wrapper other than the checks that `gymnasium.make` adds."""
    while isinstance(env, gymnasium.Wrapper) and type(env).__name__ in ("OrderEnforcing", "PassiveEnvChecker"):
        env = env.env
    return env is not env.unwrapped


def remarks(env: gymnasium.Env) -> list[str]:
    """What the environment wants the user to know about its data."""
    if isinstance(env.unwrapped, TextEnv):
        return env.unwrapped.remarks
    return []


def _shipped_copy(path: str) -> str:
    if os.path.isabs(path) and not os.path.exists(path):
        package = importlib.util.find_spec(SHIPPED_PACKAGE)
        if package and package.origin:
            copy = Path(package.origin).parent / path.lstrip("/")
            if copy.exists() or any(char in path for char in "*?["):
                return str(copy)
    return path
