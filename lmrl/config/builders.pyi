# `make stubs` writes this file from the declarations in fields.py. Make changes there.
from collections.abc import Callable
from typing import Any, Literal, Self, TypeAlias, TypeVar

from ray.tune.search.sample import Domain

_T = TypeVar("_T")
_Tunable: TypeAlias = _T | Domain | dict[str, Any]
"""A value, or one of Tune's search spaces."""

class Builders:
    def environment(
        self,
        env: _Tunable[str | Callable[..., Any]] = ...,
        *,
        env_config: _Tunable[dict[str, Any]] = ...,
        **settings: object,
    ) -> Self:
        """Sets the environment, which poses the problems and gives the rewards.

        Args:
            env: A Gymnasium id, a class, or `module:Class`. Default: None.
            env_config: The dict that the environment is created with. Default: {}.

        Returns:
            This config.
        """

    def language_model(
        self,
        path: _Tunable[str] = ...,
        *,
        revision: _Tunable[str | None] = ...,
        trust_remote_code: _Tunable[bool] = ...,
        chat_template: _Tunable[str | bool | None] = ...,
        chat_template_kwargs: _Tunable[dict[str, Any]] = ...,
        precision: _Tunable[str] = ...,
        lora_rank: _Tunable[int | None] = ...,
        lora_alpha: _Tunable[float | None] = ...,
        lora_modules: _Tunable[list[str] | None] = ...,
        **settings: object,
    ) -> Self:
        """Sets the model to train, and how it is prompted.

        Args:
            path: A hub id, a model folder, a peft adapter folder or a GGUF file. Default: None.
            revision: A branch, tag or commit on the hub. Default: None.
            trust_remote_code: Runs the code that comes with the model. Default: False.
            chat_template: A Jinja template or a file that holds one. Null is the model's own, and `none` gives it the
                bare text. Default: None.
            chat_template_kwargs: Variables for the template, such as `enable_thinking`. Default: {}.
            precision: The precision of sampling and of the forward and backward pass. `auto` is bfloat16 where the
                hardware has it. Master weights are always float32. Default: 'auto'.
            lora_rank: Trains LoRA adapters of this rank, and nothing else. Default: None.
            lora_alpha: Adapters are scaled by alpha / rank; null means 1. Default: None.
            lora_modules: The layers to adapt; null means every linear layer but the output. Default: None.

        Returns:
            This config.
        """

    def env_runners(
        self,
        *,
        num_env_runners: _Tunable[int] = ...,
        engine: _Tunable[str] = ...,
        group_size: _Tunable[int] = ...,
        temperature: _Tunable[float] = ...,
        top_p: _Tunable[float] = ...,
        max_response_tokens: _Tunable[int] = ...,
        max_turns: _Tunable[int] = ...,
        max_turn_tokens: _Tunable[int | None] = ...,
        stop: _Tunable[list[str] | str] = ...,
        max_prompt_tokens: _Tunable[int] = ...,
        max_concurrent_responses: _Tunable[int] = ...,
        tensor_parallel_size: _Tunable[int] = ...,
        engine_options: _Tunable[dict[str, Any]] = ...,
        engine_compiles: _Tunable[bool | Literal["auto"]] = ...,
        num_gpus_per_env_runner: _Tunable[float | Literal["auto"]] = ...,
        num_cpus_per_env_runner: _Tunable[float | Literal["auto"]] = ...,
        custom_resources_per_env_runner: _Tunable[dict[str, float]] = ...,
        sample_timeout_s: _Tunable[float | None] = ...,
        **settings: object,
    ) -> Self:
        """Sets how responses are sampled, and by how many actors.

        Args:
            num_env_runners: The number of sampling actors. With 0, the trial's own process samples. Default: 0.
            engine: What generates the tokens: "vllm" or "transformers". `auto` is vLLM where it is installed. Default:
                'auto'.
            group_size: K, the responses sampled for each prompt. Default: 8.
            temperature: The sampling temperature. The learner divides its logits by it too. Default: 0.6.
            top_p: Nucleus sampling. Below 1, the learner also renormalises over the nucleus. Default: 1.0.
            max_response_tokens: Responses are cut off here, or where the model's context ends. Default: 1024.
            max_turns: Above 1, `step` may return an observation and go on. `max_response_tokens` then bounds the whole
                episode. Default: 1.
            max_turn_tokens: A turn is cut off here, and the episode goes on. Default: None.
            stop: A response also ends once it holds one of these strings. Default: [].
            max_prompt_tokens: A longer prompt is reported and replaced by the next one. Default: 4096.
            max_concurrent_responses: The most responses that one runner generates at once. Default: 256.
            tensor_parallel_size: Devices that one vLLM engine is spread over. Default: 1.
            engine_options: Further arguments for `vllm.LLM`, such as `gpu_memory_utilization` or `enforce_eager`.
                Default: {}.
            engine_compiles: vLLM's compiled mode. `auto` uses it on a GPU, and on a CPU where `lmrl train` runs long
                enough to repay it. Default: 'auto'.
            num_gpus_per_env_runner: The GPUs of each runner. `auto` is `tensor_parallel_size` if the cluster has GPUs.
                Default: 'auto'.
            num_cpus_per_env_runner: The CPUs of each runner. `auto` is 1, or less where lmrl started the cluster and
                the actors must share cores. Default: 'auto'.
            custom_resources_per_env_runner: Ray resources that pin runners to nodes. Default: {}.
            sample_timeout_s: A remote runner that finishes no group for this long is restarted. Default: None.

        Returns:
            This config.
        """

    def training(
        self,
        *,
        lr: _Tunable[float | list[list[float]]] = ...,
        warmup_iterations: _Tunable[int] = ...,
        lr_decay: _Tunable[str | None] = ...,
        decay_iterations: _Tunable[int | None] = ...,
        planned_iterations: _Tunable[int | None] = ...,
        final_lr_share: _Tunable[float] = ...,
        prompts_per_batch: _Tunable[int] = ...,
        grad_clip: _Tunable[float | None] = ...,
        optimizer: _Tunable[str | Callable[..., Any]] = ...,
        weight_decay: _Tunable[float] = ...,
        adam_betas: _Tunable[list[float]] = ...,
        loss_scaling: _Tunable[str] = ...,
        refill_limit: _Tunable[float] = ...,
        length_penalty_share: _Tunable[float] = ...,
        overlap: _Tunable[bool | Literal["auto"]] = ...,
        importance_cap: _Tunable[float | None] = ...,
        micro_batch_tokens: _Tunable[int | Literal["auto"]] = ...,
        activation_checkpointing: _Tunable[bool | int | Literal["auto"]] = ...,
        fast_paths: _Tunable[bool] = ...,
        **settings: object,
    ) -> Self:
        """Sets the batch, the optimizer and the loss.

        Args:
            lr: The learning rate: a number, or an RLlib schedule over the number of responses sampled. Default: 1e-06.
            warmup_iterations: The learning rate rises linearly over this many iterations. Default: 0.
            lr_decay: How the learning rate falls after the warm-up: "linear" or "cosine". Null keeps it constant.
                Default: None.
            decay_iterations: The iteration at which the decay ends. `lmrl train` takes `run.iterations` if this is
                null. Default: None.
            planned_iterations: The run's length, for rewards that follow a schedule. `lmrl train` takes
                `run.iterations` if this is null. Default: None.
            final_lr_share: The learning rate at the end of the decay, as a fraction of `lr`. Default: 0.0.
            prompts_per_batch: The groups in each iteration, over all runners and learners. Default: 32.
            grad_clip: The largest global gradient norm. Default: 1.0.
            optimizer: `adamw`, `adamw_8bit` from bitsandbytes, or a factory `(parameters, lr)`; in YAML,
                `module:factory`. Default: 'adamw'.
            weight_decay: AdamW's weight decay. Default: 0.0.
            adam_betas: AdamW's two decay rates, for the mean and the variance of the gradient. Default: [0.9, 0.999].
            loss_scaling: A response's token sum is divided by 1, the batch's mean length, its own length, or
                `max_response_tokens`. Default: 'sequence_sum'.
            refill_limit: Groups whose rewards are all equal are replaced by new problems, up to this many batches an
                iteration. Default: 0.
            length_penalty_share: Over this last share of `max_response_tokens`, a penalty on the reward grows from 0 to
                −1. Default: 0.0.
            overlap: Computes gradients of finished groups while the rest are sampled. `auto` does where devices are
                separate. Default: 'auto'.
            importance_cap: Weights each token by min(learner's probability / sampler's, this cap). Default: None.
            micro_batch_tokens: Tokens in one forward pass; a longer response gets a pass to itself. Changes memory,
                never the gradient. `auto` is as many as the GPU has room for. Default: 1024.
            activation_checkpointing: Recomputes all layers, or so many, in the backward pass. `auto` is as few as the
                GPU's memory allows. Default: False.
            fast_paths: Uses packing and chunked logits where they are right for the model. False gives the plain path.
                Default: True.

        Returns:
            This config.
        """

    def learners(
        self,
        *,
        num_learners: _Tunable[int] = ...,
        sharded: _Tunable[bool] = ...,
        offload: _Tunable[bool] = ...,
        colocated: _Tunable[bool] = ...,
        num_gpus_per_learner: _Tunable[float | Literal["auto"]] = ...,
        num_cpus_per_learner: _Tunable[float | Literal["auto"]] = ...,
        custom_resources_per_learner: _Tunable[dict[str, float]] = ...,
        weight_piece_mb: _Tunable[float] = ...,
        learner_class: _Tunable[type | None] = ...,
        learner_config_dict: _Tunable[dict[str, Any]] = ...,
        **settings: object,
    ) -> Self:
        """Sets the actors that compute gradients.

        Args:
            num_learners: The number of learner actors. With 0, the trial's own process learns. Default: 0.
            sharded: Splits weights, gradients and optimizer state over the learners with FSDP2. Default: False.
            offload: Keeps master weights and optimizer state on the host, and leaves a shared GPU to the engine between
                updates. Default: False.
            colocated: Each device has a runner and a learner, which take turns on it. Default: False.
            num_gpus_per_learner: The GPUs of each learner. `auto` is 1 if the cluster has GPUs. Default: 'auto'.
            num_cpus_per_learner: The CPUs of each learner. `auto` is as for `num_cpus_per_env_runner`. Default: 'auto'.
            custom_resources_per_learner: Ray resources that pin learners to nodes. Default: {}.
            weight_piece_mb: Weights travel to runners and checkpoints in buckets of this many megabytes; a larger
                tensor goes alone. Default: 256.
            learner_class: Replaces the algorithm's learner; in YAML, `module:Class`. Default: None.
            learner_config_dict: Anything that a learner of your own reads. Default: {}.

        Returns:
            This config.
        """

    def callbacks(self, callbacks_class: _Tunable[type | str | list[type | str]] = ..., **settings: object) -> Self:
        """Sets RLlib's callbacks. Single functions, such as `on_train_result=…`, work as in RLlib.

        Args:
            callbacks_class: An `RLlibCallback` class or a list of them; in YAML, `module:Class`. Default:
                RLlibCallback.

        Returns:
            This config.
        """

    def resources(
        self,
        *,
        num_cpus_for_main_process: _Tunable[float | Literal["auto"]] = ...,
        cpu_threads: _Tunable[int | Literal["auto"]] = ...,
        wait_for_resources: _Tunable[bool] = ...,
        check_memory: _Tunable[bool] = ...,
        placement_strategy: _Tunable[str] = ...,
        **settings: object,
    ) -> Self:
        """Sets the CPUs and threads of a run, and how its actors are placed.

        Args:
            num_cpus_for_main_process: The CPUs of the trial's own process. `auto` is as for `num_cpus_per_env_runner`.
                Default: 'auto'.
            cpu_threads: Threads that the runners share, and then the learners. `auto` is all cores, or the CPUs that
                Tune reserves. Default: 'auto'.
            wait_for_resources: Waits for an autoscaler, where a request that the cluster cannot meet would otherwise
                fail. Default: False.
            check_memory: Refuses a run that, by a trace of the learner, does not fit on its GPUs. Default: True.
            placement_strategy: How Tune spreads the actors over nodes. Default: 'PACK'.

        Returns:
            This config.
        """

    def evaluation(
        self,
        *,
        evaluation_interval: _Tunable[int | None] = ...,
        sets: _Tunable[dict[str, dict[str, Any]]] = ...,
        temperature: _Tunable[float | None] = ...,
        top_p: _Tunable[float | None] = ...,
        max_response_tokens: _Tunable[int | None] = ...,
        at_start: _Tunable[bool] = ...,
        **settings: object,
    ) -> Self:
        """Sets what is evaluated during training, and when.

        Args:
            evaluation_interval: Evaluates after every n-th iteration. Default: None.
            sets: By name: `samples`, `env_config` or `data`, and optionally `env`, `problems` and the three settings
                below. Default: {}.
            temperature: The sampling temperature. Null means as in training, and 0 is greedy. Default: None.
            top_p: Nucleus sampling. Null means as in training. Default: None.
            max_response_tokens: The limit on a response's length. Null means as in training. Default: None.
            at_start: Also evaluates the initial model. Default: False.

        Returns:
            This config.
        """

    def reporting(
        self,
        *,
        log_groups: _Tunable[int] = ...,
        kl_interval: _Tunable[int | None] = ...,
        skipped_stride: _Tunable[int | Literal["auto"]] = ...,
        max_logprob_gap: _Tunable[float | Literal["auto"]] = ...,
        **settings: object,
    ) -> Self:
        """Sets what is logged.

        Args:
            log_groups: The number of groups that are kept in `rollouts/` each iteration. Default: 8.
            kl_interval: Measures KL from the initial model in every n-th iteration, which needs a second model in
                memory. Default: None.
            skipped_stride: Responses with zero advantage skip the backward pass. To keep the metrics unbiased, every
                n-th of them still gets a forward pass. `auto` is 8, or 1 for a tiny model. Default: 'auto'.
            max_logprob_gap: Warns when `logprob_gap` is above this. `auto` is 0.01 in float32, and 0.15 in bfloat16.
                Default: 'auto'.

        Returns:
            This config.
        """

    def fault_tolerance(
        self,
        *,
        on_env_error: _Tunable[str] = ...,
        env_timeout_s: _Tunable[float | None] = ...,
        allow_changed_inputs: _Tunable[bool] = ...,
        restart_failed_env_runners: _Tunable[bool] = ...,
        max_num_env_runner_restarts: _Tunable[int] = ...,
        env_runner_restore_timeout_s: _Tunable[float] = ...,
        **settings: object,
    ) -> Self:
        """Sets what happens when an environment fails or a runner dies.

        Args:
            on_env_error: For an environment that raises or hangs: end the run, or report and count the problem and draw
                another. Default: 'raise'.
            env_timeout_s: The longest that one `reset` or `step` may take. Default: 300.0.
            allow_changed_inputs: Resumes although the training problems, or a LoRA run's base model, are no longer
                those of the checkpoint. Default: False.
            restart_failed_env_runners: Restarts a dead runner, with the current weights. Default: True.
            max_num_env_runner_restarts: How often each runner may be restarted. Default: 10.
            env_runner_restore_timeout_s: How long to wait for a restart when no runner is left. Default: 1800.0.

        Returns:
            This config.
        """

    def debugging(
        self,
        *,
        seed: _Tunable[int] = ...,
        log_level: _Tunable[str] = ...,
        patches: _Tunable[bool | list[str]] = ...,
        **settings: object,
    ) -> Self:
        """Sets the seed, the log level and the patches.

        Args:
            seed: Decides the order of problems and every sample. Default: 0.
            log_level: INFO and DEBUG bring back Ray's and vLLM's own logs. Default: 'WARN'.
            patches: The optional speed-ups that replace parts of vLLM and torch: all, none, or a list of their names.
                Default: True.

        Returns:
            This config.
        """
