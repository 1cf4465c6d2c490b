"""Samples a set of problems into a file as they finish, so that an interrupted job goes on where it stopped."""

import contextlib
import functools
import hashlib
import json
import os
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from lmrl import plugins
from lmrl.concurrency import progress
from lmrl.config.base import LMConfig, Planned
from lmrl.config.tasks import Task
from lmrl.env_api.factory import problem_set
from lmrl.env_api.text_env import TextEnv
from lmrl.errors import UserError, secrets
from lmrl.errors.messages import logger
from lmrl.evaluation.records import record_of
from lmrl.files import jsonl
from lmrl.files.jsonl import Record
from lmrl.models.codec import Codec
from lmrl.models.hardware import default_device, prepare_process
from lmrl.models.source import check_has_weights
from lmrl.rewards.contract import Posed
from lmrl.rewards.failures import EnvFailure, ProblemLeftOut
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.runner import engine_settings
from lmrl.sampling.sampler import Sampler
from lmrl.storage.resolving import ResolvedModel
from lmrl.types import Group, Request, Response, Skipped, Turn


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:12]


def origin(config: LMConfig, task: Task, reward_runner: RewardRunner) -> dict[str, Any]:
    """All that decides the responses. Records of another origin must not be mixed in."""
    source = config.source
    model = Path(source.path)
    prompting = {key: value for key, value in vars(source).items() if value and key.startswith("chat_")}
    files = sorted(model.iterdir()) if model.is_dir() else [model]
    stamps = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.exists()]
    problems = [(problem.prompt, problem.answer) for problem in problem_set(reward_runner.env) or ()]
    return {
        "model": digest(stamps or source.path),
        "problems": digest(problems),
        "env_config": secrets.masked({key: value for key, value in task.env_config.items() if key != "data"}),
        **({"model_options": prompting} if prompting else {}),
        **({"stop": task.stop} if task.stop else {}),
        **({"turns": [task.max_turns, task.max_turn_tokens]} if task.max_turns > 1 or task.max_turn_tokens else {}),
        "precision": config.precision,
        "max_prompt_tokens": config.max_prompt_tokens,
        **{
            key: getattr(task, key) for key in ("env", "samples", "temperature", "top_p", "max_response_tokens", "seed")
        },
    }


class ResponseStore:
    """A JSONL file with one model's responses to one task, to which sampling appends as problems finish."""

    def __init__(self, path: Path, task: Task, made_by: dict[str, Any], positions: Iterable[int]) -> None:
        self.path = path
        self.task = task
        self.positions = list(positions)
        self._reward_digest: str | None = None
        self._origin_path = path.with_suffix(".origin.json")
        self._origin = json.loads(jsonl.line(made_by))
        if path.exists():
            stored = secrets.masked(next(jsonl.read(self._origin_path), {}))
            differing = [key for key in self._origin | stored if stored.get(key) != self._origin.get(key)]
            if differing:
                raise UserError(
                    f"{path} holds responses that were made with another {', '.join(differing)}. "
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
        self._reward_digest = _reward_digest(reward_runner) if reward_runner.may_be_costly else None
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
                prompt, messages, _ = posed.opening
                if prompt != record["problem"]:
                    continue  # The environment now draws another problem, which is sampled anew.
                if "starts_in_thinking" not in record:
                    record["starts_in_thinking"] = codec().encode_prompt(messages or prompt)[1]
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

    def fill(self, sampler: Sampler) -> None:
        missing = self.missing()
        jsonl.replace(self._origin_path, [self._origin])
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


def _reward_digest(reward_runner: RewardRunner) -> str:
    """Changes with the problems' rows, the user's modules that are loaded, and the variables that those name."""
    env = reward_runner.env.unwrapped
    files = {getattr(sys.modules.get(base.__module__), "__file__", None) for base in type(env).__mro__}
    for name, module in list(sys.modules.items()):
        file = str(getattr(module, "__dict__", {}).get("__file__"))
        is_beside_the_user = file.startswith(tuple(plugins.user_folders)) and "-packages" not in file
        if (is_beside_the_user and not name.startswith("lmrl.")) or name.startswith("lmrl_file_"):
            files.add(file)
    code = "".join(
        Path(file).read_text(errors="replace") for file in sorted(filter(None, files)) if os.path.isfile(file)
    )
    named = set(re.findall(r"""["'](\w+)["']""", code))
    variables = {name: os.environ[name] for name in os.environ if name in named and not secrets.names_a_secret(name)}
    return digest([code, variables, repr(list(env.identity())) if isinstance(env, TextEnv) else None])


def _ids_of(outcome: Group | Skipped) -> Record:
    """A reward may read them."""
    if isinstance(outcome, Skipped):
        return {}
    return {"response_ids": [e.response_ids.tolist() for e in outcome.episodes]}


def _verdicts(reward_runner: RewardRunner, posed: Posed, record: Record) -> Record | None:
    """None for dialogues to which the environment now answers otherwise, since they would have gone on otherwise."""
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
            reward_runners = [RewardRunner(store.task) for store in stores]
            sampler = Sampler(settings, reward_runners, skip_env_errors=config.on_env_error == "skip")
        with contextlib.closing(sampler):
            for store in stores:
                store.fill(sampler)
