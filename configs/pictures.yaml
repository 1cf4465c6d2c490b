# SmolVLM-256M-Instruct learns to count the sides of polygons, and is evaluated on other kinds of drawing.
algorithm: OPO
environment: {env: lmrl/Figures-v0, env_config: {size: 60}}
language_model:
  path: HuggingFaceTB/SmolVLM-256M-Instruct
  processor_kwargs: {do_image_splitting: false} # A picture is then 64 tokens, and not 1,100.
env_runners:
  engine: transformers # It keeps a picture's features for the next epoch. On a CPU, those take most of the time.
  group_size: 16
  temperature: 1.2
  max_response_tokens: 4
  max_concurrent_responses: 128
training: {lr: 6e-6, warmup_iterations: 3, lr_decay: linear, final_lr_share: 0.3, prompts_per_batch: 20}
evaluation:
  at_start: true
  evaluation_interval: 30
  temperature: 0 # Greedy, so that a policy that only becomes more certain gains nothing.
  sets:
    held_out: {env_config: {split: test, size: 96}, samples: 1}
run: {iterations: 30, checkpoint_every: 0}
