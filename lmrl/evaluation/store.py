"""Samples a set of problems into a file as they finish, so that an interrupted job goes on where it stopped."""

import functools
import hashlib
import json
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from lmrl import plugins
from lmrl.concurrency import progress
from lmrl.config.tasks import Task
from lmrl.env_api.factory import problem_set
from lmrl.env_api.text_env import TextEnv
from lmrl.errors import UserError, secrets
from lmrl.evaluation.records import record_of
from lmrl.files import jsonl
from lmrl.files.jsonl import Record
from lmrl.models.codec import Codec
from lmrl.models.hardware import prepare_process
from lmrl.models.source import check_has_weights
from lmrl.rewards.contract import ProblemLeftOut
from lmrl.rewards.runner import EnvFailure, RewardRunner
from lmrl.sampling.engines.base import EngineSettings
from lmrl.sampling.sampler import Sampler
from lmrl.storage import checkpoints
from lmrl.storage.export import export
from lmrl.types import Group, Request, Response, Skipped, Turn


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:12]


def origin(settings: EngineSettings, reward_runner: RewardRunner) -> dict[str, Any]:
    """All that decides the responses. Records of another origin must not be mixed in."""
    model, task = Path(settings.model_path), reward_runner.task
    files = sorted(model.iterdir()) if model.is_dir() else [model]
    stamps = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.exists()]
    problems = [(problem.prompt, problem.answer) for problem in problem_set(reward_runner.env) or ()]
    return {
        "model": digest(stamps or settings.model_path),
        "problems": digest(problems),
        "env_config": secrets.masked({key: value for key, value in task.env_config.items() if key != "data"}),
        **({"model_options": settings.model_options} if settings.model_options else {}),
        **({"stop": task.stop} if task.stop else {}),
        **({"turns": [task.max_turns, task.max_turn_tokens]} if task.max_turns > 1 or task.max_turn_tokens else {}),
        "precision": settings.precision,
        "max_prompt_tokens": settings.max_prompt_tokens,
        **{
            key: getattr(task, key) for key in ("env", "samples", "temperature", "top_p", "max_response_tokens", "seed")
        },
    }


