"""Reward environments, with their data reader and grader."""

from .arithmetic import ArithmeticEnv
from .code import CodeEnv, python_tool
from .dataset import DatasetEnv
from .figures import FiguresEnv
from .math_env import MathEnv
from .mix import MixEnv
from .reverse import ReverseEnv
from .word_problems import WordProblemsEnv

__all__ = [
    "ArithmeticEnv",
    "CodeEnv",
    "DatasetEnv",
    "FiguresEnv",
    "MathEnv",
    "MixEnv",
    "ReverseEnv",
    "WordProblemsEnv",
    "python_tool",
]
