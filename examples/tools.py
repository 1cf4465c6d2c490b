"""Trains a model that may call a Python function before it answers.

A model this small calls tools only if it is shown how, so each prompt begins with one worked example.
"""

import numpy as np

import lmrl
from lmrl.learners import OPOConfig

WORKED_EXAMPLE = [
    {"role": "user", "content": "What is 312 * 47?"},
    {"role": "assistant", "content": '<tool_call>{"name": "multiply", "arguments": {"a": 312, "b": 47}}</tool_call>'},
    {"role": "tool", "content": "14664"},
    {"role": "assistant", "content": "14664"},
]


def multiply(a: int, b: int) -> int:
    """Multiplies two numbers."""
    return a * b


class Products(lmrl.ToolEnv):
    """Asks for products that are too large for the model to know."""

    tools = [multiply]

    def draw(self, rng: np.random.Generator) -> lmrl.Problem:
        a, b = rng.integers(100, 1000), rng.integers(10, 100)
        return lmrl.Problem([*WORKED_EXAMPLE, {"role": "user", "content": f"What is {a} * {b}?"}], answer=str(a * b))

    def reward(self, problem: lmrl.Problem, response: lmrl.Response) -> float:
        return float(response.strip(" .\n") == problem.answer)


if __name__ == "__main__":
    config = (
        OPOConfig()
        .environment(Products)
        .language_model("HuggingFaceTB/SmolLM2-135M-Instruct")
        .env_runners(group_size=4, max_turns=2, max_turn_tokens=48, max_response_tokens=96)
        .training(lr=5e-6, prompts_per_batch=2)
    )
    algorithm = config.build_algo()
    for _ in range(3):
        result = algorithm.train()
        print(f"reward {result['reward_mean']:.2f}, turns {result['turns_mean']:.1f}")
    algorithm.stop()
