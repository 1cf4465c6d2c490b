"""On-policy distillation: the student samples, and each token's advantage is how much likelier a teacher finds it."""

from torch import Tensor

from lmrl import GroupTokens, LMAlgorithm, LMConfig, UserError
from lmrl.config.settings import NON_NEGATIVE, NULL, TEXT, setting

from .opo import OPOLearner


class DistillLearner(OPOLearner):
    """Descends the reverse KL to the teacher at each sampled token, and adds a multiple of OPO's advantage."""

    needs_only_the_group = True
    needs_only_the_response = True

    def advantages(self, rewards: Tensor, lengths: Tensor) -> Tensor:
        return self.config.reward_weight * super().advantages(rewards, lengths)

    def token_advantages(self, group: GroupTokens) -> Tensor:
        assert group.teacher_logprobs is not None
        return group.teacher_logprobs - group.logprobs + group.advantages[:, None]


class DistillConfig(LMConfig):
    """The config of on-policy distillation, which adds `training.teacher` and `training.reward_weight`."""

    default_learner = DistillLearner
    min_group_size = 1

    teacher: str = setting("training", None, TEXT)
    """The model to learn from: a hub id, a model folder, a checkpoint or a run. It needs the student's tokenizer."""
    teacher_revision: str | None = setting("training", None, TEXT | NULL)
    """A branch, tag or commit of a teacher on the hub."""
    reward_weight: float = setting("training", 0.0, NON_NEGATIVE)
    """This multiple of OPO's advantage is added to each token's advantage. With 0, the environment needs no reward and
    the data no gold answers."""

    @property
    def teacher_to_load(self) -> str:
        return self.teacher

    @property
    def learns_from_rewards(self) -> bool:
        return bool(self.reward_weight)

    def validate(self) -> None:
        super().validate()
        if self.reward_weight and self.group_size < 2:
            raise UserError("training.reward_weight compares a group's rewards, so group_size must be 2 or more.")


class Distill(LMAlgorithm):
    """The algorithm to give to Tune for on-policy distillation."""

    config_class = DistillConfig
