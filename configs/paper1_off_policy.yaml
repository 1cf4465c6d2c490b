# On- against off-policy GRPO: the arm with two updates for each batch, so 250 iterations are 500 steps.
# "unstated" marks lmrl's choice where the paper gives no value. The placement is for one node of 8 GPUs of 80 GB.
algorithm: GRPO
environment:
  env: lmrl/Math-v0   # its instruction is unstated
  env_config:
    data: Skywork/Skywork-OR1-RL-Data
    split: math
    # Neither always nor never solved, by the data set's own counts.
    difficulty: {model: DeepSeek-R1-Distill-Qwen-7B, min: 1, max: 15}
language_model:
  path: deepseek-ai/DeepSeek-R1-Distill-Qwen-7B
env_runners:
  num_env_runners: 8
  max_concurrent_responses: 288   # about what the KV cache holds
  engine_options: {gpu_memory_utilization: 0.92}   # vLLM's default; the offloaded learner leaves the room
  group_size: 16
  temperature: 0.6
  top_p: 1.0
  max_response_tokens: 8192
  max_prompt_tokens: 2048   # unstated
training:
  lr: 1e-6
  prompts_per_batch: 256
  prompts_per_minibatch: 128
  clip_param: 0.2
  entropy_coeff: 0.001
  kl_coeff: 0.0
  loss_scaling: token_mean   # unstated; verl's default
  grad_clip: 1.0   # unstated
  weight_decay: 0.0   # unstated
  micro_batch_tokens: auto
  activation_checkpointing: auto
learners: {num_learners: 8, sharded: true, colocated: true, offload: true}
reporting: {kl_interval: 5}
evaluation:
  evaluation_interval: 10   # unstated
  temperature: 0.6
  top_p: 1.0
  max_response_tokens: 32768
  sets:
    math500: {env_config: {data: HuggingFaceH4/MATH-500}, samples: 8}
    aime24: {env_config: {data: HuggingFaceH4/aime_2024}, samples: 16}
    aime25: {env_config: {data: math-ai/aime25}, samples: 16}
run:
  iterations: 250
  checkpoint_every: 10
  keep_checkpoints: 5   # the tables average the last five
