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
    LOSS_SCALINGS,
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
_HOW_AN_ENVIRONMENT_RUNS = (
    r"(.+\.env_config\.)?(encoding|image_column|grader_\w+|tool_timeout_s|reward_(concurrency|retries|runs_in)"
    r"|judge\.(base_url|api_key_variable|timeout_s|max_retries))"
)
"""The settings of an environment, or of a mix's part, that leave its task as it is."""


class Fields:
    """The settings of `LMConfig`. Each is declared here alone, with its section, default, rule and description."""

    env: str | Callable[..., Any] = setting("environment", None, TEXT | CLASS)
    """The environment: a Gymnasium id, a class, or `module:Class`."""
    env_config: dict[str, Any] = setting("environment", {}, MAPPING, free_keys=_HOW_AN_ENVIRONMENT_RUNS)
    """The environment's own settings. The environment is created with this dict."""

    model_path: str = setting("language_model", None, TEXT, key="path")
    """The model to train: a hub id, a model folder, a peft adapter, a GGUF file, a checkpoint or a run."""
    revision: str | None = setting("language_model", None, TEXT | NULL)
    """The branch, tag or commit of a model on the hub, or the name of one of a run's checkpoints."""
    trust_remote_code: bool = setting("language_model", False, BOOLEAN, on_resume="free")
    """Allows transformers to run the Python code that comes with the model."""
    chat_template: str | bool | None = setting("language_model", None, TEXT | FALSE | NULL)
    """A Jinja chat template, or a file that holds one. Null uses the one that the model was trained with, and `none`
    gives the model the bare text."""
    chat_template_kwargs: dict[str, Any] = setting("language_model", {}, MAPPING)
    """Variables for the chat template, such as `enable_thinking`."""
    processor_kwargs: dict[str, Any] = setting("language_model", {}, MAPPING)
    """Arguments for the image processor of a vision model, such as `do_image_splitting`."""
    precision: str = setting("language_model", "auto", one_of("auto", "float32", "bfloat16"))
    """The precision of sampling and of the forward and backward pass. `auto` is bfloat16 where the hardware has it.
    Master weights are always float32."""
    lora_rank: int | None = setting("language_model", None, whole(1) | NULL)
    """Trains only LoRA adapters of this rank. Null trains all weights."""
    lora_alpha: float | None = setting("language_model", None, POSITIVE | NULL)
    """The adapters' output is scaled by `lora_alpha` / `lora_rank`. Null gives a scale of 1."""
    lora_modules: list[str] | None = setting("language_model", None, NAMES | NULL)
    """The names of the layers that get adapters. Null means every linear layer except the output layer."""

    num_env_runners: int = setting("env_runners", 0, whole(0), on_resume="free")
    """The number of actors that sample responses. With 0, the main process samples."""
    engine: str = setting("env_runners", "auto", one_of("auto", "vllm", "transformers"), on_resume="free")
    """The library that generates the responses. `auto` is vLLM if it is installed, and otherwise transformers."""
    group_size: int = setting("env_runners", 8, whole(1))
    """The number of responses that are sampled for each prompt."""
    temperature: float = setting("env_runners", 0.6, POSITIVE)
    """The sampling temperature. The learner divides its logits by it too."""
    top_p: float = setting("env_runners", 1.0, FRACTION)
    """The threshold of nucleus sampling. Below 1, the learner also renormalises its probabilities over the nucleus."""
    max_response_tokens: int = setting("env_runners", 1024, whole(1))
    """A response is cut off after this many tokens, or earlier if the model's context is full."""
    max_turns: int = setting("env_runners", 1, whole(1))
    """The most responses in one episode. Above 1, the environment may answer and let the model go on, and
    `max_response_tokens` then limits the whole episode. For an agent, this is the most calls."""
    max_turn_tokens: int | None = setting("env_runners", None, whole(1) | NULL)
    """One turn of an episode is cut off after this many tokens, and the episode goes on."""
    stop: list[str] | str = setting("env_runners", [], NAMES | TEXT)
    """Stop strings. A response ends as soon as it contains one of them. Inside thinking, they do not count."""
    max_prompt_tokens: int = setting("env_runners", 4096, whole(1))
    """The longest allowed prompt. A longer one is reported, and the next problem takes its place."""
    max_concurrent_responses: int = setting("env_runners", 256, whole(1), on_resume="free")
    """The most responses that one runner generates at once."""
    tensor_parallel_size: int = setting("env_runners", 1, whole(1), on_resume="free")
    """The number of devices that one vLLM engine is spread over."""
    engine_options: dict[str, Any] = setting("env_runners", {}, MAPPING, on_resume="free")
    """Further arguments for `vllm.LLM`, such as `gpu_memory_utilization` or `enforce_eager`."""
    engine_compiles: bool | Auto = setting("env_runners", "auto", BOOLEAN | AUTO, on_resume="free")
    """Whether vLLM compiles the model. `auto` compiles on a GPU. On a CPU, it compiles only if the run of `lmrl train`
    is long enough to save more time than compiling takes."""
    num_gpus_per_env_runner: float | Auto = setting("env_runners", "auto", NON_NEGATIVE | AUTO, on_resume="free")
    """The GPUs that each runner reserves. `auto` is `tensor_parallel_size` if the cluster has GPUs, or a share of the
    GPU if it has only one."""
    num_cpus_per_env_runner: float | Auto = setting("env_runners", "auto", NON_NEGATIVE | AUTO, on_resume="free")
    """The CPUs that each runner reserves. `auto` is 1, or less if lmrl started the cluster and the actors must share
    cores."""
    custom_resources_per_env_runner: dict[str, float] = setting("env_runners", {}, MAPPING, on_resume="free")
    """Custom Ray resources that each runner needs. Use them to place runners on certain nodes."""
    sample_timeout_s: float | None = setting("env_runners", None, POSITIVE | NULL, on_resume="free")
    """A remote runner that finishes no group for this many seconds is restarted."""

    lr: float | list[list[float]] | None = setting(
        "training", None, NON_NEGATIVE | SCHEDULE | NULL, on_resume="recorded"
    )
    """The learning rate: a number, or an RLlib schedule over the number of responses sampled. Null is 1e-6, or 1e-4
    with LoRA. When a run is resumed, null keeps that run's rate."""
    warmup_iterations: int = setting("training", 0, whole(0), on_resume="recorded")
    """The learning rate rises linearly to `lr` over this many iterations."""
    lr_decay: str | None = setting("training", None, one_of("linear", "cosine") | NULL, on_resume="recorded")
    """How the learning rate falls after the warm-up. Null keeps it constant."""
    decay_iterations: int | None = setting("training", None, whole(1) | NULL, on_resume="recorded")
    """The iteration at which the decay ends, counted from the start of the run. If this is null, `lmrl train` uses
    `run.iterations`, or the first iteration after the warm-up if the run ends sooner."""
    planned_iterations: int | None = setting("training", None, whole(1) | NULL, on_resume="free")
    """The length of the run, which is passed to rewards that follow a schedule. If this is null, `lmrl train` uses
    `run.iterations`."""
    final_lr_share: float = setting("training", 0.0, SHARE, on_resume="recorded")
    """The learning rate at the end of the decay, as a fraction of `lr`."""
    prompts_per_batch: int = setting("training", 32, whole(1))
    """The number of prompts in each iteration, over all runners and learners. The batch has `group_size` responses to
    each."""
    grad_clip: float | None = setting("training", 1.0, POSITIVE | NULL)
    """The gradient is scaled down if its global norm is above this value. Null turns clipping off."""
    optimizer_kind: str | Callable[..., Any] = setting("training", "adamw", TEXT | CLASS, key="optimizer")
    """The optimizer: `adamw`, `adamw_8bit` from bitsandbytes, or a function that is called with `(parameters, lr)`. In
    YAML, name a function as `module:factory`."""
    weight_decay: float = setting("training", 0.0, NON_NEGATIVE)
    """AdamW's weight decay."""
    adam_betas: list[float] = setting("training", [0.9, 0.999], BETAS)
    """AdamW's two decay rates, for the mean and the variance of the gradient."""
    loss_scaling: str = setting("training", "sequence_sum", LOSS_SCALINGS)
    """What a response's summed token losses are divided by: 1 for `sequence_sum`, the batch's mean length for
    `token_mean`, the response's own length for `sequence_mean`, and `max_response_tokens` for `constant`."""
    problem_sampler: str | type | None = setting("training", None, TEXT | CLASS | NULL)
    """A subclass of `lmrl.ProblemSampler`, which chooses each batch's problems from a finite set. In YAML, write
    `module:Class`. Null goes through shuffled epochs."""
    refill_limit: float = setting("training", 0, NON_NEGATIVE)
    """Replaces groups whose rewards are all equal with new problems. An iteration replaces at most this number times
    `prompts_per_batch` groups, so 0 turns refilling off."""
    length_penalty_share: float = setting("training", 0.0, SHARE)
    """Penalises responses that come close to `max_response_tokens`. With 0.2, the penalty grows from 0 to −1 over the
    last fifth of the limit. 0 turns it off."""
    overlap: bool | Auto = setting("training", "auto", BOOLEAN | AUTO, on_resume="free")
    """Computes the gradient of finished groups while the others are still being sampled. `auto` does so if runners and
    learners have separate devices."""
    importance_cap: float | None = setting("training", None, POSITIVE | NULL)
    """Corrects for small differences between sampler and learner. Each token is weighted by the learner's probability
    divided by the sampler's, up to this cap. Null turns it off."""
    micro_batch_tokens: int | Auto = setting("training", "auto", whole(1) | AUTO, on_resume="free")
    """The most tokens in one forward pass. A longer response gets a pass to itself. This changes memory use and speed,
    but not the gradient. `auto` is as many as fit on the GPU, and 1,024 on a CPU."""
    activation_checkpointing: bool | int | Auto = setting(
        "training", "auto", BOOLEAN | whole(0) | AUTO, on_resume="free"
    )
    """Saves memory by computing activations again in the backward pass. True applies to all layers, and a number to
    that many. `auto` recomputes as few layers as the GPU's memory allows, and none on a CPU."""
    fast_paths: bool = setting("training", True, BOOLEAN, on_resume="free")
    """Uses packed sequences, chunked logits and fused norms where a check at start-up shows that they are right for the
    model. False uses the model's own forward pass on padded rows."""

    num_learners: int = setting("learners", 0, whole(0), on_resume="free")
    """The number of actors that compute gradients. With 0, the main process does."""
    sharded: bool = setting("learners", False, BOOLEAN, on_resume="free")
    """Splits weights, gradients and optimizer state over the learners with FSDP2."""
    offload: bool = setting("learners", False, BOOLEAN, on_resume="free")
    """Keeps master weights and optimizer state in host memory. On a GPU that it shares with an engine, the learner also
    frees its other memory between updates."""
    colocated: bool = setting("learners", False, BOOLEAN, on_resume="free")
    """Puts one runner and one learner on each device, where they take turns. It needs as many runners as learners."""
    num_gpus_per_learner: float | Auto = setting("learners", "auto", NON_NEGATIVE | AUTO, on_resume="free")
    """The GPUs that each learner reserves. `auto` is 1 if the cluster has GPUs."""
    num_cpus_per_learner: float | Auto = setting("learners", "auto", NON_NEGATIVE | AUTO, on_resume="free")
    """The CPUs that each learner reserves. `auto` works as for `num_cpus_per_env_runner`."""
    custom_resources_per_learner: dict[str, float] = setting("learners", {}, MAPPING, on_resume="free")
    """Custom Ray resources that each learner needs. Use them to place learners on certain nodes."""
    weight_piece_mb: float = setting("learners", 256, POSITIVE, on_resume="free")
    """Weights are sent to runners and written to checkpoints in buckets of this many megabytes. A larger tensor has a
    bucket to itself."""
    _learner_class: type | None = setting("learners", None, CLASS | NULL, key="learner_class")
    """A subclass of `LMLearner` that replaces the algorithm's learner. In YAML, write `module:Class`."""
    learner_config_dict: dict[str, Any] = setting("learners", {}, MAPPING)
    """Free-form settings for a learner of your own, which reads them from `self.config.learner_config_dict`."""

    callbacks_class: type | str | list[type | str] = setting("callbacks", RLlibCallback, CLASS | CLASSES)
    """An `RLlibCallback` class, or a list of them. In YAML, write `module:Class`."""

    num_cpus_for_main_process: float | Auto = setting("resources", "auto", NON_NEGATIVE | AUTO)
    """The CPUs that the main process reserves. `auto` works as for `num_cpus_per_env_runner`."""
    cpu_threads: int | Auto = setting("resources", "auto", whole(1) | AUTO)
    """The CPU threads that are divided among the runners while they sample, and among the learners while they learn.
    `auto` is all cores, or in a Tune search the CPUs that the trial reserves."""
    wait_for_resources: bool = setting("resources", False, BOOLEAN)
    """Waits for an autoscaler to add nodes. Otherwise, a run that needs more than the cluster has fails at once."""
    check_memory: bool = setting("resources", True, BOOLEAN)
    """Refuses to start a run if a trace of the learner shows that it does not fit on the GPU."""
    placement_strategy: str = setting("resources", "PACK", one_of("PACK", "SPREAD", "STRICT_PACK", "STRICT_SPREAD"))
    """The strategy of Ray's placement group, which decides how Tune spreads the actors over nodes."""

    evaluation_interval: int | None = setting("evaluation", None, whole(1) | NULL)
    """Evaluates after every n-th iteration. Null turns periodic evaluation off."""
    eval_sets: dict[str, dict[str, Any]] = setting("evaluation", {}, MAPPING, key="sets")
    """The evaluation sets, by name. Each is a mapping with any of `data`, `env`, `env_config`, `samples`, `problems`,
    `temperature`, `top_p`, `max_response_tokens` and `max_turns`."""
    eval_temperature: float | None = setting("evaluation", None, NON_NEGATIVE | NULL, key="temperature")
    """The sampling temperature in evaluations. Null uses that of training, and 0 is greedy decoding."""
    eval_top_p: float | None = setting("evaluation", None, FRACTION | NULL, key="top_p")
    """The threshold of nucleus sampling in evaluations. Null uses that of training."""
    eval_max_response_tokens: int | None = setting("evaluation", None, whole(1) | NULL, key="max_response_tokens")
    """The longest response in evaluations. Null uses the limit of training."""
    eval_at_start: bool = setting("evaluation", False, BOOLEAN, key="at_start")
    """Also evaluates the model before the first iteration."""

    log_groups: int = setting("reporting", 8, whole(0))
    """The number of groups of each iteration whose responses are written to `rollouts/`."""
    kl_interval: int | None = setting("reporting", None, whole(1) | NULL)
    """Measures the KL divergence from the initial model in every n-th iteration. This keeps a second copy of the model
    in memory."""
    skipped_stride: int | Auto = setting("reporting", "auto", whole(1) | AUTO)
    """Responses with zero advantage skip the backward pass. To keep the metrics unbiased, every n-th of them still
    gets a forward pass. `auto` is 8, or 1 for a tiny model."""
    max_logprob_gap: float | Auto = setting("reporting", "auto", POSITIVE | AUTO)
    """Warns when `logprob_gap` is above this. `auto` is 0.01 in float32, and 0.15 in bfloat16."""

    on_env_error: str = setting("fault_tolerance", "raise", one_of("raise", "skip"))
    """What happens when the environment raises an error or hangs. `raise` ends the run. `skip` reports and counts the
    problem, and draws another."""
    env_timeout_s: float | None = setting("fault_tolerance", 300.0, POSITIVE | NULL)
    """The time limit for one call of the environment's `reset` or `step`, in seconds. An agent has this long for
    whatever it does between two calls to the model."""
    allow_changed_inputs: bool = setting("fault_tolerance", False, BOOLEAN)
    """Allows a run to resume although its training problems, its teacher or its LoRA base model have changed since the
    checkpoint."""
    restart_failed_env_runners: bool = setting("fault_tolerance", True, BOOLEAN)
    """Restarts a runner that has died, and sends it the current weights."""
    max_num_env_runner_restarts: int = setting("fault_tolerance", 10, whole(0))
    """How many times each runner may be restarted."""
    env_runner_restore_timeout_s: float = setting("fault_tolerance", 1800.0, POSITIVE)
    """If all runners have died, how many seconds to wait for one of them to restart."""

    seed: int = setting("debugging", 0, whole(0, 2**31 - 1))
    """The random seed. It decides the order of the problems and every sampled token."""
    log_level: str = setting("debugging", "WARN", one_of("DEBUG", "INFO", "WARN", "ERROR"), on_resume="free")
    """With INFO or DEBUG, the logs of Ray and vLLM are shown too."""
    patches: bool | list[str] = setting("debugging", True, BOOLEAN | NAMES, on_resume="free")
    """The optional CPU speed-ups that replace parts of vLLM and torch: true for all, false for none, or a list of their
    names."""

    @property
    def is_one_process(self) -> bool:
        """Whether the algorithm's own process both samples and learns."""
        return not self.num_env_runners and not self.num_learners

    # What an algorithm's config may override

    @property
    def default_lr(self) -> float:
        """The rate that a null `lr` stands for. A step moves the product of two adapters far less than a weight."""
        return 1e-4 if self.lora_rank else 1e-6

    @property
    def has_environment(self) -> bool:
        """Whether responses are sampled and rewarded. In supervised fine-tuning, they come from a file."""
        return True

    @property
    def learns_from_rewards(self) -> bool:
        """If this is false, an environment needs no reward, and its data no golds."""
        return True

    @property
    def teacher_to_load(self) -> str | None:
        """A second model that scores the sampled tokens, for `GroupTokens.teacher_logprobs`. By default, none."""
        return None
