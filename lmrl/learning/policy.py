"""The policy as an RLlib module."""

from typing import Any

import torch
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.torch import TorchRLModule
from transformers import PreTrainedModel

from lmrl.learning import lora
from lmrl.logprobs.scorer import Scorer
from lmrl.models.hardware import compute_dtype
from lmrl.models.source import load_model
from lmrl.types import ModelSource


class LanguagePolicy(TorchRLModule):
    """The language model as RLlib's module. It lives in the learners; runners hold an engine, and are sent its weights.

    Its forward pass takes `items` and a `distribution`, and returns their `scores`; see `logprobs/types.py`.
    """

    def setup(self) -> None:
        source = ModelSource.of(self.model_config)
        if self.model_config["lora_rank"]:
            model = lora.load_with_adapters(source, self.model_config, self._frozen_dtype()).get_base_model()
        else:
            model = load_model(source, torch.float32, self.model_config.get("longest_sequence"))
        self.scorer = Scorer(model, source)

    def _frozen_dtype(self) -> torch.dtype:
        """The precision in which weights under adapters are kept. FSDP needs one for all weights."""
        if self.model_config.get("sharded", True):
            return torch.float32
        on_gpu = self.model_config["on_gpu"] and torch.cuda.is_available()
        return compute_dtype(self.model_config["precision"], torch.device("cuda" if on_gpu else "cpu"))

    @property
    def model(self) -> PreTrainedModel:
        """The transformers model inside."""
        return self.scorer.model

    def _forward(self, batch: dict[str, Any], **kwargs: object) -> dict[str, Any]:
        scores = self.scorer(batch["items"], batch["distribution"])
        return {Columns.ACTION_LOGP: scores.logprobs, "scores": scores}

    def train(self, mode: bool = True) -> "LanguagePolicy":
        return super().train(False)  # Dropout stays off; see `load_model`.
