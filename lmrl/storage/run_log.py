"""Writes a run's metrics, rollouts and evaluations, each iteration once."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tensorboardX import SummaryWriter

from lmrl.env_api.info import AGENT_ERROR, ANSWER, CORRECT, RULE
from lmrl.errors.messages import logger
from lmrl.files import jsonl
from lmrl.files.jsonl import Record
from lmrl.files.pictures import make_thumbnail
from lmrl.storage.mirror import Mirror
from lmrl.storage.run_folder import RunFolder
from lmrl.types import Episode, Group

_LAST_UPLOADS_AFTER = (0, 1, 3)
"""The seconds before each try at the end of a trial."""


def rollout_rows(number: int, group: Group, advantages: Sequence[float] | np.ndarray) -> list[Record]:
    rows = [
        {
            "group": number,
            "prompt": group.prompt,
            "response": episode.response,
            "prompt_ids": group.prompt_ids.tolist(),
            "response_ids": episode.response_ids.tolist(),
            "truncated": episode.truncated,
            "reward": episode.reward,
            "advantage": float(advantage),
            "answer": episode.info.get(ANSWER),
            **{key: episode.info[key] for key in (CORRECT, RULE, AGENT_ERROR) if key in episode.info},
            "weights_version": episode.weights_version,
            **_about_turns(episode),
        }
        for episode, advantage in zip(group.episodes, advantages, strict=True)
    ]
    if group.pictures:
        for row in rows:
            row |= {"pictures": group.pictures.digest, "source_row": group.source_row}
        rows[0]["thumbnails"] = [make_thumbnail(file) for file in group.pictures.files]
    return rows


def _about_turns(episode: Episode) -> Record:
    tokens: Record
    if episode.calls:
        calls = [{"prompt_ids": prompt.tolist(), "response_ids": ids.tolist()} for prompt, ids in episode.calls]
        tokens = {"calls": calls}
    elif episode.loss_mask is not None:
        tokens = {"loss_mask": episode.loss_mask.astype(int).tolist()}
    else:
        return {}
    return tokens | {"turns": len(episode.turns), "cut_off": episode.cut_off, "dialogue": episode.dialogue()}


class RunLog:
    """Writes the metrics, the rollouts, the evaluations and the TensorBoard events of a run's folder."""

    def __init__(self, path: Path, tensorboard: bool, mirror: tuple[Any, str] | None = None) -> None:
        """`tensorboard` is off under a Tuner, which writes events itself. `mirror` is a file system and a path."""
        self.folder = RunFolder(path)
        self.folder.hold()
        self._mirror = Mirror(self.folder, *mirror) if mirror else None
        self._tensorboard = tensorboard
        self._events: SummaryWriter | None = None
        self._last: int | None = None

    def rewind(self, iteration: int) -> None:
        """Forgets what was logged after `iteration`, since those iterations are about to be run again."""
        if self._last == iteration:
            return
        self._last = iteration
        for written_at, file in list(self.folder.files_of_iterations()):
            if written_at > iteration:
                file.unlink()
        for path in (self.folder.metrics, self.folder.evaluations):
            if path.exists():
                jsonl.replace(path, [row for row in jsonl.read(path) if iteration and row["iteration"] <= iteration])
        if self._tensorboard:
            self._close_events()
            for events in self.folder.event_files():
                events.unlink()
            self._events = SummaryWriter(str(self.folder.tensorboard), flush_secs=5)
            for row in jsonl.read(self.folder.metrics):
                self._plot(row)

    def take_back_failed_evaluation(self, iteration: int) -> bool:
        """Whether the run had failed in this iteration's evaluation. Any sets that had finished are then forgotten."""
        if not self.folder.owes_evaluation(iteration):
            return False
        file = self.folder.evaluations
        jsonl.replace(file, [row for row in jsonl.read(file) if row["iteration"] < iteration])
        return True

    def complete_last_row(self, evaluation_metrics: Record) -> Record:
        """Adds the evaluation that had failed to the last iteration's metrics, and returns that row."""
        *rows, last = jsonl.read(self.folder.metrics)
        del last["evaluation_failed"]
        last |= evaluation_metrics
        jsonl.replace(self.folder.metrics, [*rows, last])
        return last

    def rollouts(self, iteration: int, groups: Sequence[Group], advantages: np.ndarray) -> None:
        rows = [row for number, group in enumerate(groups) for row in rollout_rows(number, group, advantages[number])]
        if rows:
            jsonl.replace(self.folder.rollout_file(iteration), rows)

    def evaluation(self, iteration: int, name: str, records: list[Record], figures: Record, origin: Record) -> None:
        jsonl.replace(self.folder.evaluation_file(name, iteration), records)
        jsonl.append(self.folder.evaluations, [{"iteration": iteration, "set": name} | figures | {"origin": origin}])

    def metrics(self, row: Record) -> None:
        jsonl.append(self.folder.metrics, [row])
        self._last = row["iteration"]
        self._plot(row)
        failures = self._mirror.update() if self._mirror else []
        if failures:
            logger.warning(f"{failures[0]} It will be tried again after the next iteration.")

    def close(self) -> None:
        self._close_events()
        if not self._mirror:
            return
        for pause in _LAST_UPLOADS_AFTER:
            time.sleep(pause)
            failures = self._mirror.update()
            if not failures:
                return
        logger.warning(f"{failures[0]} The logs are complete in {self.folder.path}.")

    def _close_events(self) -> None:
        if self._events:
            self._events.close()
            self._events = None

    def _plot(self, row: Record) -> None:
        if self._events:
            for name, value in row.items():
                if isinstance(value, int | float):
                    self._events.add_scalar(name.replace("@", "_at_"), value, row["iteration"])
            self._events.flush()
