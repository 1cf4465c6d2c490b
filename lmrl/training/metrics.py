"""What a batch of groups says about the policy, and the same under RLlib's standard keys."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ray.rllib.core import ALL_MODULES, DEFAULT_MODULE_ID
from ray.rllib.utils import metrics as keys

from lmrl.env_api.info import CORRECT, declared_keys
from lmrl.evaluation.accuracy import right_responses
from lmrl.evaluation.records import info_means
from lmrl.types import CUT_OFF_CAUSES, Episode, Group

_LEARNER_KEYS = ("entropy", "grad_norm", "logprob_gap", "kl", "teacher_kl", "lr", "optimizer_steps")


def batch_metrics(groups: Sequence[Group]) -> dict[str, Any]:
    episodes = [episode for group in groups for episode in group.episodes]
    rewards = np.array([episode.reward for episode in episodes]).reshape(len(groups), -1)
    lengths = np.array([episode.length for episode in episodes])
    return {
        "reward_mean": float(rewards.mean()),
        "reward_std": float(rewards.std()),
        "reward_min": float(rewards.min()),
        "reward_max": float(rewards.max()),
        "response_tokens_mean": float(lengths.mean()),
        "response_tokens_max": int(lengths.max()),
        "prompt_tokens_mean": float(np.mean([len(group.prompt_ids) for group in groups])),
        "groups": len(groups),
        "responses": len(episodes),
        "response_tokens": int(lengths.sum()),
        **_uniform_group_shares(groups, rewards),
        "identical_share": float(np.mean([_has_identical_responses(group) for group in groups])),
        "truncated_share": float(np.mean([episode.truncated for episode in episodes])),
        "prompts_short_of_room": sum(group.short_of_room for group in groups),
        "replaced_characters": sum(group.replaced_characters for group in groups),
        **_dialogue_metrics(episodes),
        **{f"env/{name}": mean for name, mean in info_means(episode.info for episode in episodes).items()},
    }


def _has_identical_responses(group: Group) -> bool:
    return len(group.episodes) > 1 and len({episode.tokens_key for episode in group.episodes}) == 1


def _uniform_group_shares(groups: Sequence[Group], rewards: np.ndarray) -> dict[str, float]:
    """The shares of groups that are all right and all wrong. There are none if the reward cannot tell."""
    all_right = []
    all_wrong = []
    for group, of_group in zip(groups, rewards, strict=True):
        infos = [episode.info for episode in group.episodes]
        right = right_responses(of_group.tolist(), infos)
        if right is None:
            return {}
        says_what_is_right = any(CORRECT in info for info in infos)
        all_right.append(all(right))
        all_wrong.append(not any(right) if says_what_is_right else (of_group <= 0).all())
    return {"all_right_share": float(np.mean(all_right)), "all_wrong_share": float(np.mean(all_wrong))}


def _dialogue_metrics(episodes: Sequence[Episode]) -> dict[str, float]:
    if not any(episode.turns for episode in episodes):
        return {}
    metrics = {"turns_mean": float(np.mean([len(episode.turns) or 1 for episode in episodes]))}
    joined = [len(episode.response_ids) - episode.length for episode in episodes if not episode.calls]
    if joined:
        metrics["observation_tokens_mean"] = float(np.mean(joined))
    return metrics | {f"cut_off/{cause}": sum(e.cut_off == cause for e in episodes) for cause in CUT_OFF_CAUSES}


def fill_rllib_keys(results: dict[str, Any], row: dict[str, Any]) -> None:
    """One response is one episode and one env step."""
    now = row["responses"]
    ever = row["responses_lifetime"]
    results[keys.NUM_ENV_STEPS_SAMPLED_LIFETIME] = ever
    results.setdefault(keys.ENV_RUNNER_RESULTS, {}).update(
        {
            keys.EPISODE_RETURN_MEAN: row["reward_mean"],
            keys.EPISODE_RETURN_MIN: row["reward_min"],
            keys.EPISODE_RETURN_MAX: row["reward_max"],
            **dict.fromkeys([keys.EPISODE_LEN_MEAN, keys.EPISODE_LEN_MIN, keys.EPISODE_LEN_MAX], 1),
            **dict.fromkeys([keys.NUM_EPISODES, keys.NUM_ENV_STEPS_SAMPLED], now),
            **dict.fromkeys([keys.NUM_EPISODES_LIFETIME, keys.NUM_ENV_STEPS_SAMPLED_LIFETIME], ever),
        }
    )
    results[keys.LEARNER_RESULTS] = {
        DEFAULT_MODULE_ID: {name: row[name] for name in _LEARNER_KEYS if name in row},
        ALL_MODULES: {keys.NUM_ENV_STEPS_TRAINED: now, keys.NUM_ENV_STEPS_TRAINED_LIFETIME: ever},
    }


class LogprobGapMonitor:
    """Knows what `logprob_gap` is usual, and what a larger one most likely means."""

    def __init__(self, limit: float | str, in_float32: bool) -> None:
        usual_limit = 0.01 if in_float32 else 0.15
        self.limit = usual_limit if limit == "auto" else float(limit)
        self._in_float32 = in_float32
        self._was_small = False

    def likely_cause(self, row: dict[str, Any]) -> str:
        self._was_small |= row["logprob_gap"] <= self.limit / 2
        other_engine = "Try env_runners.engine=transformers."
        if not self._in_float32 and not self._was_small and row["logprob_gap"] < 2 * self.limit:
            return "It is probably rounding: try language_model.precision=float32, or training.importance_cap."
        if self._was_small:
            return f"They agreed before, so some new weights are probably not reaching the sampler. {other_engine}"
        if row["iteration"] == 1:
            return (
                f"No update has been made, so the engine probably computes this architecture otherwise. {other_engine}"
            )
        return f"The engine probably computes this architecture otherwise, or holds other weights. {other_engine}"


def warnings_for(row: dict[str, Any], max_logprob_gap: float, likely_cause: str = "") -> list[str]:
    messages = []
    if not row["logprob_gap"] <= max_logprob_gap:
        messages.append(
            f"logprob_gap is {row['logprob_gap']:.2g}, above {max_logprob_gap:g}: the sampler and the learner disagree "
            f"about the policy. {likely_cause}"
        )
    if row["nonfinite_gradients"]:
        messages.append(f"The gradient of iteration {row['iteration']} was not finite, so the step was left out.")
    if row.get("lr") == 0 and row["iteration"] > 1:
        messages.append("The learning rate is 0, so the weights no longer change. See training.lr and its decay.")
    if row["prompts_short_of_room"]:
        messages.append("After some prompts, the model's context ends before max_response_tokens.")
    if row.get("replaced_characters"):
        messages.append(
            "Some prompts or observations hold invalid characters (lone surrogates, such as half an emoji), which the "
            "model sees as U+FFFD; see the metric replaced_characters."
        )
    for key in declared_keys():
        if key.warning and row.get(f"env/{key.name}"):
            messages.append(f"{key.warning}; see the metric env/{key.name}.")
    return messages
