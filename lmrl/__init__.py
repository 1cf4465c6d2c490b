"""On-policy reinforcement learning for language models."""

import importlib
import os
import pkgutil
from typing import TYPE_CHECKING, Any

# Without this, a checkout in the working directory hides the installed lmrl.envs, lmrl.learners and lmrl.configs.
__path__ = pkgutil.extend_path(__path__, __name__)

from lmrl import plugins
from lmrl.concurrency.workers import WorkerError, Workers
from lmrl.env_api.agents import AgentEnv, Endpoint
from lmrl.env_api.text_env import TextEnv
from lmrl.errors import UserError
from lmrl.types import Problem, Response

if TYPE_CHECKING:
    from lmrl.cluster.start import init
    from lmrl.config.base import LMConfig
    from lmrl.env_api.tools import ToolEnv
    from lmrl.learning.batch import Batch
    from lmrl.learning.learner import LMLearner, Tokens
    from lmrl.learning.token_advantages import GroupTokens
    from lmrl.runs.launch import train
    from lmrl.training.algorithm import LMAlgorithm
    from lmrl.training.problem_sampler import ProblemSampler

__all__ = [
    "AgentEnv",
    "Batch",
    "Endpoint",
    "GroupTokens",
    "LMAlgorithm",
    "LMConfig",
    "LMLearner",
    "Problem",
    "ProblemSampler",
    "Response",
    "TextEnv",
    "Tokens",
    "ToolEnv",
    "UserError",
    "WorkerError",
    "Workers",
    "init",
    "train",
]

# These import torch, Ray or pydantic, which is slow; most environments and `lmrl --help` need none.
_LAZY = {
    "Batch": "lmrl.learning.batch",
    "ProblemSampler": "lmrl.training.problem_sampler",
    "GroupTokens": "lmrl.learning.token_advantages",
    "LMAlgorithm": "lmrl.training.algorithm",
    "LMConfig": "lmrl.config.base",
    "LMLearner": "lmrl.learning.learner",
    "Tokens": "lmrl.learning.learner",
    "ToolEnv": "lmrl.env_api.tools",
    "init": "lmrl.cluster.start",
    "train": "lmrl.runs.launch",
}

os.environ.setdefault("VLLM_NO_USAGE_STATS", "1")
os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
plugins.register_environments()


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with plugins.quick_imports():
        return getattr(importlib.import_module(_LAZY[name]), name)
