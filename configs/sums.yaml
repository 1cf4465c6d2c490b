# SmolLM2-135M-Instruct learns to state a sum and stop, within 48 tokens.
algorithm: OPO
environment: {env: lmrl/Arithmetic-v0, env_config: {zero_if_truncated: true}}
language_model: {path: HuggingFaceTB/SmolLM2-135M-Instruct}
env_runners: {group_size: 8, temperature: 0.6, max_response_tokens: 48}
training: {lr: 5e-6, prompts_per_batch: 8} # At 2e-5, accuracy peaks within four steps and then falls.
evaluation:
  at_start: true
  evaluation_interval: 16
  sets:
    # A right sum counts here even if the response runs on, so that learning to stop is not shown as accuracy.
    held_out: {env_config: {split: test, zero_if_truncated: false}, samples: 4}
run: {iterations: 16, checkpoint_every: 0}
