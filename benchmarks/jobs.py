"""The jobs of the speed benchmark, shared by both trainers."""

import os
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

import lmrl
from lmrl.envs import ArithmeticEnv, MathEnv

PROMPTS, GROUP, TEMPERATURE, LEARNING_RATE = 8, 8, 0.6, 1e-12


class Hashed(lmrl.TextEnv):
    """Different responses get different rewards, so that no group can be skipped."""

    start_reward = lmrl.TextEnv.start_reward  # Not the grader's.

    def reward(self, problem: lmrl.Problem, response: str) -> float:
        return zlib.crc32(response.encode()) / 2**32


class HashedArithmetic(Hashed, ArithmeticEnv):
    pass


class HashedMath(Hashed, MathEnv):
    pass


class ProductsByParity(lmrl.TextEnv):
    """Short prompts with no instruction, and a reward that is 0 or 1 whatever the answer."""

    def draw(self, rng: np.random.Generator) -> lmrl.Problem:
        a, b = rng.integers(11, 40, size=2)
        return lmrl.Problem(f"What is {a} * {b}?")

    def reward(self, problem: lmrl.Problem, response: str) -> float:
        return float(len(response) % 2)


@dataclass
class Job:
    env: type[lmrl.TextEnv]
    env_config: dict[str, Any]
    max_tokens: int
    prompts: int = PROMPTS
    group: int = GROUP
    temperature: float = TEMPERATURE
    stop: tuple[str, ...] = ()


_DEMO_RECIPE = Path(__file__).parents[1] / "configs" / "word_problems.yaml"


def _word_problems() -> Job:
    """The recipe is read as plain YAML, since TRL's process should not pay for importing RLlib."""
    recipe = yaml.safe_load(_DEMO_RECIPE.read_text())
    sampling = recipe["env_runners"]
    return Job(
        lmrl.envs.WordProblemsEnv,
        recipe["environment"]["env_config"],
        sampling["max_response_tokens"],
        recipe["training"]["prompts_per_batch"],
        sampling["group_size"],
        sampling["temperature"],
        tuple(sampling["stop"]),
    )


def jobs() -> dict[str, Job]:
    folder = os.environ.get("LMRL_PUBLIC_DATA")
    local = {"data": str(Path(folder or "", "gsm8k_test.jsonl").absolute())}
    gsm8k = local if folder else {"data": "openai/gsm8k", "subset": "main", "split": "test"}
    return {
        "arithmetic": Job(ArithmeticEnv, {}, 48),
        "short": Job(HashedArithmetic, {}, 48),
        "products": Job(ProductsByParity, {}, 48),
        "many_products": Job(ProductsByParity, {}, 128, prompts=32),
        "gsm8k": Job(HashedMath, gsm8k, 128),
        # Earlier releases run these jobs too, and lack this one.
        **({"word_problems": _word_problems()} if _DEMO_RECIPE.exists() else {}),
    }


def lmrl_config(model: str, name: str) -> Any:
    from lmrl.learners import OPOConfig  # Not in TRL's process, whose memory is measured too.

    job = jobs()[name]
    return (
        OPOConfig()
        .environment(job.env, env_config=job.env_config)
        .language_model(model)
        .env_runners(group_size=job.group, temperature=job.temperature, max_response_tokens=job.max_tokens)
        .env_runners(stop=list(job.stop))
        .training(lr=LEARNING_RATE, prompts_per_batch=job.prompts)
    )
