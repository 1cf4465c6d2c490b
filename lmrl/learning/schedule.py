"""The learning rate of each iteration."""

import math

from ray.rllib.utils.schedules.scheduler import Scheduler

from lmrl.config.base import LMConfig


def learning_rate(config: LMConfig, iterations_done: int, responses_seen: int) -> float:
    peak = float(Scheduler(config.resolved_lr, framework="torch").update(responses_seen))
    if iterations_done < config.warmup_iterations:
        return peak * (iterations_done + 1) / config.warmup_iterations
    if config.lr_decay is None or config.decay_iterations is None:
        return peak
    elapsed = (iterations_done - config.warmup_iterations) / (config.decay_iterations - config.warmup_iterations)
    left = max(0.0, 1 - elapsed)
    if config.lr_decay == "linear":
        share = left
    else:
        share = (1 - math.cos(math.pi * left)) / 2
    return peak * (config.final_lr_share + (1 - config.final_lr_share) * share)
