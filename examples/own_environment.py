"""Trains on an environment of your own: the model is rewarded for answering in about eight words."""

import lmrl
from lmrl.learners import OPOConfig


class EightWords(lmrl.TextEnv):
    """Asks for a short description, and rewards a response by how close its length is to eight words."""

    def problems(self) -> list[lmrl.Problem]:
        things = ["a cat", "the moon", "a bicycle", "rain", "a library", "bread", "a river", "winter"]
        return [lmrl.Problem(f"Describe {thing} in eight words.", answer=8) for thing in things]

    def reward(self, problem: lmrl.Problem, response: lmrl.Response) -> tuple[float, dict]:
        words = len(response.split())
        return -abs(words - problem.answer) / problem.answer, {"words": words}  # Logged as the metric env/words.


if __name__ == "__main__":
    config = (
        OPOConfig()
        .environment(EightWords)
        .language_model("HuggingFaceTB/SmolLM2-135M-Instruct")
        .env_runners(group_size=4, max_response_tokens=24)
        .training(lr=1e-5, prompts_per_batch=4)
    )
    algorithm = config.build_algo()
    for _ in range(4):
        result = algorithm.train()
        print(f"reward {result['reward_mean']:.2f}, words {result['env/words']:.1f}")
    print("The model is in", algorithm.export("runs/eight-words"))
    algorithm.stop()
