"""The config with which `lmrl eval`, `lmrl chat` and `lmrl data filter` sample. It has the defaults of any other."""

import contextlib
from collections.abc import Mapping
from typing import Any

from lmrl.config.base import LMConfig, Planned
from lmrl.config.layout import Layout
from lmrl.config.tasks import TRAIN, Task, tasks_of
from lmrl.env_api.factory import MATH_ENV, remarks
from lmrl.errors import UserError
from lmrl.errors.messages import logger
from lmrl.models.hardware import default_device
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.engines.base import choose_engine
from lmrl.storage.resolving import ResolvedModel


def config_for(model: ResolvedModel, settings: Mapping[str, Any]) -> LMConfig:
    """Returns a config that samples in this process. `settings` are its attributes that the user has given."""
    config = LMConfig().with_changes(**{"stop": model.trained_with.get("stop", []), **settings})
    engine = choose_engine(config.engine, has_gpu=default_device().type != "cpu")
    return config.with_planned(Planned(model.source, None, Layout.of(config))).with_layout(engine=engine)


def evaluation_tasks(config: LMConfig) -> dict[str, Task]:
    """Returns the tasks of the config's evaluation sets, by name."""
    return {name: task for name, task in tasks_of(config).items() if name != TRAIN}


def open_reward_runner(task: Task, config: LMConfig, stack: contextlib.ExitStack) -> RewardRunner:
    """Creates the task's environment until the stack is closed, and logs what it says about its data."""
    try:
        reward_runner = stack.enter_context(contextlib.closing(RewardRunner(task, config.env_timeout_s)))
    except UserError as error:
        if task.env == MATH_ENV:
            error.add_note("A setting's flag is spelled like --problem-column. To read as a run did, add --env RUN.")
        raise
    for line in remarks(reward_runner.env):
        logger.warning(line)
    return reward_runner
