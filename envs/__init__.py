"""Reward environments, with their data reader and grader."""

from .arithmetic import ArithmeticEnv
from .math_env import MathEnv
from .reverse import ReverseEnv

__all__ = ["ArithmeticEnv", "MathEnv", "ReverseEnv"]