class ResponseStore:
    """A JSONL file with one model's responses to one task, to which sampling appends as problems finish."""

    def __init__(self, path: Path, task: Task, made_by: dict[str, Any], positions: Iterable[int]) -> None:
        self.path, self.task, self.positions = path, task, list(positions)
        self.skips_env_errors = False
        self._reward_digest: str | None = None
        self._origin_path, self._origin = path.with_suffix(".origin.json"), json.loads(jsonl.line(made_by))
        if path.exists():
            stored = secrets.masked(next(jsonl.read(self._origin_path), {}))
            if differing := [key for key in self._origin | stored if stored.get(key) != self._origin.get(key)]:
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

    def grade_again(self, reward_runner: RewardRunner, settings: EngineSettings, always: bool = False) -> None:
        """Saved responses are reused. So are the verdicts of a costly reward, as long as its code is the same."""
        self._reward_digest = _reward_digest(reward_runner) if reward_runner.may_be_costly else None
        codec = functools.cache(lambda: _codec(settings))
        wanted, kept = set(self.positions), []
        for record in jsonl.read(self.path):
            if record.get("cause") == "env_errors":
                continue  # It gets another try.
            if record["position"] in wanted and "skipped" not in record:
                try:
                    prompt, messages = reward_runner.pose(record["position"])
                except ProblemLeftOut:
                    continue  # Sampling will count it.
                if prompt != record["problem"]:
                    continue  # The environment now draws another problem, which is sampled anew.
                if "starts_in_thinking" not in record:
                    record["starts_in_thinking"] = codec().encode_prompt(messages or prompt)[1]
                if always or not self._reward_digest or record.get("reward_digest") != self._reward_digest:
                    if not (verdicts := self._new_verdicts(reward_runner, record)):
                        continue
                    record |= verdicts | {"reward_digest": self._reward_digest}
            kept.append(record)
        if self.path.exists():
            jsonl.replace(self.path, kept)

    def _new_verdicts(self, reward_runner: RewardRunner, record: Record) -> Record | None:
        try:
            return _verdicts(reward_runner, record)
        except EnvFailure:
            if not self.skips_env_errors:
                raise
            return None

    def fill(self, sampler: Sampler, remark: Callable[[str], None]) -> None:
        missing = self.missing()
        jsonl.replace(self._origin_path, [self._origin])
        jsonl.replace(self.path, jsonl.read(self.path))  # Drops a last line that a kill cut short.
        done = len(self.positions) - len(missing)
        if done and missing:
            remark(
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
                    remark(f"Skipped: {outcome.message}")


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
    return {} if isinstance(outcome, Skipped) else {"response_ids": [e.response_ids.tolist() for e in outcome.episodes]}


def _with_stored(settings: EngineSettings) -> dict[str, Any]:
    """A checkpoint is prompted as it was trained, unless the user says otherwise."""
    stored = checkpoints.manifest_in(Path(settings.model_path))["language_model"]
    return stored | {"revision": None} | settings.model_options


def _codec(settings: EngineSettings) -> Codec:
    if Path(settings.model_path, checkpoints.MANIFEST).exists():
        base = str(Path(settings.model_path, checkpoints.BASE))
        settings = replace(settings, model_path=base, model_options=_with_stored(settings))
    return Codec(settings.source)


def _verdicts(reward_runner: RewardRunner, record: Record) -> Record | None:
    """None for dialogues to which the environment now answers otherwise, since they would have gone on otherwise."""
    position, prompt = record["position"], record["problem"]
    if not reward_runner.posed_a_dialogue:
        ids = record.get("response_ids") or [()] * len(record["responses"])
        triples = zip(record["responses"], record["truncated"], ids, strict=True)
        responses = [Response(text, cut, record["starts_in_thinking"], of_text) for text, cut, of_text in triples]
        rewards, infos = zip(*reward_runner.rewards_of(position, prompt, responses), strict=True)
        return {"rewards": list(rewards), "infos": list(infos)}
    single = ([vars(Turn(*pair))] for pair in zip(record["responses"], record["truncated"], strict=True))
    verdicts: Record = {"rewards": [], "infos": []}
    for turns in record.get("dialogues") or single:
        steps = reward_runner.replay(
            position, prompt, (Response(t["response"], t["truncated"], t["starts_in_thinking"]) for t in turns)
        )
        if [step.observation for step in steps] != [turn["observation"] for turn in turns]:
            return None
        for turn, step in zip(turns, steps, strict=True):
            turn["reward"] = step.reward
        verdicts["rewards"].append(sum(step.reward for step in steps))
        verdicts["infos"].append({key: value for step in steps for key, value in step.info.items()})
    return verdicts


def fill_all(settings: EngineSettings, stores: Sequence[ResponseStore], remark: Callable[[str], None]) -> None:
    """Starts an engine, unless nothing is missing. The model may be a checkpoint."""
    if not any(store.missing() for store in stores):
        return
    prepare_process(patches=settings.patches)
    remark(f"Sampling {settings.model_path} with the {settings.engine} engine.")
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(settings.model_path)
        if (source / checkpoints.MANIFEST).exists():
            checkpoints.verified(source)  # No other checkpoint may stand in for it.
            export(source, Path(scratch, "model"), remark=remark)
            settings = replace(settings, model_path=f"{scratch}/model", model_options=_with_stored(settings))
        check_has_weights(settings.source)
        with progress.showing("Loading the model"):
            sampler = Sampler(settings, [RewardRunner(store.task) for store in stores], stores[0].skips_env_errors)
        try:
            for store in stores:
                store.fill(sampler, remark)
        finally:
            sampler.close()
