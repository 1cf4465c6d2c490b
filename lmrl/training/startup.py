"""From whatever an algorithm is given to its `Plan`, and from there to running actors and open logs."""

import contextlib
import itertools
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pyarrow.fs import FileSystem
from ray.rllib.env.env_runner_group import EnvRunnerGroup
from ray.tune import PlacementGroupFactory

from lmrl.cluster import start
from lmrl.cluster.learner_pool import LearnerPool
from lmrl.concurrency import progress
from lmrl.config import stored
from lmrl.config.base import LMConfig
from lmrl.config.param_space import unknown_keys
from lmrl.config.pickling import check_picklable
from lmrl.config.recipe import Recipe, RunSettings, plain
from lmrl.errors import UserError, first_line, notes_of
from lmrl.errors.messages import logger
from lmrl.files import jsonl
from lmrl.files.jsonl import Record
from lmrl.models import hub_access
from lmrl.planning import placement
from lmrl.storage import fingerprints, migrate, resuming, snapshots
from lmrl.storage.run_folder import RunFolder
from lmrl.storage.run_log import RunLog
from lmrl.training.plan import Plan, is_in_a_trial, prepare

PLAN_KEY = "lmrl_plan"
"""Under this key, `lmrl.train` puts the plan into the dict that Tune hands to the trial."""

Given = Plan | LMConfig | dict[str, Any] | None
"""What an algorithm may be made from. A dict is Tune's, or a stored config from RLlib's own `from_checkpoint`."""


def find_plan(algorithm_class: Any, given: Given) -> Plan:
    """Returns the plan that was given, or else prepares one."""
    if isinstance(given, Plan):
        return given
    earlier = None
    if isinstance(given, dict):
        if PLAN_KEY in given:
            return given[PLAN_KEY]
        if migrate.is_old_config(given):
            given = migrate.upgrade_config(given)
        earlier = given.get("earlier") if stored.is_stored(given) else None
    return _prepare_unmanaged(_as_config(algorithm_class, given), earlier)


def plan_restoring(checkpoint: Path, manifest: dict[str, Any], config: LMConfig | None) -> tuple[Plan, list[Record]]:
    """Plans a run that goes on from a checkpoint, with `config` if there is one. Also returns the changes to record."""
    stored_config = snapshots.read_config(checkpoint, manifest)
    before = _as_config(stored_config["algorithm"], stored_config)
    if config is None:
        _warn_of_replaced_classes(before)
        return _prepare_unmanaged(before, manifest), []
    now = _as_config(before.algo_class, config)
    if now.lr is None:
        now.lr = before.lr
    changes = resuming.find_changes_to_config(before, now, checkpoint)
    plan = _prepare_unmanaged(now, manifest)
    fingerprints.check(manifest, plan.inputs.fingerprints, plan.config, same_settings=True)
    return plan, changes


def request_resources(algorithm_class: Any, given: LMConfig | dict[str, Any]) -> PlacementGroupFactory:
    """Returns what Tune reserves for a trial. Tune asks for this in the user's own process, before the trial exists."""
    hub_access.offer()
    if isinstance(given, dict) and PLAN_KEY in given:
        return placement.placement_group(given[PLAN_KEY].config)
    config = _as_config(algorithm_class, given)
    config.validate()
    return placement.placement_group(placement.allocate(config, True, start.nodes()))


def _prepare_unmanaged(config: LMConfig, earlier: Mapping[str, Any] | None) -> Plan:
    name = plain(config.algo_class, abridged=False)
    plan = prepare(Recipe(name, config, RunSettings(), abridged=True), earlier=earlier)
    logger.warning(f"Sampling with the {plan.layout.engine} engine.")
    return plan


def _as_config(algorithm_class: Any, given: LMConfig | dict[str, Any] | None) -> LMConfig:
    """Returns a config of the algorithm's own, from a user's, from a stored one, or from Tune's dict."""
    if isinstance(given, LMConfig):
        check_picklable(given.as_sections())
        config = given.copy(copy_frozen=False)
    elif given and stored.is_stored(given):
        config = stored.to_config(given)
    else:
        config = algorithm_class.get_default_config()
        for warning in unknown_keys(given or {}, config):
            logger.warning(warning)
        config.update_from_dict(given or {}).language_model(config.model_path).evaluation(sets=config.eval_sets)
    config.algo_class = algorithm_class
    config.env_runner_cls = config.env_runner_cls or algorithm_class.runner_class
    config.planned = None  # The config may be that of another algorithm, and may have been changed since.
    return config


def _warn_of_replaced_classes(config: LMConfig) -> None:
    """In a notebook, running a cell again makes a new class, while the checkpoint keeps a copy of the old one."""
    for value in [type(config), *vars(config).values()]:
        is_notebooks = isinstance(value, type) and value.__module__ == "__main__"
        if is_notebooks and getattr(sys.modules["__main__"], value.__name__, value) is not value:
            logger.warning(
                f"The checkpoint has its own copy of the class {value.__name__}, and goes on with that. To use the "
                "present one, pass `config=` to `from_checkpoint`."
            )


@contextlib.contextmanager
def starting(plan: Plan, until_stopped: contextlib.ExitStack) -> Iterator[None]:
    """Connects to Ray, and reserves the devices of the actors that start in the block."""
    try:
        plan.recipe.config.import_user_code()
        start.connect()
        hub_access.offer()
        if is_in_a_trial():
            yield
        else:
            with placement.reserving(plan.config, until_stopped), progress.showing("Loading the model"):
                yield
    except Exception as error:
        if plan.folder:  # Of an error in a trial's constructor, Ray would give the driver only a traceback's text.
            failure = {"is_users": isinstance(error, UserError), "kind": type(error).__name__, "notes": notes_of(error)}
            failure["message"] = str(error) if isinstance(error, UserError) else first_line(error)
            jsonl.replace(RunFolder(plan.folder).start_failure, [failure])
        raise


def open_log(plan: Plan, trial_storage: tuple[FileSystem, str] | None, logdir: Path) -> RunLog:
    """Opens the logs in the managed run's folder, or in the Tune trial's, or else in RLlib's `logdir`."""
    if plan.folder:
        return RunLog(plan.folder, tensorboard=True)
    if trial_storage is None:
        log = RunLog(logdir, tensorboard=True)
    elif trial_storage[0].type_name == "local":
        log = RunLog(Path(trial_storage[1]), tensorboard=False)
    else:
        log = RunLog(logdir, tensorboard=False, mirror=trial_storage)
    log.folder.write_config(plan.recipe)
    return log


def review_self_checks(config: LMConfig, learners: LearnerPool, runners: EnvRunnerGroup) -> None:
    """Tells the user what the actors' self-checks have turned off, and raises if the run then no longer fits."""
    remarks, failed = learners.call(lambda learner: (learner.remarks, learner.policy.scorer.failed_paths))
    of_engines = runners.foreach_env_runner(lambda runner: runner.engine_remarks())
    for remark in itertools.chain(remarks, *of_engines):
        logger.warning(remark)
    try:
        placement.check_after_fallback(config, failed)
    except UserError as error:
        raise UserError(" ".join([*remarks, str(error)])) from None
