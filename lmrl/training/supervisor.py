"""Watches a run between its updates, and tells the user what is going wrong. It has no effect on what is learned."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import torch

from lmrl.config.base import LMConfig
from lmrl.env_api.info import AGENT_ERROR, AGENT_ERRORS
from lmrl.errors import UserError, causes
from lmrl.errors.messages import logger
from lmrl.files import jsonl
from lmrl.planning.savings import advice
from lmrl.storage.run_folder import RunFolder
from lmrl.training.health import HealthMonitor
from lmrl.training.journal import Journal
from lmrl.training.metrics import LogprobGapMonitor, warnings_for
from lmrl.types import Group

_ALWAYS_FAILING = 32
"""An agent that has failed so often, or in a whole batch, and has never yet returned, is taken to be broken."""
_CUDA_OUT_OF_MEMORY = 2
"""The `error_code` of a `torch.AcceleratorError` for an allocation that bypassed PyTorch's allocator."""


class Supervisor:
    """Is shown each update and each evaluation. It logs a warning for each fault."""

    def __init__(self, config: LMConfig, journal: Journal, folder: RunFolder, in_float32: bool) -> None:
        self._config = config
        self._journal = journal
        self._folder = folder
        self._gap = LogprobGapMonitor(config.max_logprob_gap, in_float32)
        self._agent_failures: Counter[str | None] = Counter()
        self._working_agents: set[str | None] = set()
        """Both go by the agent's part in a mix."""

    @cached_property
    def _health(self) -> HealthMonitor:
        """It starts from the logs, so that a resumed run knows its history and repeats no warning."""
        evaluations = list(jsonl.read(self._folder.evaluations))
        return HealthMonitor.after(jsonl.read(self._folder.metrics), evaluations)

    def watch_update(self) -> None:
        """Call this when the journal holds the metrics of an update."""
        row = self._journal.row
        for warning in warnings_for(row, self._gap.limit, self._gap.likely_cause(row)):
            logger.warning(warning)
        self._warn(self._health.observe(dict(row)))

    def watch_agents(self, groups: Sequence[Group]) -> None:
        """Raises if an agent fails whatever the model writes."""
        episodes = [episode for group in groups for episode in group.episodes]
        errors = {}
        for info in (episode.info for episode in episodes if AGENT_ERRORS in episode.info):
            if AGENT_ERROR in info:
                self._agent_failures[info.get("part")] += 1
                errors[info.get("part")] = info[AGENT_ERROR]
            else:
                self._working_agents.add(info.get("part"))
        for part, error in errors.items():
            count = self._agent_failures[part]
            if part not in self._working_agents and count >= min(_ALWAYS_FAILING, len(episodes)):
                raise UserError(
                    f"The agent has failed in all of its {count} episodes, so there is nothing to learn from. Mend it, "
                    f"or begin with a model that it can work with (`lmrl sft`). The last failure:\n{error}"
                )

    def watch_evaluation(self, evaluation: Mapping[str, Any], origins: Mapping[str, Any], iteration: int) -> None:
        """Takes what `evaluate` returned, and each set's origin."""
        for name, figures in evaluation.items():
            row = {"iteration": iteration, "set": name, "origin": origins.get(name)} | figures
            self._warn(self._health.observe_evaluation(row))

    def _warn(self, messages: list[str]) -> None:
        for message in messages:
            logger.warning(f"Warning: {message}")

    @contextlib.contextmanager
    def explaining_out_of_memory(self) -> Iterator[None]:
        """Adds to such an error the settings that would need less. It keeps its class, for code that catches it."""
        try:
            yield
        except Exception as error:
            chain = causes(error)
            if (
                isinstance(chain[-1], torch.OutOfMemoryError)
                or getattr(chain[-1], "error_code", 0) == _CUDA_OUT_OF_MEMORY
            ):
                for each in chain:
                    each.add_note(advice(self._journal.phase, self._config))
            raise
