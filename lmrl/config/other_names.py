"""Says what a user may have meant by a setting that does not exist, such as one of TRL's or verl's."""

import difflib
from collections.abc import Mapping
from importlib.metadata import entry_points

from lmrl.config.settings import declared

_THEIR_NAMES = {
    "algorithm": ["adv_estimator", "loss_type", "scale_rewards"],
    "environment.env_config.data": ["train_files", "train_dataset", "dataset", "dataset_name"],
    "environment.env_config.reward": [
        "reward_funcs",
        "reward_fn",
        "reward_model",
        "reward_model_name_or_path",
        "custom_reward_function",
    ],
    "language_model.path": ["model", "model_name", "model_name_or_path", "model_path"],
    "language_model.precision": ["bf16", "fp16", "dtype", "torch_dtype"],
    "language_model.lora_rank": ["lora_r", "r", "peft_config", "use_peft"],
    "language_model.lora_modules": ["target_modules", "lora_target_modules"],
    "env_runners.engine": ["use_vllm"],
    "env_runners.engine_options": ["gpu_memory_utilization", "vllm_gpu_memory_utilization"],
    "env_runners.group_size": ["num_generations", "n", "k", "num_return_sequences"],
    "env_runners.max_response_tokens": ["max_completion_length", "max_response_length", "max_new_tokens", "max_tokens"],
    "env_runners.max_prompt_tokens": ["max_prompt_length"],
    "env_runners.max_turns": ["max_tool_calling_iterations", "max_assistant_turns"],
    "env_runners.stop": ["stop_strings"],
    "env_runners.tensor_parallel_size": ["vllm_tensor_parallel_size", "tensor_model_parallel_size"],
    "training.lr": ["learning_rate"],
    "training.lr_decay": ["lr_scheduler_type", "warmup_style"],
    "training.warmup_iterations": ["warmup", "warmup_steps", "warmup_ratio", "lr_warmup_steps"],
    "training.prompts_per_batch": ["batch_size", "train_batch_size", "generation_batch_size"],
    "training.micro_batch_tokens": [
        "per_device_train_batch_size",
        "gradient_accumulation_steps",
        "ppo_max_token_len_per_gpu",
        "ppo_micro_batch_size_per_gpu",
    ],
    "training.grad_clip": ["max_grad_norm"],
    "training.optimizer": ["optim", "optimizer_impl"],
    "training.adam_betas": ["adam_beta1", "adam_beta2", "betas"],
    "training.loss_scaling": ["loss_agg_mode"],
    "training.activation_checkpointing": ["gradient_checkpointing", "enable_gradient_checkpointing"],
    "training.importance_cap": ["vllm_importance_sampling_cap"],
    "training.kl_coeff": ["beta", "kl_coef", "kl_loss_coef", "use_kl_loss"],
    "training.teacher": ["teacher_model", "teacher_model_name_or_path"],
    "training.clip_param": ["epsilon", "clip_ratio", "clip_ratio_low", "cliprange"],
    "training.clip_param_high": ["epsilon_high", "clip_ratio_high"],
    "training.num_epochs": ["num_iterations", "ppo_epochs"],
    "training.prompts_per_minibatch": ["steps_per_generation", "ppo_mini_batch_size"],
    "learners.num_learners": ["n_gpus_per_node"],
    "learners.offload": ["param_offload", "optimizer_offload", "offload_policy"],
    "learners.colocated": ["vllm_mode"],
    "evaluation.sets": ["val_files", "eval_dataset"],
    "evaluation.evaluation_interval": ["eval_steps", "test_freq"],
    "evaluation.at_start": ["eval_on_start", "val_before_train"],
    "run.iterations": ["max_steps", "num_train_epochs", "total_epochs", "total_training_steps", "steps", "epochs"],
    "run.checkpoint_every": ["save_steps", "save_freq"],
    "run.keep_checkpoints": ["save_total_limit", "max_actor_ckpt_to_keep"],
    "run.keep_best": ["metric_for_best_model", "load_best_model_at_end"],
    "run.patience": ["early_stopping_patience"],
    "run.loggers": ["report_to", "logger"],
}
OUR_NAME = {theirs: ours for ours, names in _THEIR_NAMES.items() for theirs in names}
"""From what TRL, verl or transformers call a setting to lmrl's `section.key`."""

_FEATURES = {
    "kl_coeff": "KL term",
    "clip_param": "clipping",
    "clip_param_high": "clipping",
    "num_epochs": "repeated passes over a batch",
    "prompts_per_minibatch": "mini-batches",
}
_SIMILAR = 0.8


def hint_for(key: str, own_keys: Mapping[str, object], config_class: type) -> str:
    """The end of the message about a `key` that is not among `own_keys`, the keys of its section."""
    homes = {each.key or name: each.section for name, each in declared(config_class).items()}
    homes |= {name[4:]: "run" for name in _THEIR_NAMES if name.startswith("run.")}
    if key in homes:
        return f"It belongs to {homes[key]}."
    known = known_elsewhere(key, config_class)
    if known:
        return known
    close = difflib.get_close_matches(key.lower(), own_keys, n=1, cutoff=_SIMILAR)
    if close:
        return f"Did you mean '{close[0]}'?"
    close = difflib.get_close_matches(key.lower(), homes, n=1, cutoff=_SIMILAR)
    if close:
        return f"Did you mean '{close[0]}' in {homes[close[0]]}?"
    return f"Known: {', '.join(sorted(own_keys))}."


def known_elsewhere(key: str, config_class: type) -> str | None:
    """What to say if another trainer, or another of lmrl's algorithms, has this setting."""
    ours = OUR_NAME.get(key)
    name = (ours or key).rpartition(".")[2]
    owners = [] if name in declared(config_class) else _algorithms_with(name)
    if not owners:
        if ours:
            return f"In lmrl, set {ours}."
        return None
    algorithm = config_class.__name__.removesuffix("Config")
    lack = f"{algorithm} has no {_FEATURES[name]}. " if name in _FEATURES else ""
    return f"{lack}{ours or name} is a setting of {', '.join(owners)}."


def _algorithms_with(name: str) -> list[str]:
    owners = []
    for entry in entry_points(group="lmrl.algorithms"):
        if name in declared(entry.load().config_class):
            owners.append(entry.name)
    return owners
