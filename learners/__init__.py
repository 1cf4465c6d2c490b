"""One file for each algorithm: its config, its learner and its algorithm."""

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
