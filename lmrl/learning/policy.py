"""The policy as an RLlib module."""

from typing import Any

import torch
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.torch import TorchRLModule

from lmrl.learning import lora
from lmrl.logprobs.scorer import Scorer
from lmrl.models.source import load_model
from lmrl.types import ModelSource


class LanguagePolicy(TorchRLModule):
    """Lives in the learners. Runners hold an engine instead, and are streamed its weights."""

    def setup(self) -> None:
        model = load_model(ModelSource.of(self.model_config), torch.float32, self.model_config.get("longest_sequence"))
        if self.model_config["lora_rank"]:
            lora.add_adapters(model, self.model_config)
        self.scorer = Scorer(model)

    def _forward(self, batch: dict[str, Any], **kwargs: Any) -> dict[str, Any]:
        scores = self.scorer(batch["items"], batch["distribution"])
        return {Columns.ACTION_LOGP: scores.logprobs, "scores": scores}

    def train(self, mode: bool = True) -> "LanguagePolicy":
        return super().train(False)  # Dropout stays off; see `load_model`.
