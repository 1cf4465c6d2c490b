"""Gathers a batch from the runners: replaces groups that cannot be used, and lets the learners start on the others."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from statistics import fmean

import numpy as np

from lmrl.cluster.learner_pool import LearnerPool
from lmrl.cluster.runner_pool import LocalRunner, RemoteRunners
from lmrl.config.base import LMConfig
from lmrl.errors import UserError
from lmrl.errors.messages import logger
from lmrl.training.journal import Journal
from lmrl.training.problem_sampler import ProblemOrder
from lmrl.types import Group, Skipped

_MAX_SKIPPED_IN_A_ROW = 200


def can_overlap(config: LMConfig, learners: LearnerPool) -> bool:
    """Says whether the learners begin on a batch while it is sampled. If the learner prevents that, it logs why."""
    if not config.layout.overlap:
        return False
    reason = learners.call(lambda learner: learner.why_no_overlap)
    if reason:
        logger.warning(f"training.overlap is off: {reason}.")
    return not reason


def gather(
    config: LMConfig,
    runners: LocalRunner | RemoteRunners,
    learners: LearnerPool,
    journal: Journal,
    order: ProblemOrder,
    overlaps: bool,
) -> list[Group]:
    """Samples one batch, and returns its groups in order. Only then does `order` move on to the next position."""
    position = order.position
    runners.catch_up()
    groups: list[Group] = []
    replaced: list[Group] = []
    scheduler = OverlapScheduler(config, learners) if overlaps else None
    allowed = int(config.refill_limit * config.prompts_per_batch)
    skipped_in_a_row = 0
    compares_each = bool(config.refill_limit) and learners.call(lambda learner: learner.compares_each_reward)
    has_equal_rewards = partial(_has_equal_rewards, compares_each=compares_each)
    while len(groups) < config.prompts_per_batch:
        missing = config.prompts_per_batch - len(groups)
        requests = order.make_requests(position, missing)
        if scheduler:
            outcomes = runners.sample(requests, config.group_size, scheduler.keep_learners_busy)
        else:
            outcomes = runners.sample(requests, config.group_size)
        equal: list[Group] = []
        sampled = []
        if scheduler and scheduler.is_repeatable:
            outcomes = _in_order(outcomes, position)
        for outcome in outcomes:
            sampled.append(outcome)
            skipped_in_a_row = skipped_in_a_row + 1 if isinstance(outcome, Skipped) else 0
            if isinstance(outcome, Skipped):
                journal.count_skipped(outcome)
                if skipped_in_a_row >= _MAX_SKIPPED_IN_A_ROW + config.prompts_per_batch:
                    raise UserError(f"{skipped_in_a_row} problems in a row were skipped. The last: {outcome.message}")
            elif len(replaced) < allowed and has_equal_rewards(outcome):
                equal.append(outcome)
            else:
                groups.append(outcome)
                if scheduler:
                    scheduler.offer(outcome)
        order.observe(sampled)
        # Which of them stay at the limit must not depend on which ended first.
        equal = _sorted(equal)
        room = allowed - len(replaced)
        replaced += equal[:room]
        groups += equal[room:]
        position += missing
    if config.refill_limit:
        _log_refilling(journal, groups, replaced, left=sum(map(has_equal_rewards, groups)))
    order.position = position
    return _sorted(groups)


class OverlapScheduler:
    """Hands finished groups to the learners while the rest are sampled."""

    def __init__(self, config: LMConfig, learners: LearnerPool) -> None:
        self._learners = learners
        self._enough = config.layout.tokens_per_pass * max(1, config.num_learners)
        on_cpu = not config.layout.gpus_per_runner
        self.is_repeatable = on_cpu and config.num_env_runners <= 1 and config.layout.engine == "transformers"
        """Such a run is the same bit for bit every time, so the order of the gradient's sum must be too."""
        # Sharded learners wait for each other in every pass, and more groups at a time divide more evenly.
        self._merges = config.sharded and not self.is_repeatable
        # While a runner in this process works, nothing can be handed over, so the learners need work in reserve.
        self._reserve = 0 if config.num_env_runners else 1
        self._waiting: list[Group] = []
        self._is_first = True

    def offer(self, group: Group) -> None:
        """Takes a finished group. The groups are handed over as soon as they fill a pass of every learner."""
        self._waiting.append(group)
        tokens = sum(len(episode.response_ids) for each in self._waiting for episode in each.episodes)
        if (self.is_repeatable and self._is_first) or (tokens >= self._enough and not self._merges):
            self._hand_over()

    def keep_learners_busy(self) -> None:
        """Hands over fewer groups only if the learners would be idle, since every pass has a fixed cost."""
        if self._waiting and not self.is_repeatable and self._learners.backlog() <= self._reserve:
            self._hand_over()

    def _hand_over(self) -> None:
        self._learners.accumulate(self._waiting, self._is_first)
        self._waiting = []
        self._is_first = False


def _has_equal_rewards(group: Group, compares_each: bool) -> bool:
    """With the length penalty or without: a group that is all wrong teaches nothing about the task."""
    if compares_each and any(len(scores) > 1 for scores in _scores_by_function(group).values()):
        return False
    rewards = np.array([[episode.reward, episode.length_penalty] for episode in group.episodes])
    return bool(np.ptp(rewards[:, 0]) == 0 or np.ptp(rewards[:, 0] - rewards[:, 1]) < 1e-12 * abs(rewards[:, 1]).max())


def _scores_by_function(group: Group) -> dict[str, set[float]]:
    """The different weighted scores that each reward function has given."""
    scores = defaultdict(set)
    for episode in group.episodes:
        for key, score in episode.info.items():
            if key.startswith("reward/"):
                scores[key].add(score * episode.info.get(key.replace("reward/", "weight/", 1), 1))
    return scores


def _log_refilling(journal: Journal, groups: list[Group], replaced: list[Group], left: int) -> None:
    mean = fmean(episode.reward for group in groups + replaced for episode in group.episodes)
    journal.row |= {"groups_replaced": len(replaced), "groups_not_replaced": left, "reward_mean_sampled": mean}
    if left:
        logger.warning("training.refill_limit was reached, so a batch kept groups whose rewards are all equal.")


def _sorted(groups: list[Group]) -> list[Group]:
    return sorted(groups, key=lambda group: group.request.position)


def _in_order(outcomes: Iterable[Group | Skipped], position: int) -> Iterator[Group | Skipped]:
    early: dict[int, Group | Skipped] = {}
    for outcome in outcomes:
        early[outcome.request.position] = outcome
        while position in early:
            yield early.pop(position)
            position += 1
