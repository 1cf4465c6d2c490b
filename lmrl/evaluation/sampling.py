"""The config with which commands sample outside a run. It has the defaults of any other."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from lmrl.config.base import LMConfig, Planned
from lmrl.config.layout import Layout
from lmrl.config.tasks import TRAIN, Task, tasks_of
from lmrl.env_api.factory import MATH_ENV, remarks
from lmrl.errors import UserError
from lmrl.errors.messages import logger
from lmrl.models.hardware import default_device, prepare_process
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.engines.base import choose_engine
from lmrl.storage.resolving import ResolvedModel, resolve_model
from lmrl.storage.run_folder import RunFolder
from lmrl.types import ModelSource

_AS_IN_TRAINING = ("temperature", "top_p", "max_response_tokens")


def config_for(model: ResolvedModel, settings: Mapping[str, Any]) -> LMConfig:
    """Returns a config that samples in this process. `settings` are its attributes that the user has given."""
    config = LMConfig().with_changes(**{"stop": model.trained_with.get("stop", []), **settings})
    engine = choose_engine(config.engine, has_gpu=default_device().type != "cpu")
    return config.with_planned(Planned(model.source, None, Layout.of(config))).with_layout(engine=engine)


@contextlib.contextmanager
def loading_as_trained(given: ModelSource, settings: Mapping[str, Any]) -> Iterator[tuple[ResolvedModel, LMConfig]]:
    """Yields a model, and a config with its files that samples as its training did, apart from `settings`."""
    prepare_process()
    best = RunFolder(Path(given.path)).best
    if (best / "config.json").exists():
        logger.warning(f"Using the run's newest model. For its best model, use --model {best}.")
    model = resolve_model(given)
    as_trained = {key: model.trained_with[key] for key in _AS_IN_TRAINING if key in model.trained_with}
    config = config_for(model, {**as_trained, **settings})
    with model.temporary_files() as source:
        yield model, config.with_planned(Planned(source, None, config.layout))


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
