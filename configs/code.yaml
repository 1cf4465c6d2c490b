# A small model learns to write Python that passes MBPP's tests. It needs bubblewrap.
algorithm: OPO
environment:
  env: lmrl/Code-v0
  env_config: {data: google-research-datasets/mbpp, subset: full, split: train, timeout_s: 3}
language_model: {path: HuggingFaceTB/SmolLM2-360M-Instruct}
env_runners: {group_size: 8, temperature: 0.8, max_response_tokens: 256}
training: {lr: 5e-6, prompts_per_batch: 8}
evaluation:
  at_start: true
  evaluation_interval: 20
  sets:
    validation: {env_config: {split: validation}, samples: 4}
run: {iterations: 40}
