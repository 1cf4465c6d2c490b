"""Every setting that all algorithms share."""

from collections.abc import Callable
from typing import Any, Literal

from ray.rllib.callbacks.callbacks import RLlibCallback

from lmrl.config.settings import (
    BETAS,
    BOOLEAN,
    CLASS,
    CLASSES,
    FALSE,
    FRACTION,
    MAPPING,
    NAMES,
    NON_NEGATIVE,
    NULL,
    POSITIVE,
    SCHEDULE,
    SHARE,
    TEXT,
    one_of,
    setting,
    whole,
)

Auto = Literal["auto"]
AUTO = one_of("auto")
LOSS_SCALINGS = one_of("sequence_sum", "token_mean", "sequence_mean", "constant")


class Fields:
    """The settings of `LMConfig`. Each is declared here alone, with its section, default, rule and description."""

    env: str | Callable[..., Any] = setting("environment", None, TEXT | CLASS)
    """A Gymnasium id, a class, or `module:Class`."""
    env_config: dict[str, Any] = setting("environment", {}, MAPPING)
    """The dict that the environment is created with."""

    model_path: str = setting("language_model", None, TEXT, key="path")
    """A hub id, a model folder, a peft adapter folder or a GGUF file."""
    revision: str | None = setting("language_model", None, TEXT | NULL)
    """A branch, tag or commit on the hub."""
    trust_remote_code: bool = setting("language_model", False, BOOLEAN)
    """Runs the code that comes with the model."""
    chat_template: str | bool | None = setting("language_model", None, TEXT | FALSE | NULL)
    """A Jinja template or a file that holds one. Null is the model's own, and `none` gives it the bare text."""
    chat_template_kwargs: dict[str, Any] = setting("language_model", {}, MAPPING)
    """Variables for the template, such as `enable_thinking`."""
    precision: str = setting("language_model", "auto", one_of("auto", "float32", "bfloat16"))
    """The precision of sampling and of the forward and backward pass. `auto` is bfloat16 where the hardware has it.
    Master weights are always float32."""
    lora_rank: int | None = setting("language_model", None, whole(1) | NULL)
    """Trains LoRA adapters of this rank, and nothing else."""
    lora_alpha: float | None = setting("language_model", None, POSITIVE | NULL)
    """Adapters are scaled by alpha / rank; null means 1."""
    lora_modules: list[str] | None = setting("language_model", None, NAMES | NULL)
    """The layers to adapt; null means every linear layer but the output."""

    num_env_runners: int = setting("env_runners", 0, whole(0))
    """The number of sampling actors. With 0, the trial's own process samples."""
    engine: str = setting("env_runners", "auto", one_of("auto", "vllm", "transformers"))
    """What generates the tokens: "vllm" or "transformers". `auto` is vLLM where it is installed."""
    group_size: int = setting("env_runners", 8, whole(1))
    """K, the responses sampled for each prompt."""
    temperature: float = setting("env_runners", 0.6, POSITIVE)
    """The sampling temperature. The learner divides its logits by it too."""
    top_p: float = setting("env_runners", 1.0, FRACTION)
    """Nucleus sampling. Below 1, the learner also renormalises over the nucleus."""
    max_response_tokens: int = setting("env_runners", 1024, whole(1))
    """Responses are cut off here, or where the model's context ends."""
    max_turns: int = setting("env_runners", 1, whole(1))
    """Above 1, `step` may return an observation and go on. `max_response_tokens` then bounds the whole episode."""
    max_turn_tokens: int | None = setting("env_runners", None, whole(1) | NULL)
    """A turn is cut off here, and the episode goes on."""
    stop: list[str] | str = setting("env_runners", [], NAMES | TEXT)
    """A response also ends once it holds one of these strings."""
    max_prompt_tokens: int = setting("env_runners", 4096, whole(1))
    """A longer prompt is reported and replaced by the next one."""
    max_concurrent_responses: int = setting("env_runners", 256, whole(1))
    """The most responses that one runner generates at once."""
    tensor_parallel_size: int = setting("env_runners", 1, whole(1))
    """Devices that one vLLM engine is spread over."""
    engine_options: dict[str, Any] = setting("env_runners", {}, MAPPING)
    """Further arguments for `vllm.LLM`, such as `gpu_memory_utilization` or `enforce_eager`."""
    engine_compiles: bool | Auto = setting("env_runners", "auto", BOOLEAN | AUTO)
    """vLLM's compiled mode. `auto` uses it on a GPU, and on a CPU where `lmrl train` runs long enough to repay it."""
    num_gpus_per_env_runner: float | Auto = setting("env_runners", "auto", NON_NEGATIVE | AUTO)
    """The GPUs of each runner. `auto` is `tensor_parallel_size` if the cluster has GPUs."""
    num_cpus_per_env_runner: float | Auto = setting("env_runners", "auto", NON_NEGATIVE | AUTO)
    """The CPUs of each runner. `auto` is 1, or less where lmrl started the cluster and the actors must share cores."""
    custom_resources_per_env_runner: dict[str, float] = setting("env_runners", {}, MAPPING)
    """Ray resources that pin runners to nodes."""
    sample_timeout_s: float | None = setting("env_runners", None, POSITIVE | NULL)
    """A remote runner that finishes no group for this long is restarted."""

    lr: float | list[list[float]] = setting("training", 1e-6, NON_NEGATIVE | SCHEDULE)
    """The learning rate: a number, or an RLlib schedule over the number of responses sampled."""
    warmup_iterations: int = setting("training", 0, whole(0))
    """The learning rate rises linearly over this many iterations."""
    lr_decay: str | None = setting("training", None, one_of("linear", "cosine") | NULL)
    """How the learning rate falls after the warm-up: "linear" or "cosine". Null keeps it constant."""
    decay_iterations: int | None = setting("training", None, whole(1) | NULL)
    """The iteration at which the decay ends. `lmrl train` takes `run.iterations` if this is null."""
    planned_iterations: int | None = setting("training", None, whole(1) | NULL)
    """The run's length, for rewards that follow a schedule. `lmrl train` takes `run.iterations` if this is null."""
    final_lr_share: float = setting("training", 0.0, SHARE)
    """The learning rate at the end of the decay, as a fraction of `lr`."""
    prompts_per_batch: int = setting("training", 32, whole(1))
    """The groups in each iteration, over all runners and learners."""
    grad_clip: float | None = setting("training", 1.0, POSITIVE | NULL)
    """The largest global gradient norm."""
    optimizer_kind: str | Callable[..., Any] = setting("training", "adamw", TEXT | CLASS, key="optimizer")
    """`adamw`, `adamw_8bit` from bitsandbytes, or a factory `(parameters, lr)`; in YAML, `module:factory`."""
    weight_decay: float = setting("training", 0.0, NON_NEGATIVE)
    """AdamW's weight decay."""
    adam_betas: list[float] = setting("training", [0.9, 0.999], BETAS)
    """AdamW's two decay rates, for the mean and the variance of the gradient."""
    loss_scaling: str = setting("training", "sequence_sum", LOSS_SCALINGS)
    """A response's token sum is divided by 1, the batch's mean length, its own length, or `max_response_tokens`."""
    refill_limit: float = setting("training", 0, NON_NEGATIVE)
    """Groups whose rewards are all equal are replaced by new problems, up to this many batches an iteration."""
    length_penalty_share: float = setting("training", 0.0, SHARE)
    """Over this last share of `max_response_tokens`, a penalty on the reward grows from 0 to −1."""
    overlap: bool | Auto = setting("training", "auto", BOOLEAN | AUTO)
    """Computes gradients of finished groups while the rest are sampled. `auto` does where devices are separate."""
    importance_cap: float | None = setting("training", None, POSITIVE | NULL)
    """Weights each token by min(learner's probability / sampler's, this cap)."""
    micro_batch_tokens: int | Auto = setting("training", 1024, whole(1) | AUTO)
    """Tokens in one forward pass; a longer response gets a pass to itself. Changes memory, never the gradient.
    `auto` is as many as the GPU has room for."""
    activation_checkpointing: bool | int | Auto = setting("training", False, BOOLEAN | whole(0) | AUTO)
    """Recomputes all layers, or so many, in the backward pass. `auto` is as few as the GPU's memory allows."""
    fast_paths: bool = setting("training", True, BOOLEAN)
    """Uses packing and chunked logits where they are right for the model. False gives the plain path."""

    num_learners: int = setting("learners", 0, whole(0))
    """The number of learner actors. With 0, the trial's own process learns."""
    sharded: bool = setting("learners", False, BOOLEAN)
    """Splits weights, gradients and optimizer state over the learners with FSDP2."""
    offload: bool = setting("learners", False, BOOLEAN)
    """Keeps master weights and optimizer state on the host, and leaves a shared GPU to the engine between updates."""
    colocated: bool = setting("learners", False, BOOLEAN)
    """Each device has a runner and a learner, which take turns on it."""
    num_gpus_per_learner: float | Auto = setting("learners", "auto", NON_NEGATIVE | AUTO)
    """The GPUs of each learner. `auto` is 1 if the cluster has GPUs."""
    num_cpus_per_learner: float | Auto = setting("learners", "auto", NON_NEGATIVE | AUTO)
    """The CPUs of each learner. `auto` is as for `num_cpus_per_env_runner`."""
    custom_resources_per_learner: dict[str, float] = setting("learners", {}, MAPPING)
    """Ray resources that pin learners to nodes."""
    weight_piece_mb: float = setting("learners", 256, POSITIVE)
    """Weights travel to runners and checkpoints in buckets of this many megabytes; a larger tensor goes alone."""
    _learner_class: type | None = setting("learners", None, CLASS | NULL, key="learner_class")
    """Replaces the algorithm's learner; in YAML, `module:Class`."""
    learner_config_dict: dict[str, Any] = setting("learners", {}, MAPPING)
    """Anything that a learner of your own reads."""

    callbacks_class: type | str | list[type | str] = setting("callbacks", RLlibCallback, CLASS | CLASSES)
    """An `RLlibCallback` class or a list of them; in YAML, `module:Class`."""

    num_cpus_for_main_process: float | Auto = setting("resources", "auto", NON_NEGATIVE | AUTO)
    """The CPUs of the trial's own process. `auto` is as for `num_cpus_per_env_runner`."""
    cpu_threads: int | Auto = setting("resources", "auto", whole(1) | AUTO)
    """Threads that the runners share, and then the learners. `auto` is all cores, or the CPUs that Tune reserves."""
    wait_for_resources: bool = setting("resources", False, BOOLEAN)
    """Waits for an autoscaler, where a request that the cluster cannot meet would otherwise fail."""
    check_memory: bool = setting("resources", True, BOOLEAN)
    """Refuses a run that, by a trace of the learner, does not fit on its GPUs."""
    placement_strategy: str = setting("resources", "PACK", one_of("PACK", "SPREAD", "STRICT_PACK", "STRICT_SPREAD"))
    """How Tune spreads the actors over nodes."""

    evaluation_interval: int | None = setting("evaluation", None, whole(1) | NULL)
    """Evaluates after every n-th iteration."""
    eval_sets: dict[str, dict[str, Any]] = setting("evaluation", {}, MAPPING, key="sets")
    """By name: `samples`, `env_config` or `data`, and optionally `env`, `problems` and the three settings below."""
    eval_temperature: float | None = setting("evaluation", None, NON_NEGATIVE | NULL, key="temperature")
    """The sampling temperature. Null means as in training, and 0 is greedy."""
    eval_top_p: float | None = setting("evaluation", None, FRACTION | NULL, key="top_p")
    """Nucleus sampling. Null means as in training."""
    eval_max_response_tokens: int | None = setting("evaluation", None, whole(1) | NULL, key="max_response_tokens")
    """The limit on a response's length. Null means as in training."""
    eval_at_start: bool = setting("evaluation", False, BOOLEAN, key="at_start")
    """Also evaluates the initial model."""

    log_groups: int = setting("reporting", 8, whole(0))
    """The number of groups that are kept in `rollouts/` each iteration."""
    kl_interval: int | None = setting("reporting", None, whole(1) | NULL)
    """Measures KL from the initial model in every n-th iteration, which needs a second model in memory."""
    skipped_stride: int | Auto = setting("reporting", "auto", whole(1) | AUTO)
    """Responses with zero advantage skip the backward pass. To keep the metrics unbiased, every n-th of them still
    gets a forward pass. `auto` is 8, or 1 for a tiny model."""
    max_logprob_gap: float | Auto = setting("reporting", "auto", POSITIVE | AUTO)
    """Warns when `logprob_gap` is above this. `auto` is 0.01 in float32, and 0.15 in bfloat16."""

    on_env_error: str = setting("fault_tolerance", "raise", one_of("raise", "skip"))
    """For an environment that raises or hangs: end the run, or report and count the problem and draw another."""
    env_timeout_s: float | None = setting("fault_tolerance", 300.0, POSITIVE | NULL)
    """The longest that one `reset` or `step` may take."""
    allow_changed_inputs: bool = setting("fault_tolerance", False, BOOLEAN)
    """Resumes although the training problems, the teacher or a LoRA run's base model differ from the checkpoint's."""
    restart_failed_env_runners: bool = setting("fault_tolerance", True, BOOLEAN)
    """Restarts a dead runner, with the current weights."""
    max_num_env_runner_restarts: int = setting("fault_tolerance", 10, whole(0))
    """How often each runner may be restarted."""
    env_runner_restore_timeout_s: float = setting("fault_tolerance", 1800.0, POSITIVE)
    """How long to wait for a restart when no runner is left."""

    seed: int = setting("debugging", 0, whole(0, 2**31 - 1))
    """Decides the order of problems and every sample."""
    log_level: str = setting("debugging", "WARN", one_of("DEBUG", "INFO", "WARN", "ERROR"))
    """INFO and DEBUG bring back Ray's and vLLM's own logs."""
    patches: bool | list[str] = setting("debugging", True, BOOLEAN | NAMES)
    """The optional speed-ups that replace parts of vLLM and torch: all, none, or a list of their names."""

    # What an algorithm's config may override

    @property
    def learns_from_rewards(self) -> bool:
        """If this is false, an environment needs no reward, and its data no golds."""
        return True

    @property
    def teacher_to_load(self) -> str | None:
        """A second model that scores the sampled tokens, for `GroupTokens.teacher_logprobs`. By default, none."""
        return None
