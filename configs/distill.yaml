# SmolLM2-135M-Instruct learns from SmolLM2-360M-Instruct, on the sums of the recipe `sums`.
algorithm: Distill
environment: {env: lmrl/Arithmetic-v0}   # Its reward is only logged.
language_model: {path: HuggingFaceTB/SmolLM2-135M-Instruct}
env_runners: {group_size: 1, temperature: 0.6, max_response_tokens: 48, max_prompt_tokens: 64}
training: {teacher: HuggingFaceTB/SmolLM2-360M-Instruct, lr: 3e-6, prompts_per_batch: 16}
evaluation:
  at_start: true
  evaluation_interval: 12
  sets:
    held_out: {env_config: {split: test}, samples: 4}
run: {iterations: 12, checkpoint_every: 0}
