"""What an async reward that waits 2 s adds to an iteration of 64 responses: python -m benchmarks.slow_rewards."""

import asyncio
import tempfile
from pathlib import Path
from statistics import median

import lmrl
from benchmarks.small_models import save_untrained_model
from lmrl.learners import OPOConfig


class Waiting(lmrl.TextEnv):
    def problems(self) -> list[lmrl.Problem]:
        return [lmrl.Problem("a b")]

    async def reward(self, problem: lmrl.Problem, response: str) -> float:
        await asyncio.sleep(self.config["seconds"])
        return len(response) / 100


def main() -> None:
    seconds = []
    with tempfile.TemporaryDirectory() as model:
        save_untrained_model(Path(model), ["a", "b"])
        for wait in (0, 2):
            config = OPOConfig().environment(Waiting, env_config={"seconds": wait}).language_model(model)
            config.env_runners(engine="transformers", group_size=8, max_response_tokens=16)
            algorithm = config.training(prompts_per_batch=8).build_algo()
            seconds.append(median(algorithm.train()["seconds"] for _ in range(3)))
            algorithm.stop()
    print(f"{seconds[0]:.2f} s without the wait, {seconds[1]:.2f} s with it.")


if __name__ == "__main__":
    main()
