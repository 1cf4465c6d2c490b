"""`lmrl probe`: samples as training would, and measures every response's gradient."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from lmrl import plugins
from lmrl.config.base import LMConfig, Planned
from lmrl.config.layout import Layout
from lmrl.config.tasks import TRAIN, tasks_of
from lmrl.env_api.factory import remarks
from lmrl.errors import UserError
from lmrl.errors.messages import logger
from lmrl.files import jsonl
from lmrl.files.jsonl import Record
from lmrl.learning.batch import Batch
from lmrl.learning.policy import LanguagePolicy
from lmrl.learning.token_advantages import GroupTokens
from lmrl.logprobs.types import Distribution, Item, by_episode
from lmrl.models.hardware import default_device, prepare_process
from lmrl.probe.gradients import Measurement, gram_matrix, measure, measure_weighted
from lmrl.probe.variance import compare, predictiveness, prompt_moments
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.engines.base import choose_engine
from lmrl.sampling.runner import engine_settings
from lmrl.sampling.sampler import Sampler
from lmrl.storage.resolving import resolve_model
from lmrl.storage.run_log import rollout_rows
from lmrl.types import Group, Request

FORMAT_VERSION = 1


def run_probe(config: LMConfig, out: Path, prompts: int, groups: int) -> Record:
    if min(groups, config.group_size) < 2:
        raise UserError("To measure a variance, --groups and env_runners.group_size must both be at least 2.")
    model = resolve_model(config.source)
    device = default_device()
    layout = Layout.of(config, learner_gpus=int(device.type == "cuda"))
    layout = replace(layout, engine=choose_engine(config.engine, has_gpu=device.type != "cpu"))
    config = config.with_planned(Planned(model.files_for_training(), None, layout))
    reward_runner = RewardRunner(
        replace(
            tasks_of(config)[TRAIN],
            samples=groups * config.group_size,
            planned_iterations=config.planned_iterations or 1,
        ),
        config.env_timeout_s,
    )
    for line in [*remarks(reward_runner.env), f"Sampling with the {layout.engine} engine."]:
        logger.warning(line)
    out.mkdir(parents=True, exist_ok=True)
    prepare_process(layout.cpu_threads, config.patches)
    settings = engine_settings(config, device.type, shares_device=device.type == "cuda")
    sampler = Sampler(settings, [reward_runner], skip_env_errors=config.on_env_error == "skip")
    try:
        all_sampled = list(_sample(sampler, prompts, config.max_concurrent_responses))
        sampler.engine.sleep()  # The gradients need the device's memory.
    finally:
        sampler.close()
    # Float32 whatever training computes in, since the norms are meant to be exact.
    scorer = LanguagePolicy(model_config=config.model_config).scorer
    scorer.checks_pictures = any(group.pictures for group in all_sampled)
    if config.fast_paths:
        scorer.choose_paths(device)
    scorer.checkpoint_activations(layout.recomputed_layers)
    scorer.to(device)
    distribution = Distribution(config.temperature, config.top_p)
    budget = config.layout.tokens_per_pass
    rng = np.random.default_rng(config.seed)
    moments = []
    all_weights = []
    varying = 0
    (out / "probe.json").unlink(missing_ok=True)
    jsonl.replace(out / "probe.jsonl", [])
    for number, sampled in enumerate(all_sampled):
        episodes = by_episode(Batch([sampled], 0).items)
        keys = [episode.tokens_key for episode in sampled.episodes]
        distinct = {
            key: measure(scorer, items, distribution, budget)
            for key, items in dict(zip(keys, episodes, strict=True)).items()
        }
        measurements = [distinct[key] for key in keys]
        rewards = np.array([episode.reward for episode in sampled.episodes])
        by_token = [
            measure_weighted(scorer, advantages, distribution, budget)
            for advantages in _otb_advantages(episodes, measurements, rewards, config.group_size)
        ]
        weights = {
            "opo": np.array([episode.length for episode in sampled.episodes], float),
            "logit_norm": np.array([measurement.logit_norm_sq for measurement in measurements]),
            "exact": np.array([measurement.grad_norm_sq for measurement in measurements]),
        }
        moments.append(
            prompt_moments(gram_matrix(measurements + by_token).numpy(), rewards, weights, config.group_size, rng)
        )
        all_weights.append(weights)
        varying += int(np.ptp(rewards) > 0)
        jsonl.append(out / "probe.jsonl", _rows(config, number, sampled, measurements))
        logger.warning(f"{number + 1}/{prompts} prompts")
    if not moments:
        raise UserError("Every problem was skipped, so there is nothing to measure.")
    norms = [weights["exact"] for weights in all_weights]
    summary = {
        "format_version": FORMAT_VERSION,
        "prompts": len(moments),
        "prompts_with_varying_reward": varying,
        "truncated_share": float(np.mean([each.truncated for group in all_sampled for each in group.episodes])),
        "groups_per_prompt": groups,
        "group_size": config.group_size,
        "predictors": {
            label: predictiveness([weights[name] for weights in all_weights], norms)
            for label, name in (("length", "opo"), ("logit_norm", "logit_norm"))
        },
        "baselines": compare(moments),
    }
    jsonl.replace(out / "probe.json", [summary])
    return summary


def _otb_advantages(
    episodes: list[list[Item]], measurements: list[Measurement], rewards: np.ndarray, size: int
) -> Iterator[dict[Item, torch.Tensor]]:
    """For each group, from the learner that trains with them."""
    config = plugins.load("algorithms", "OTB").get_default_config()
    learner = config.learner_class(config=config)
    for members in (slice(start, start + size) for start in range(0, len(episodes), size)):
        own = torch.from_numpy(rewards[members])
        tables = [each.scores for each in measurements[members]]
        rows = learner.token_advantages(GroupTokens.of(own, own, tables))  # type: ignore[arg-type]
        pairs = zip(episodes[members], rows, strict=True)
        yield {item: row[item.place_in_episode] for items, row in pairs for item in items}


def _sample(sampler: Sampler, prompts: int, at_once: int) -> Iterator[Group]:
    step = max(1, at_once // sampler.reward_runners[TRAIN].task.samples)
    for start in range(0, prompts, step):
        requests = [Request(TRAIN, position) for position in range(start, min(start + step, prompts))]
        for outcome in sorted(sampler.sample(requests), key=lambda outcome: outcome.request.position):
            if isinstance(outcome, Group):
                yield outcome
            else:
                logger.warning(f"Skipped: {outcome.message}")


def _rows(config: LMConfig, number: int, sampled: Group, measurements: list[Measurement]) -> list[Record]:
    size = config.group_size
    starts = range(0, len(sampled.episodes), size)
    batch = Batch([replace(sampled, episodes=sampled.episodes[start : start + size]) for start in starts], 0)
    advantages = config.learner_class(config=config).batch_advantages(batch).flatten().tolist()
    rows = rollout_rows(number, sampled, advantages)
    for place, (row, measurement) in enumerate(zip(rows, measurements, strict=True)):
        row["group"] = number * len(starts) + place // size
        row |= {"problem": number, "grad_norm_sq": measurement.grad_norm_sq, "logit_norm_sq": measurement.logit_norm_sq}
    return rows
