"""One file for each algorithm: its config, its learner and its algorithm."""

from ray import tune

from .grpo import GRPO, GRPOConfig, GRPOLearner
from .opo import OPO, OPOConfig, OPOLearner
from .reinforce_pp import ReinforcePP, ReinforcePPConfig, ReinforcePPLearner
from .rloo import RLOO, RLOOConfig, RLOOLearner

__all__ = [
    "GRPO",
    "OPO",
    "RLOO",
    "GRPOConfig",
    "GRPOLearner",
    "OPOConfig",
    "OPOLearner",
    "RLOOConfig",
    "RLOOLearner",
    "ReinforcePP",
    "ReinforcePPConfig",
    "ReinforcePPLearner",
]

for _algorithm in (OPO, GRPO, RLOO, ReinforcePP):
    tune.register_trainable(_algorithm.__name__, _algorithm)  # `lmrl.init()` does this too, but a user may not call it.
