"""Samples a set of problems into a file as they finish, so that an interrupted job goes on where it stopped."""

import contextlib
import functools
import itertools
import json
from collections.abc import Iterable, Sequence
from pathlib import Path

from lmrl.concurrency import progress
from lmrl.config.base import LMConfig, Planned
from lmrl.config.recipe import plain
from lmrl.config.tasks import Task
from lmrl.env_api.factory import problem_set
from lmrl.env_api.text_env import TextEnv
from lmrl.errors import UserError
from lmrl.errors.messages import logger
from lmrl.evaluation import origin
from lmrl.evaluation.origin import Origin
from lmrl.evaluation.records import record_of
from lmrl.evaluation.saved import origin_file
from lmrl.files import jsonl
from lmrl.files.jsonl import Record
from lmrl.models.codec import Codec
from lmrl.models.hardware import default_device, prepare_process
from lmrl.models.source import check_has_weights
from lmrl.rewards.contract import Posed
from lmrl.rewards.failures import EnvFailure, ProblemLeftOut
from lmrl.rewards.runner import Preview, RewardRunner
from lmrl.sampling.runner import engine_settings
from lmrl.sampling.sampler import Sampler
from lmrl.storage import migrate, resuming
from lmrl.storage.resolving import ResolvedModel
from lmrl.types import Group, Request, Response, Skipped, Turn, digest_values


def describe_responses(model: ResolvedModel, config: LMConfig, task: Task, of_set: Origin) -> Origin:
    """Returns the origin of a model's responses to a set. `of_set` is what `describe_stored_set` has returned."""
    of_model = {"model": model.source.path, "weights": model.weights_digest, "iteration": model.iteration}
    return of_model | of_set | origin.describe_sampling(config, task)


def describe_stored_set(reward_runner: RewardRunner, previews: Sequence[Preview]) -> Origin:
    """As `origin.describe_set`. Responses are saved by position in the whole set, so that a limit may be raised."""
    problems = problem_set(reward_runner.env) or ()
    texts = ((problem.prompt, problem.answer) for problem in problems)
    whole_set = digest_values(itertools.chain(texts, reward_runner.digest_pictures()))
    return origin.describe_set(reward_runner, previews) | {"whole_set": whole_set}


class ResponseStore:
    """A JSONL file with one model's responses to one task, to which sampling appends as problems finish."""

    def __init__(self, path: Path, task: Task, made_by: Origin, positions: Iterable[int]) -> None:
        self.path = path
        self.task = task
        self.positions = list(positions)
        self.origin: Origin = json.loads(jsonl.line(made_by))
        self._reward_digest: str | None = None
        self._origin_path = origin_file(path)
        if path.exists():
            stored = next(jsonl.read(self._origin_path), {})
            differences = migrate.find_unproven(stored, made_by["model"], task.env_config)
            differences += origin.find_differences([migrate.upgrade_origin(stored), self.origin], origin.OF_RESPONSES)
            if differences:
                raise UserError(
                    f"{path} holds responses that differ from this command's in {', '.join(differences)}. "
                    "Choose another --out, or delete that file."
                )

    def missing(self) -> list[int]:
        done = {record["position"] for record in jsonl.read(self.path)}
        return [position for position in self.positions if position not in done]

    def records(self) -> Iterable[Record]:
        wanted = set(self.positions)
        return (record for record in jsonl.read(self.path) if record["position"] in wanted)

    def grade_again(self, reward_runner: RewardRunner, model: ResolvedModel, config: LMConfig, always: bool) -> None:
        """Saved responses are reused. So are the verdicts of a costly reward, as long as its code is the same."""
        self._reward_digest = self._digest_reward(reward_runner) if reward_runner.may_be_costly else None
        codec = functools.cache(lambda: Codec(model.without_weights))
        wanted = set(self.positions)
        kept = []
        for record in jsonl.read(self.path):
            if record.get("cause") == "env_errors":
                continue  # It gets another try.
            if record["position"] in wanted and "skipped" not in record:
                try:
                    posed = reward_runner.pose(record["position"])
                except ProblemLeftOut:
                    continue  # Sampling will count it.
                if posed.opening.prompt != record["problem"] or posed.opening.pictures_digest != record.get("pictures"):
                    continue  # The environment now draws another problem, which is sampled anew.
                if "starts_in_thinking" not in record:
                    record["starts_in_thinking"] = codec().encode_prompt(posed.opening.asked)[1]
                if always or not self._reward_digest or record.get("reward_digest") != self._reward_digest:
                    try:
                        verdicts = _verdicts(reward_runner, posed, record)
                    except EnvFailure:
                        if config.on_env_error == "raise":
                            raise
                        continue
                    if not verdicts:
                        continue
                    record |= verdicts | {"reward_digest": self._reward_digest}
            kept.append(record)
        if self.path.exists():
            jsonl.replace(self.path, kept)
            jsonl.replace(self._origin_path, [self.origin])

    def _digest_reward(self, reward_runner: RewardRunner) -> str:
        """Returns a text that changes with the reward's code, models and settings, and with the problems' rows."""
        env = reward_runner.env.unwrapped
        rows = repr(list(env.identity())) if isinstance(env, TextEnv) else None
        settings = {key: value for key, value in self.task.env_config.items() if key != "data"}
        as_text = resuming.without_places(plain(settings, abridged=True))
        return digest_values([self.origin["reward_code"], self.origin["reward_models"], as_text, rows])

    def fill(self, sampler: Sampler) -> None:
        missing = self.missing()
        jsonl.replace(self._origin_path, [self.origin])
        jsonl.replace(self.path, jsonl.read(self.path))  # Drops a last line that a kill cut short.
        done = len(self.positions) - len(missing)
        if done and missing:
            logger.warning(
                f"{self.task.name}: resuming after {done} of {len(self.positions)} problems, whose responses are "
                "already saved."
            )
        with progress.showing(self.task.name, len(self.positions)) as show_done:
            show_done(done)
            for outcome in sampler.sample(Request(self.task.name, position) for position in missing):
                jsonl.append(
                    self.path, [record_of(outcome) | _ids_of(outcome) | {"reward_digest": self._reward_digest}]
                )
                done += 1
                show_done(done)
                if isinstance(outcome, Skipped):
                    logger.warning(f"Skipped: {outcome.message}")


