"""Teaches a small model to respond as a larger one would. It needs only prompts, and no reward."""

from lmrl.learners import DistillConfig

if __name__ == "__main__":
    prompts = [{"prompt": f"What is {a} + {b}?"} for a in range(2, 10) for b in range(2, 10)]
    config = (
        DistillConfig()
        .environment("lmrl/Dataset-v0", env_config={"data": prompts})
        .language_model("HuggingFaceTB/SmolLM2-135M-Instruct")
        .env_runners(group_size=1, max_response_tokens=24)
        .training(teacher="HuggingFaceTB/SmolLM2-360M-Instruct", lr=3e-6, prompts_per_batch=8)
    )
    algorithm = config.build_algo()
    for _ in range(4):
        print(f"teacher_kl {algorithm.train()['teacher_kl']:.2f}")
    algorithm.stop()
