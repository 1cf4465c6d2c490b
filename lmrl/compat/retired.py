"""Released names that lmrl itself no longer uses. Each gives its former results by the plain path."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from lmrl.config.base import LMConfig
from lmrl.envs.grading.answer_form import why_unfinished
from lmrl.envs.grading.final_answer import FinalAnswer
from lmrl.envs.grading.literals import literal_comparison
from lmrl.envs.grading.notation import readings
from lmrl.learning.batch import Batch
from lmrl.learning.learner import LMLearner
from lmrl.learning.update import BatchUpdate
from lmrl.logprobs.kernels import attend
from lmrl.models.codec import Codec
from lmrl.models.dialogue import DialogueEncoder
from lmrl.storage.run_folder import newest_manifest
from lmrl.training.preflight import check_lora_modules, examine
from lmrl.training.supervised import encode_demonstration
from lmrl.types import Episode, Messages

MAX_KEYS = 256
DECODING = "sdpa"
Example = tuple[np.ndarray, np.ndarray]


class Update(BatchUpdate):
    """A `BatchUpdate` that takes all it needs from a learner."""

    def __init__(self, learner: LMLearner, batch: Batch, advantages: torch.Tensor) -> None:
        objective, passes = learner.build_objective(), learner.build_forward_passes()
        super().__init__(batch, advantages, objective, passes, learner.weights, learner.config)


def attend_small(
    query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, mask: torch.Tensor, scale: float | None
) -> torch.Tensor:
    """Attention with an additive mask, computed in float32 and returned in the query's precision."""
    return attend(query.float(), key.float(), value.float(), mask.float(), scale).to(query.dtype)


def linear(inputs: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None = None) -> torch.Tensor:
    """As `torch.nn.functional.linear`."""
    return torch.nn.functional.linear(inputs, weight, bias)


def replace_rms_norms(model: torch.nn.Module, device: torch.device | None = None) -> None:
    """Does nothing: the model's own norms give the same numbers."""


def replace_layers(model: torch.nn.Module) -> None:
    """Does nothing: the model's own layers give the same numbers."""


def dialogue_of(episode: Episode) -> list[dict]:
    """As `Episode.dialogue`."""
    return episode.dialogue()


def preflight(config: LMConfig, remark: Callable[[str], None], try_a_step: bool) -> dict[str, int | None]:
    """Checks a run's inputs, and returns the size of each task."""
    check_lora_modules(config)
    return inspect_inputs(config, remark, try_a_step)[0]


def inspect_inputs(config: LMConfig, remark: Callable[[str], None], try_a_step: bool) -> tuple[dict, dict]:
    """The sizes and the fingerprints that `examine` finds."""
    findings = examine(config, remark, try_a_step)
    return dict(findings.set_sizes), dict(findings.fingerprints)


def iterations_saved(folder: Path, remark: Callable[[str], None]) -> int:
    """The iteration of the run's newest whole checkpoint, or 0."""
    return newest_manifest(folder, remark).get("iteration", 0)


def encode_example(codec: Codec, prompt: str | Messages, response: str) -> Example:
    """As `encode_demonstration`, without the mask."""
    return encode_demonstration(DialogueEncoder(codec), prompt, response)[:2]


def gold_readings(gold: str) -> list[str]:
    """The `readings` of a gold whose problem is not known."""
    return readings(gold)


def leaves_work_undone(answer: str, gold: str, problem: str, equals_gold: Callable[[str], bool]) -> bool:
    """Whether `why_unfinished` has a reason."""
    return bool(why_unfinished(answer, gold, problem, equals_gold))


def literal_verdict(gold: str, answer: FinalAnswer, problem: str) -> bool | None:
    """As `literal_comparison`, without the rule."""
    comparison = literal_comparison(gold, answer, problem)
    return comparison[1] if comparison else None
