"""Runs a model's Python in bubblewrap, as a reward (`lmrl/Code-v0`) or as a tool."""

from .env import CodeEnv
from .sandbox import python_tool

__all__ = ["CodeEnv", "python_tool"]
