# The OPO stage of `make demo-words`, which first makes the files that are named here. See benchmarks/README.md.
algorithm: OPO
environment:
  env: lmrl/Math-v0
  env_config: {data: runs/words-inputs/filtered.jsonl, instruction: null, zero_if_truncated: true}
language_model: {path: runs/words-inputs/start}
env_runners: {group_size: 8, temperature: 1.0, max_response_tokens: 24}
training: {lr: 6e-6, warmup_iterations: 2, lr_decay: linear, final_lr_share: 0.3, prompts_per_batch: 16}
evaluation:
  at_start: true
  evaluation_interval: 44
  temperature: 0 # Greedy, so that a policy that only becomes more certain gains nothing.
  sets:
    # A right answer counts here even if the response runs on, so that learning to stop is not shown as accuracy.
    held_out: {env_config: {data: runs/words-inputs/held_out.jsonl, zero_if_truncated: false}, samples: 1}
    multi_step: {env_config: {data: runs/words-inputs/multi_step.jsonl, zero_if_truncated: false}, samples: 1}
run: {iterations: 44, checkpoint_every: 0}
