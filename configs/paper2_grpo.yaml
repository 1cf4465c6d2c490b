# OPO against on-policy GRPO, after SFT on long chains of thought: the GRPO arm.
# "unstated" marks lmrl's choice where the paper gives no value. The placement is for one node of 8 GPUs of 80 GB.
algorithm: GRPO
environment:
  env: lmrl/Math-v0   # its instruction is unstated
  env_config:
    data: data/filtered.jsonl   # from `lmrl data filter --exclude`; see docs/experiments.md
language_model:
  path: models/sft   # from `lmrl sft`; the SFT data is unstated
env_runners:
  num_env_runners: 8
  group_size: 8
  temperature: 0.6   # unstated for this experiment
  top_p: 1.0   # unstated for this experiment
  max_response_tokens: 24576
  max_prompt_tokens: 2048   # unstated
training:
  lr: 1e-6   # unstated for this experiment
  prompts_per_batch: 256
  loss_scaling: token_mean   # unstated; verl's default
  grad_clip: 1.0   # unstated
  weight_decay: 0.0   # unstated
  micro_batch_tokens: auto
  activation_checkpointing: auto
learners: {num_learners: 8, sharded: true, colocated: true, offload: true}
reporting: {kl_interval: 10}
evaluation:
  evaluation_interval: 20   # unstated
  temperature: 0.6
  top_p: 1.0
  max_response_tokens: 32768
  sets:
    math500: {env_config: {data: HuggingFaceH4/MATH-500}, samples: 8}
    aime24: {env_config: {data: HuggingFaceH4/aime_2024}, samples: 16}
    aime25: {env_config: {data: math-ai/aime25}, samples: 16}
run:
  iterations: 500   # unstated for this experiment
  checkpoint_every: 20
  keep_checkpoints: 5   # the tables average the last five
