# LoRA on a 7B model, on one GPU of 24 GB. The learner's weights wait in host memory while vLLM samples.
algorithm: OPO
environment:
  env: lmrl/Math-v0
  env_config:
    data: Skywork/Skywork-OR1-RL-Data
    split: math
    difficulty: {model: DeepSeek-R1-Distill-Qwen-7B, min: 1, max: 15}
language_model: {path: deepseek-ai/DeepSeek-R1-Distill-Qwen-7B, lora_rank: 16}
env_runners: {num_env_runners: 0, group_size: 8, max_response_tokens: 4096, max_prompt_tokens: 1024}
training: {prompts_per_batch: 16, micro_batch_tokens: 5120, activation_checkpointing: true}
learners: {num_learners: 0, offload: true}
evaluation:
  at_start: true
  evaluation_interval: 50
  sets:
    math500: {env_config: {data: HuggingFaceH4/MATH-500}, samples: 1}
run: {iterations: 300, checkpoint_every: 25}
