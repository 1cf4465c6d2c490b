"""Supervised fine-tuning. It is the policy gradient with every advantage at 1, so it uses the same learner."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lmrl.cluster import start
from lmrl.cluster.learner_pool import LearnerPool
from lmrl.concurrency import progress
from lmrl.config.base import LMConfig
from lmrl.config.recipe import Recipe, RunSettings
from lmrl.errors import UserError
from lmrl.errors.messages import logger
from lmrl.files import jsonl
from lmrl.files.decoding import count_lone_surrogates
from lmrl.learning.learner import LMLearner
from lmrl.learning.state import MODEL
from lmrl.models import hub_access
from lmrl.models.codec import Codec
from lmrl.models.dialogue import DialogueEncoder
from lmrl.models.template import message
from lmrl.storage.export import export_buckets
from lmrl.storage.resolving import resolve_model
from lmrl.training.plan import prepare
from lmrl.types import Episode, Group, Messages, Request

_Masked = tuple[np.ndarray, np.ndarray, np.ndarray]
_WARM_UP_SHARE = 0.05


class SupervisedLearner(LMLearner):
    """Gives every response an advantage of 1, which makes the loss the negative log-likelihood."""

    def advantages(self, rewards: torch.Tensor, lengths: torch.Tensor) -> torch.Tensor:
        return torch.ones_like(rewards)


class SupervisedConfig(LMConfig):
    """The config of `lmrl sft`, in which nothing is sampled."""

    default_learner = SupervisedLearner
    min_group_size = 1

    def __init__(self) -> None:
        super().__init__()
        self.num_gpus_per_env_runner = 0
        self.engine = "transformers"  # Nothing is sampled, so vLLM's limits do not apply.
        self.env = "none"
        self.group_size = 1
        self.temperature = 1.0
        self.loss_scaling = "token_mean"

    @property
    def has_environment(self) -> bool:
        return False

    @property
    def default_lr(self) -> float:
        return 1e-4 if self.lora_rank else 1e-5


def encode_demonstration(dialogues: DialogueEncoder, prompt: str | Messages, response: str) -> _Masked:
    """The prompt as the sampler would see it, the response word for word with an end token, and the loss mask.

    The response never goes through the chat template, since those of R1-style models delete the reasoning. Earlier
    turns of the assistant's are trained on too, unless their `weight` is 0.
    """
    messages: list[Any] = [message("user", prompt)] if isinstance(prompt, str) else prompt
    last = [message("assistant", response)] if response or messages[-1]["role"] != "assistant" else []
    prompt_ids, ids, mask = dialogues.demonstration([*messages, *last], messages[0].get("tools") or ())
    return np.array(prompt_ids, np.int32), np.array(ids, np.int32), np.array(mask)


def fine_tune(
    config: SupervisedConfig,
    demonstrations: Sequence[tuple[str | Messages, str]],
    epochs: int,
    max_tokens: int | None,
    out: Path,
    data_name: str | None = None,
) -> None:
    """Trains on the demonstrations, and writes the model to `out`. `data_name` is for its model card."""
    config.validate()
    codec = Codec(resolve_model(config.source).without_weights)
    examples = _fitting_examples(codec, demonstrations, max_tokens)
    longest = max(len(prompt) + len(response) for prompt, response, _ in examples)
    config = config.with_changes(max_prompt_tokens=longest - 1, max_response_tokens=1)
    rng = np.random.default_rng(config.seed)
    size = config.prompts_per_batch
    orders = [rng.permutation(len(examples)) for _ in range(epochs)]
    batches = [order[first : first + size] for order in orders for first in range(0, len(order), size)]
    peak = config.resolved_lr
    if not isinstance(peak, list):
        total = epochs * len(examples)
        config.lr = [[0, peak / 10], [max(1, int(total * _WARM_UP_SHARE)), peak], [total + 1, peak / 10]]
    plan = prepare(Recipe("supervised fine-tuning", config, RunSettings()))
    if Path(plan.model.source.path).resolve() == out.resolve():
        raise UserError(f"{out} is the model that this fine-tuning starts from. Choose another folder.")
    if config.num_learners:
        start.connect(verbose=False)
        hub_access.offer()
    with progress.showing("Loading the model"):
        group = plan.config.build_learner_group()
    try:
        learners = LearnerPool(group)
        rows = _train(learners, ([examples[number] for number in batch] for batch in batches), len(batches))
        facts = {
            "language_model": plan.describe_model(),
            "training": {"algorithm": plan.recipe.algorithm, "data": data_name},
            "rounding": learners.rounding()._asdict(),
            "fingerprints": {},
        }
        log = {"sft_metrics.jsonl": "".join(map(jsonl.line, rows))}
        export_buckets(learners.state_buckets(MODEL), plan.planned.model, facts, out, "auto", False, log)
    finally:
        group.shutdown()


def _train(learners: LearnerPool, batches: Iterable[list[_Masked]], steps: int) -> list[jsonl.Record]:
    """Takes a step on each batch, and returns a row of metrics for each."""
    rows = []
    with progress.showing("Fine-tuning", steps, "steps") as show_done:
        for version, batch in enumerate(batches):
            results = learners.update([_as_group(example, version) for example in batch])
            row = {"step": version + 1, "loss": -results["logprob_mean"]}
            rows.append(row | {key: results[key] for key in ("grad_norm", "nonfinite_gradients", "lr")})
            show_done(version + 1)
            if version % max(1, steps // 50) == 0 or version == steps - 1 or results["nonfinite_gradients"]:
                logger.info(f"step {version + 1}/{steps}  loss {row['loss']:.4f}  grad {results['grad_norm']:.3g}")
    return rows


def _fitting_examples(
    codec: Codec,
    demonstrations: Sequence[tuple[str | Messages, str]],
    max_tokens: int | None,
) -> list[_Masked]:
    limit = min(max_tokens or codec.context_length, codec.context_length)
    dialogues = DialogueEncoder(codec)
    encoded = (encode_demonstration(dialogues, prompt, response) for prompt, response in demonstrations)
    examples = [example for example in encoded if len(example[0]) + len(example[1]) <= limit]
    if dialogues.thinking_closed:
        logger.warning(
            f"The chat template opens <think>, and {dialogues.thinking_closed} responses do not close it. lmrl puts "
            "</think> before each of them, so the model learns them as answers that follow an empty thinking block."
        )
    replaced = count_lone_surrogates(demonstrations)
    if replaced:
        logger.warning(
            f"{replaced} invalid characters (lone surrogates, such as half an emoji) were replaced by U+FFFD."
        )
    if not examples:
        raise UserError(f"None of the {len(demonstrations)} examples fits in {limit} tokens.")
    if len(examples) < len(demonstrations):
        logger.warning(
            f"Left out {len(demonstrations) - len(examples)} of {len(demonstrations)} examples because they have more "
            f"than {limit} tokens."
        )
    return examples


def _as_group(example: _Masked, version: int) -> Group:
    prompt_ids, response_ids, mask = example
    episode = Episode(response_ids, np.zeros(mask.sum(), np.float32), False, version, loss_mask=mask)
    return Group(Request("", 0), "", prompt_ids, [episode])
