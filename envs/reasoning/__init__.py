"""`lmrl/ReasoningGym-v0`: the generated tasks of reasoning-gym."""

from .env import ReasoningGymEnv

__all__ = ["ReasoningGymEnv"]