def _ids_of(outcome: Group | Skipped) -> Record:
    """A reward may read them."""
    if isinstance(outcome, Skipped):
        return {}
    return {"response_ids": [e.response_ids.tolist() for e in outcome.episodes]}


def _verdicts(reward_runner: RewardRunner, posed: Posed, record: Record) -> Record | None:
    """None for dialogues to which the environment now answers otherwise, since they would have gone on otherwise.

    It is also None for an agent's episodes, whose reward may depend on all that the agent did.
    """
    if posed.opening.run_agent:
        return None
    if not posed.is_dialogue:
        ids = record.get("response_ids") or [()] * len(record["responses"])
        triples = zip(record["responses"], record["truncated"], ids, strict=True)
        responses = [Response(text, cut, record["starts_in_thinking"], of_text) for text, cut, of_text in triples]
        steps = reward_runner.score(posed, responses)
        return {"rewards": [step.reward for step in steps], "infos": [step.info for step in steps]}
    single = ([vars(Turn(*pair))] for pair in zip(record["responses"], record["truncated"], strict=True))
    verdicts: Record = {"rewards": [], "infos": []}
    for turns in record.get("dialogues") or single:
        steps = reward_runner.dialogues.replay(
            posed, (Response(t["response"], t["truncated"], t["starts_in_thinking"]) for t in turns)
        )
        if [step.observation for step in steps] != [turn["observation"] for turn in turns]:
            return None
        if [step.context for step in steps[:-1]] != [turn.get("context") for turn in turns[1:]]:
            return None
        for turn, step in zip(turns, steps, strict=True):
            turn["reward"] = step.reward
        verdicts["rewards"].append(sum(step.reward for step in steps))
        verdicts["infos"].append({key: value for step in steps for key, value in step.info.items()})
    return verdicts


def fill_all(model: ResolvedModel, config: LMConfig, stores: Sequence[ResponseStore]) -> None:
    """Samples the responses that the stores lack. It starts no engine if they lack none."""
    if not any(store.missing() for store in stores):
        return
    prepare_process(patches=config.patches)
    logger.info(f"Sampling {model.source.path} with the {config.layout.engine} engine.")
    with model.temporary_files() as source:
        check_has_weights(source)
        settings = engine_settings(config.with_planned(Planned(source, None, config.layout)), default_device().type)
        with progress.showing("Loading the model"):
            reward_runners = [RewardRunner(store.task, config.env_timeout_s) for store in stores]
            sampler = Sampler(settings, reward_runners, skip_env_errors=config.on_env_error == "skip")
        with contextlib.closing(sampler):
            for store in stores:
                store.fill(sampler)
