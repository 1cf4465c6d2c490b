# What `make demo` runs: SmolLM2-135M-Instruct learns to solve generated word problems with one equation.
algorithm: OPO
environment:
  env: lmrl/WordProblems-v0
  env_config: {kinds: [plain, comparison], max_term: 12, max_factor: 9}
language_model: {path: HuggingFaceTB/SmolLM2-135M-Instruct}
env_runners: {group_size: 8, temperature: 1.2, max_response_tokens: 24, stop: ["\n"]}
training:
  lr: 1.5e-5
  warmup_iterations: 3
  lr_decay: linear
  final_lr_share: 0.2
  prompts_per_batch: 24
  micro_batch_tokens: 2048
evaluation:
  at_start: true
  evaluation_interval: 40
  temperature: 0 # Greedy, so that a policy that only becomes more certain gains nothing.
  sets:
    held_out: {env_config: {split: test, size: 320}, samples: 1}
# The engine keeps its memory while the learner works, which is faster and takes about 1.5 GB more.
debugging: {patches: [vllm_shared_rows, keep_freed_memory]}
run: {iterations: 40, checkpoint_every: 0}
