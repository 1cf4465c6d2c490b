"""One file for each algorithm: its config, its learner and its algorithm."""

from lmrl.plugins import quick_imports

with quick_imports():
    from ray import tune

    from .cispo import CISPO, CISPOConfig, CISPOLearner
    from .dapo import DAPO, DAPOConfig, DAPOLearner
    from .distill import Distill, DistillConfig, DistillLearner
    from .dr_grpo import DrGRPO, DrGRPOConfig, DrGRPOLearner
    from .gdpo import GDPO, GDPOConfig, GDPOLearner
    from .grpo import GRPO, GRPOConfig, GRPOLearner
    from .gspo import GSPO, GSPOConfig, GSPOLearner
    from .maxrl import MaxRL, MaxRLConfig, MaxRLLearner
    from .opo import OPO, OPOConfig, OPOLearner
    from .otb import OTB, OTBConfig, OTBLearner
    from .reinforce_pp import ReinforcePP, ReinforcePPConfig, ReinforcePPLearner
    from .rloo import RLOO, RLOOConfig, RLOOLearner
    from .spo import SPO, SPOConfig, SPOLearner

__all__ = [
    "CISPO", "CISPOConfig", "CISPOLearner",
    "DAPO", "DAPOConfig", "DAPOLearner",
    "Distill", "DistillConfig", "DistillLearner",
    "DrGRPO", "DrGRPOConfig", "DrGRPOLearner",
    "GDPO", "GDPOConfig", "GDPOLearner",
    "GRPO", "GRPOConfig", "GRPOLearner",
    "GSPO", "GSPOConfig", "GSPOLearner",
    "MaxRL", "MaxRLConfig", "MaxRLLearner",
    "OPO", "OPOConfig", "OPOLearner",
    "OTB", "OTBConfig", "OTBLearner",
    "RLOO", "RLOOConfig", "RLOOLearner",
    "ReinforcePP", "ReinforcePPConfig", "ReinforcePPLearner",
    "SPO", "SPOConfig", "SPOLearner",
]  # fmt: skip

for _algorithm in (OPO, GRPO, RLOO, ReinforcePP, OTB, DrGRPO, DAPO, Distill, GSPO, CISPO, GDPO, MaxRL, SPO):
    tune.register_trainable(_algorithm.__name__, _algorithm)  # `lmrl.init()` does this too, but a user may not call it.
