# SmolLM2-135M-Instruct learns to solve word problems with a calculator, inside the agent of envs/calculator_agent.py.
algorithm: OPO
environment:
  env: lmrl/CalculatorAgent-v0
  # The numbers are too large for this model to do without the tool.
  env_config: {kinds: [plain, comparison], max_term: 900, max_factor: 60}
language_model: {path: HuggingFaceTB/SmolLM2-135M-Instruct}
env_runners: {group_size: 8, temperature: 1.0, max_turns: 4, max_response_tokens: 160, max_prompt_tokens: 800}
training:
  lr: 1.5e-5
  warmup_iterations: 3
  lr_decay: linear
  final_lr_share: 0.2
  prompts_per_batch: 12
  micro_batch_tokens: 3072
evaluation:
  at_start: true
  evaluation_interval: 24
  temperature: 0 # Greedy, so that a policy that only becomes more certain gains nothing.
  sets:
    held_out: {env_config: {split: test, size: 200}, samples: 1}
# The engine keeps its memory while the learner works, which is faster and takes about 1.5 GB more.
debugging: {patches: [vllm_shared_rows, keep_freed_memory]}
run: {iterations: 24, checkpoint_every: 0}
