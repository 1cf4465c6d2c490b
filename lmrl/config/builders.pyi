# `make generated` writes this file from the declarations in fields.py. Make changes there.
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
            env: The environment: a Gymnasium id, a class, or `module:Class`. Default: None.
            env_config: The environment's own settings. The environment is created with this dict. Default: {}.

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
        processor_kwargs: _Tunable[dict[str, Any]] = ...,
        precision: _Tunable[str] = ...,
        lora_rank: _Tunable[int | None] = ...,
        lora_alpha: _Tunable[float | None] = ...,
        lora_modules: _Tunable[list[str] | None] = ...,
        **settings: object,
    ) -> Self:
        """Sets the model to train, and how it is prompted.

        Args:
            path: The model to train: a hub id, a model folder, a peft adapter, a GGUF file, a checkpoint or a run.
                Default: None.
            revision: The branch, tag or commit of a model on the hub, or the name of one of a run's checkpoints.
                Default: None.
            trust_remote_code: Allows transformers to run the Python code that comes with the model. Default: False.
            chat_template: A Jinja chat template, or a file that holds one. Null uses the one that the model was trained
                with, and `none` gives the model the bare text. Default: None.
            chat_template_kwargs: Variables for the chat template, such as `enable_thinking`. Default: {}.
            processor_kwargs: Arguments for the image processor of a vision model, such as `do_image_splitting`.
                Default: {}.
            precision: The precision of sampling and of the forward and backward pass. `auto` is bfloat16 where the
                hardware has it. Master weights are always float32. Default: 'auto'.
            lora_rank: Trains only LoRA adapters of this rank. Null trains all weights. Default: None.
            lora_alpha: The adapters' output is scaled by `lora_alpha` / `lora_rank`. Null gives a scale of 1. Default:
                None.
            lora_modules: The names of the layers that get adapters. Null means every linear layer except the output
                layer. Default: None.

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
            num_env_runners: The number of actors that sample responses. With 0, the main process samples. Default: 0.
            engine: The library that generates the responses. `auto` is vLLM if it is installed, and otherwise
                transformers. Default: 'auto'.
            group_size: The number of responses that are sampled for each prompt. Default: 8.
            temperature: The sampling temperature. The learner divides its logits by it too. Default: 0.6.
            top_p: The threshold of nucleus sampling. Below 1, the learner also renormalises its probabilities over the
                nucleus. Default: 1.0.
            max_response_tokens: A response is cut off after this many tokens, or earlier if the model's context is
                full. Default: 1024.
            max_turns: The most responses in one episode. Above 1, the environment may answer and let the model go on,
                and `max_response_tokens` then limits the whole episode. For an agent, this is the most calls. Default:
                1.
            max_turn_tokens: One turn of an episode is cut off after this many tokens, and the episode goes on. Default:
                None.
            stop: Stop strings. A response ends as soon as it contains one of them. Inside thinking, they do not count.
                Default: [].
            max_prompt_tokens: The longest allowed prompt. A longer one is reported, and the next problem takes its
                place. Default: 4096.
            max_concurrent_responses: The most responses that one runner generates at once. Default: 256.
            tensor_parallel_size: The number of devices that one vLLM engine is spread over. Default: 1.
            engine_options: Further arguments for `vllm.LLM`, such as `gpu_memory_utilization` or `enforce_eager`.
                Default: {}.
            engine_compiles: Whether vLLM compiles the model. `auto` compiles on a GPU. On a CPU, it compiles only if
                the run of `lmrl train` is long enough to save more time than compiling takes. Default: 'auto'.
            num_gpus_per_env_runner: The GPUs that each runner reserves. `auto` is `tensor_parallel_size` if the cluster
                has GPUs, or a share of the GPU if it has only one. Default: 'auto'.
            num_cpus_per_env_runner: The CPUs that each runner reserves. `auto` is 1, or less if lmrl started the
                cluster and the actors must share cores. Default: 'auto'.
            custom_resources_per_env_runner: Custom Ray resources that each runner needs. Use them to place runners on
                certain nodes. Default: {}.
            sample_timeout_s: A remote runner that finishes no group for this many seconds is restarted. Default: None.

        Returns:
            This config.
        """

    def training(
        self,
        *,
        lr: _Tunable[float | list[list[float]] | None] = ...,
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
        problem_sampler: _Tunable[str | type | None] = ...,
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
            lr: The learning rate: a number, or an RLlib schedule over the number of responses sampled. Null is 1e-6, or
                1e-4 with LoRA. When a run is resumed, null keeps that run's rate. Default: None.
            warmup_iterations: The learning rate rises linearly to `lr` over this many iterations. Default: 0.
            lr_decay: How the learning rate falls after the warm-up. Null keeps it constant. Default: None.
            decay_iterations: The iteration at which the decay ends, counted from the start of the run. If this is null,
                `lmrl train` uses `run.iterations`, or the first iteration after the warm-up if the run ends sooner.
                Default: None.
            planned_iterations: The length of the run, which is passed to rewards that follow a schedule. If this is
                null, `lmrl train` uses `run.iterations`. Default: None.
            final_lr_share: The learning rate at the end of the decay, as a fraction of `lr`. Default: 0.0.
            prompts_per_batch: The number of prompts in each iteration, over all runners and learners. The batch has
                `group_size` responses to each. Default: 32.
            grad_clip: The gradient is scaled down if its global norm is above this value. Null turns clipping off.
                Default: 1.0.
            optimizer: The optimizer: `adamw`, `adamw_8bit` from bitsandbytes, or a function that is called with
                `(parameters, lr)`. In YAML, name a function as `module:factory`. Default: 'adamw'.
            weight_decay: AdamW's weight decay. Default: 0.0.
            adam_betas: AdamW's two decay rates, for the mean and the variance of the gradient. Default: [0.9, 0.999].
            loss_scaling: What a response's summed token losses are divided by: 1 for `sequence_sum`, the batch's mean
                length for `token_mean`, the response's own length for `sequence_mean`, and `max_response_tokens` for
                `constant`. Default: 'sequence_sum'.
            problem_sampler: A subclass of `lmrl.ProblemSampler`, which chooses each batch's problems from a finite set.
                In YAML, write `module:Class`. Null goes through shuffled epochs. Default: None.
            refill_limit: Replaces groups whose rewards are all equal with new problems. An iteration replaces at most
                this number times `prompts_per_batch` groups, so 0 turns refilling off. Default: 0.
            length_penalty_share: Penalises responses that come close to `max_response_tokens`. With 0.2, the penalty
                grows from 0 to −1 over the last fifth of the limit. 0 turns it off. Default: 0.0.
            overlap: Computes the gradient of finished groups while the others are still being sampled. `auto` does so
                if runners and learners have separate devices. Default: 'auto'.
            importance_cap: Corrects for small differences between sampler and learner. Each token is weighted by the
                learner's probability divided by the sampler's, up to this cap. Null turns it off. Default: None.
            micro_batch_tokens: The most tokens in one forward pass. A longer response gets a pass to itself. This
                changes memory use and speed, but not the gradient. `auto` is as many as fit on the GPU, and 1,024 on a
                CPU. Default: 'auto'.
            activation_checkpointing: Saves memory by computing activations again in the backward pass. True applies to
                all layers, and a number to that many. `auto` recomputes as few layers as the GPU's memory allows, and
                none on a CPU. Default: 'auto'.
            fast_paths: Uses packed sequences, chunked logits and fused norms where a check at start-up shows that they
                are right for the model. False uses the model's own forward pass on padded rows. Default: True.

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
            num_learners: The number of actors that compute gradients. With 0, the main process does. Default: 0.
            sharded: Splits weights, gradients and optimizer state over the learners with FSDP2. Default: False.
            offload: Keeps master weights and optimizer state in host memory. On a GPU that it shares with an engine,
                the learner also frees its other memory between updates. Default: False.
            colocated: Puts one runner and one learner on each device, where they take turns. It needs as many runners
                as learners. Default: False.
            num_gpus_per_learner: The GPUs that each learner reserves. `auto` is 1 if the cluster has GPUs. Default:
                'auto'.
            num_cpus_per_learner: The CPUs that each learner reserves. `auto` works as for `num_cpus_per_env_runner`.
                Default: 'auto'.
            custom_resources_per_learner: Custom Ray resources that each learner needs. Use them to place learners on
                certain nodes. Default: {}.
            weight_piece_mb: Weights are sent to runners and written to checkpoints in buckets of this many megabytes. A
                larger tensor has a bucket to itself. Default: 256.
            learner_class: A subclass of `LMLearner` that replaces the algorithm's learner. In YAML, write
                `module:Class`. Default: None.
            learner_config_dict: Free-form settings for a learner of your own, which reads them from
                `self.config.learner_config_dict`. Default: {}.

        Returns:
            This config.
        """

    def callbacks(self, callbacks_class: _Tunable[type | str | list[type | str]] = ..., **settings: object) -> Self:
        """Sets RLlib's callbacks. Single functions, such as `on_train_result=…`, work as in RLlib.

        Args:
            callbacks_class: An `RLlibCallback` class, or a list of them. In YAML, write `module:Class`. Default:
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
            num_cpus_for_main_process: The CPUs that the main process reserves. `auto` works as for
                `num_cpus_per_env_runner`. Default: 'auto'.
            cpu_threads: The CPU threads that are divided among the runners while they sample, and among the learners
                while they learn. `auto` is all cores, or in a Tune search the CPUs that the trial reserves. Default:
                'auto'.
            wait_for_resources: Waits for an autoscaler to add nodes. Otherwise, a run that needs more than the cluster
                has fails at once. Default: False.
            check_memory: Refuses to start a run if a trace of the learner shows that it does not fit on the GPU.
                Default: True.
            placement_strategy: The strategy of Ray's placement group, which decides how Tune spreads the actors over
                nodes. Default: 'PACK'.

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
            evaluation_interval: Evaluates after every n-th iteration. Null turns periodic evaluation off. Default:
                None.
            sets: The evaluation sets, by name. Each is a mapping with any of `data`, `env`, `env_config`, `samples`,
                `problems`, `temperature`, `top_p`, `max_response_tokens` and `max_turns`. Default: {}.
            temperature: The sampling temperature in evaluations. Null uses that of training, and 0 is greedy decoding.
                Default: None.
            top_p: The threshold of nucleus sampling in evaluations. Null uses that of training. Default: None.
            max_response_tokens: The longest response in evaluations. Null uses the limit of training. Default: None.
            at_start: Also evaluates the model before the first iteration. Default: False.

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
            log_groups: The number of groups of each iteration whose responses are written to `rollouts/`. Default: 8.
            kl_interval: Measures the KL divergence from the initial model in every n-th iteration. This keeps a second
                copy of the model in memory. Default: None.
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
            on_env_error: What happens when the environment raises an error or hangs. `raise` ends the run. `skip`
                reports and counts the problem, and draws another. Default: 'raise'.
            env_timeout_s: The time limit for one call of the environment's `reset` or `step`, in seconds. An agent has
                this long for whatever it does between two calls to the model. Default: 300.0.
            allow_changed_inputs: Allows a run to resume although its training problems, its teacher or its LoRA base
                model have changed since the checkpoint. Default: False.
            restart_failed_env_runners: Restarts a runner that has died, and sends it the current weights. Default:
                True.
            max_num_env_runner_restarts: How many times each runner may be restarted. Default: 10.
            env_runner_restore_timeout_s: If all runners have died, how many seconds to wait for one of them to restart.
                Default: 1800.0.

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
            seed: The random seed. It decides the order of the problems and every sampled token. Default: 0.
            log_level: With INFO or DEBUG, the logs of Ray and vLLM are shown too. Default: 'WARN'.
            patches: The optional CPU speed-ups that replace parts of vLLM and torch: true for all, false for none, or a
                list of their names. Default: True.

        Returns:
            This config.
        """
