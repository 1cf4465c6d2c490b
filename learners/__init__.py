"""One file for each algorithm: its config, its learner and its algorithm."""

from lmrl.plugins import quick_imports

with quick_imports():
    from ray import tune

    from .dapo import DAPO, DAPOConfig, DAPOLearner
    from .distill import Distill, DistillConfig, DistillLearner
    from .dr_grpo import DrGRPO, DrGRPOConfig, DrGRPOLearner
    from .grpo import GRPO, GRPOConfig, GRPOLearner
    from .opo import OPO, OPOConfig, OPOLearner
    from .otb import OTB, OTBConfig, OTBLearner
    from .reinforce_pp import ReinforcePP, ReinforcePPConfig, ReinforcePPLearner
    from .rloo import RLOO, RLOOConfig, RLOOLearner

__all__ = [
    "DAPO",
    "GRPO",
    "OPO",
    "OTB",
    "RLOO",
    "DAPOConfig",
    "DAPOLearner",
    "Distill",
    "DistillConfig",
    "DistillLearner",
    "DrGRPO",
    "DrGRPOConfig",
    "DrGRPOLearner",
    "GRPOConfig",
    "GRPOLearner",
    "OPOConfig",
    "OPOLearner",
    "OTBConfig",
    "OTBLearner",
    "RLOOConfig",
    "RLOOLearner",
    "ReinforcePP",
    "ReinforcePPConfig",
    "ReinforcePPLearner",
]

for _algorithm in (OPO, GRPO, RLOO, ReinforcePP, OTB, DrGRPO, DAPO, Distill):
    tune.register_trainable(_algorithm.__name__, _algorithm)  # `lmrl.init()` does this too, but a user may not call it.
