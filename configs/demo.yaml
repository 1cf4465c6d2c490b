# What `make demo` runs: SmolLM2-135M-Instruct learns to answer sums within 48 tokens.
algorithm: OPO
environment: {env: lmrl/Arithmetic-v0}
language_model: {path: HuggingFaceTB/SmolLM2-135M-Instruct}
env_runners: {group_size: 8, temperature: 0.6, max_response_tokens: 48}
training: {lr: 2e-5, prompts_per_batch: 8}
evaluation:
  at_start: true
  evaluation_interval: 12
  sets:
    held_out: {env_config: {split: test}, samples: 4}
run: {iterations: 12, checkpoint_every: 6, keep_checkpoints: 1}
