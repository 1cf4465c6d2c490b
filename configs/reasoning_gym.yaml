# SmolLM2-135M-Instruct learns reasoning-gym's chain_sum on a laptop. Needs the extra `reasoning-gym`.
algorithm: OPO
environment:
  env: lmrl/ReasoningGym-v0
  # A model this small ignores the instruction about <answer> tags, so its final number is taken.
  env_config: {task: chain_sum, min_terms: 2, max_terms: 2, min_digits: 1, max_digits: 2, instruction: null}
language_model: {path: HuggingFaceTB/SmolLM2-135M-Instruct}
env_runners: {group_size: 8, temperature: 0.6, max_response_tokens: 32}
training: {lr: 5e-6, prompts_per_batch: 8}
evaluation:
  at_start: true
  evaluation_interval: 12
  sets:
    held_out: {env_config: {split: test}, problems: 100, samples: 2}
run: {iterations: 12, checkpoint_every: 0}
