# A small instruct model on GSM8K (Cobbe et al., 2021).
algorithm: OPO
environment:
  env: lmrl/Math-v0
  env_config: {data: openai/gsm8k, subset: main, split: train}
language_model: {path: Qwen/Qwen2.5-0.5B-Instruct}
env_runners: {group_size: 8, max_response_tokens: 512, max_prompt_tokens: 512}
training: {lr: 1e-6, prompts_per_batch: 64, micro_batch_tokens: 4096}
evaluation:
  at_start: true
  evaluation_interval: 25
  sets:
    test: {env_config: {data: openai/gsm8k, subset: main, split: test}, samples: 1}
run: {iterations: 200, checkpoint_every: 25}
