"""From what an algorithm is given to the config that its actors start with."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import ray
from ray.tune import PlacementGroupFactory

from lmrl import plugins
from lmrl.cluster import start
from lmrl.concurrency import progress
from lmrl.config.base import LMConfig
from lmrl.config.param_space import unknown_keys
from lmrl.config.pickling import check_picklable
from lmrl.errors import UserError
from lmrl.models import hub_access
from lmrl.planning import placement
from lmrl.sampling.engines.base import engine_of
from lmrl.training.journal import logger
from lmrl.training.preflight import check_lora_modules, examine, pinned, with_teacher_exported


def as_config(algorithm_class: Any, given: LMConfig | dict[str, Any] | None, warn: Callable[[str], None]) -> LMConfig:
    """A config of the algorithm's own, from a user's, from a stored one, or from the dict that Tune makes of one."""
    if isinstance(given, LMConfig):
        check_picklable(given.as_sections())
        config = given.with_changes()
    elif is_stored(given):
        config = LMConfig.from_state(given or {})
    else:
        config = algorithm_class.get_default_config()
        for warning in unknown_keys(given or {}, config):
            warn(warning)
        config.update_from_dict(given or {}).language_model(config.model_path).evaluation(sets=config.eval_sets)
    config.env_runner_cls = config.env_runner_cls or algorithm_class.runner_class
    config.lr = config.resolved_lr  # Checkpoints then store a number, whatever the default becomes.
    return config


def is_stored(given: object) -> bool:
    """Whether this is a config's state, as a checkpoint holds it."""
    return isinstance(given, dict) and "class" in given


def resource_request(config: LMConfig) -> PlacementGroupFactory:
    """What Tune reserves for a trial. Tune asks for this in the user's own process."""
    config.validate()
    hub_access.offer()
    return placement.placement_group(with_teacher_exported(config, logger.warning))


def examined(config: LMConfig, notify: Callable[[str], None], is_new: bool) -> LMConfig:
    """Checks the config and its inputs, and returns a copy that knows what was found."""
    config = config.with_changes()
    config.import_user_code()
    config.validate()
    config = pinned(config)
    if config.run_context.run.folder:  # `lmrl.train` has made these checks, and shown their remarks.
        findings = examine(config, lambda _: None, try_a_step=False)
    else:
        if is_new:
            check_lora_modules(config)
        findings = examine(config, notify, try_a_step=False)
        notify(f"Sampling with the {engine_of(config)} engine.")
    config = config.with_context(findings=findings)
    config.remember_user(folders=list(plugins.user_folders))
    return config


@contextlib.contextmanager
def placed(config: LMConfig, until_stopped: contextlib.ExitStack) -> Iterator[LMConfig]:
    """Connects to Ray, and yields the config with its resources resolved. The actors must start in the block."""
    start.connect()
    hub_access.offer()
    under_tune = ray.util.get_current_placement_group() is not None
    config = placement.placed(config, under_tune)
    if under_tune:
        yield config
    else:
        with placement.reserving(config, until_stopped), progress.showing("Loading the model"):
            yield config


def review_self_checks(algorithm: Any) -> None:
    """Tells the user what the actors' self-checks have turned off, and raises if the run then no longer fits."""
    remarks, failed = algorithm.learners.call(lambda learner: (learner.remarks, learner.policy.scorer.failed_paths))
    of_engines = algorithm.env_runner_group.foreach_env_runner(lambda runner: runner.engine_remarks())
    for remark in dict.fromkeys(itertools.chain(remarks, *of_engines)):
        algorithm.notify(remark)
    try:
        placement.check_after_fallback(algorithm.config, failed)
    except UserError as error:
        raise UserError(" ".join([*remarks, str(error)])) from None
