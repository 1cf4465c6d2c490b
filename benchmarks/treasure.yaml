# The reinforcement learning in `make demo-turns`.
algorithm: OPO
environment: {env: benchmarks.treasure:Treasure}
language_model: {path: runs/turns/start, precision: float32}
env_runners: {engine: transformers, group_size: 8, temperature: 1.0, max_turns: 3, max_response_tokens: 32}
training: {lr: 5e-4, prompts_per_batch: 8}
evaluation:
  at_start: true
  evaluation_interval: 30
  sets:
    held_out: {env_config: {held_out: true}, problems: 200, samples: 2}
    scrambled: {env_config: {held_out: true, scrambled: true}, problems: 200, samples: 2}
run: {iterations: 30, checkpoint_every: 0}
