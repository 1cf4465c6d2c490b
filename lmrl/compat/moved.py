"""What the modules, names, members and arguments of earlier releases are called today."""

from typing import TypeVar

_Stored = TypeVar("_Stored")

MOVED_MODULES = {
    "lmrl.config.paths": "lmrl.paths",
    "lmrl.envs.boxes": "lmrl.envs.text.boxes",
    "lmrl.envs.choices": "lmrl.envs.text.choices",
    "lmrl.envs.formula_tree": "lmrl.envs.text.formula_tree",
    "lmrl.envs.grading.undone": "lmrl.envs.grading.answer_form",
    "lmrl.envs.grading.worker": "lmrl.concurrency.worker_main",
    "lmrl.envs.instructions": "lmrl.envs.text.instructions",
    "lmrl.envs.prompts": "lmrl.envs.common.prompts",
    "lmrl.envs.reward_forms": "lmrl.envs.common.reward_forms",
    "lmrl.envs.settings": "lmrl.envs.common.settings",
    "lmrl.learning.attention": "lmrl.logprobs.packed_attention",
    "lmrl.learning.blockwise": "lmrl.logprobs.blockwise_attention",
    "lmrl.learning.by_token": "lmrl.learning.token_advantages",
    "lmrl.learning.head": "lmrl.logprobs.chunked_head",
    "lmrl.learning.kernels": "lmrl.logprobs.kernels",
    "lmrl.learning.packing": "lmrl.logprobs.packing",
    "lmrl.learning.parts": "lmrl.learning.overlap",
    "lmrl.learning.prefix_tree": "lmrl.logprobs.prefix_tree",
    "lmrl.learning.products": "lmrl.logprobs.gradient_sums",
    "lmrl.learning.scorer": "lmrl.logprobs.scorer",
    "lmrl.learning.tally": "lmrl.learning.metrics",
    "lmrl.learning.trial": "lmrl.logprobs.self_check",
    "lmrl.moved": "lmrl.compat.moved",
    "lmrl.offline.difficulty": "lmrl.evaluation.difficulty",
    "lmrl.offline.evaluate": "lmrl.evaluation.offline",
    "lmrl.offline.store": "lmrl.evaluation.store",
    "lmrl.problems.background": "lmrl.concurrency.background",
    "lmrl.problems.calls": "lmrl.concurrency.calls",
    "lmrl.problems.contract": "lmrl.rewards.contract",
    "lmrl.problems.factory": "lmrl.env_api.factory",
    "lmrl.problems.formulas": "lmrl.env_api.formulas",
    "lmrl.problems.spaces": "lmrl.env_api.spaces",
    "lmrl.problems.text_env": "lmrl.env_api.text_env",
    "lmrl.problems.tool_calls": "lmrl.env_api.tool_calls",
    "lmrl.problems.tools": "lmrl.env_api.tools",
    "lmrl.problems.worker_main": "lmrl.concurrency.worker_main",
    "lmrl.problems.workers": "lmrl.concurrency.workers",
    "lmrl.ray_private": "lmrl.patches.ray_private",
    "lmrl.sampling.compiling": "lmrl.sampling.engines.compiling",
    "lmrl.sampling.deadline": "lmrl.concurrency.deadline",
    "lmrl.sampling.drawing": "lmrl.sampling.engines.drawing",
    "lmrl.sampling.engine": "lmrl.sampling.engines.base",
    "lmrl.sampling.groups": "lmrl.types",
    "lmrl.sampling.kv_cache": "lmrl.sampling.engines.kv_cache",
    "lmrl.sampling.plays": "lmrl.rewards.episodes",
    "lmrl.sampling.referee": "lmrl.rewards.runner",
    "lmrl.sampling.tasks": "lmrl.config.tasks",
    "lmrl.sampling.transformers_engine": "lmrl.sampling.engines.transformers_engine",
    "lmrl.sampling.transport": "lmrl.models.transport",
    "lmrl.sampling.vllm_cpu": "lmrl.patches.vllm_cpu",
    "lmrl.sampling.vllm_engine": "lmrl.sampling.engines.vllm_engine",
    "lmrl.sampling.vllm_setup": "lmrl.sampling.engines.vllm_setup",
    "lmrl.sampling.vllm_worker": "lmrl.patches.vllm_worker",
    "lmrl.sampling.weight_relay": "lmrl.sampling.engines.weight_relay",
    "lmrl.training.checkpoints": "lmrl.storage.checkpoints",
    "lmrl.training.cluster": "lmrl.cluster.start",
    "lmrl.training.dry_run": "lmrl.cli.dry_run",
    "lmrl.training.export": "lmrl.storage.export",
    "lmrl.training.launch": "lmrl.cli.launch",
    "lmrl.training.learner_pool": "lmrl.cluster.learner_pool",
    "lmrl.training.placement": "lmrl.cluster.placement",
    "lmrl.training.progress": "lmrl.cli.progress",
    "lmrl.training.run_folder": "lmrl.storage.run_folder",
    "lmrl.training.run_log": "lmrl.storage.run_log",
    "lmrl.training.runner_pool": "lmrl.cluster.runner_pool",
    "lmrl.training.shipping": "lmrl.cluster.shipping",
    "lmrl.vocabulary": "lmrl.types",
}
"""From a module's released path to its present one. Both paths give the same module object."""

MOVED_NAMES = {
    "lmrl.concurrency.calls:Caller": "lmrl.concurrency.calls:RewardCaller",
    "lmrl.concurrency.calls:one_for_each": "lmrl.env_api.reward_values:one_for_each",
    "lmrl.concurrency.calls:reward_and_info": "lmrl.env_api.reward_values:reward_and_info",
    "lmrl.concurrency.deadline:Overdue": "lmrl.concurrency.deadline:DeadlineExceeded",
    "lmrl.env_api.text_env:Messages": "lmrl.types:Messages",
    "lmrl.evaluation.records:dialogue_of": "lmrl.compat._retired:dialogue_of",
    "lmrl.evaluation.store:Store": "lmrl.evaluation.store:ResponseStore",
    "lmrl.learning.batch:loss_divisor": "lmrl.learning.loss:loss_divisor",
    "lmrl.learning.batch:loss_weights": "lmrl.learning.loss:loss_weights",
    "lmrl.learning.batch:undivided_weights": "lmrl.learning.loss:undivided_weights",
    "lmrl.learning.metrics:Tally": "lmrl.learning.metrics:MetricSums",
    "lmrl.learning.metrics:stand_ins": "lmrl.learning.metrics:sample_of_skipped",
    "lmrl.learning.norms:replace_rms_norms": "lmrl.compat._retired:replace_rms_norms",
    "lmrl.learning.overlap:take_over": "lmrl.learning.overlap:reuse_partial_updates",
    "lmrl.learning.small_attention:MAX_KEYS": "lmrl.compat._retired:MAX_KEYS",
    "lmrl.learning.small_attention:attend_small": "lmrl.compat._retired:attend_small",
    "lmrl.learning.update:Update": "lmrl.compat._retired:Update",
    "lmrl.learning.weights:in_pieces": "lmrl.learning.weights:in_buckets",
    "lmrl.logprobs.chunked_head:logit_norms": "lmrl.logprobs.types:logit_norms",
    "lmrl.logprobs.chunked_head:scores_from_logits": "lmrl.logprobs.plain:scores_from_logits",
    "lmrl.logprobs.gradient_sums:replace_layers": "lmrl.compat._retired:replace_layers",
    "lmrl.models.dialogue:Dialogues": "lmrl.models.dialogue:DialogueEncoder",
    "lmrl.models.hardware:linear": "lmrl.compat._retired:linear",
    "lmrl.models.hardware:release_free_memory": "lmrl.patches.allocator:release_free_memory",
    "lmrl.models.hardware:release_pages": "lmrl.patches.allocator:release_pages",
    "lmrl.models.transport:Parcel": "lmrl.models.transport:PackedBucket",
    "lmrl.patches.ray_private:quiet_local_nodes": "lmrl.patches.ray_nodes:quiet_local_nodes",
    "lmrl.rewards.contract:Opening": "lmrl.rewards.contract:ResetResult",
    "lmrl.rewards.contract:Step": "lmrl.rewards.contract:StepResult",
    "lmrl.rewards.episodes:OwnInstances": "lmrl.rewards.episodes:MultiTurnEpisodes",
    "lmrl.rewards.episodes:SingleSteps": "lmrl.rewards.episodes:SingleStepEpisodes",
    "lmrl.rewards.runner:Referee": "lmrl.rewards.runner:RewardRunner",
    "lmrl.sampling.engines.base:Piece": "lmrl.types:WeightBucket",
    "lmrl.sampling.engines.base:start_engine": "lmrl.sampling.engines.start:start_engine",
    "lmrl.sampling.engines.kv_cache:DECODING": "lmrl.compat._retired:DECODING",
    "lmrl.sampling.engines.vllm_setup:model_classes_kept": "lmrl.patches.vllm_isolation:model_classes_kept",
    "lmrl.sampling.engines.vllm_setup:process_state_kept": "lmrl.patches.vllm_isolation:process_state_kept",
    "lmrl.sampling.engines.vllm_setup:reclass": "lmrl.patches.vllm_isolation:reclass",
    "lmrl.sampling.runner:Report": "lmrl.sampling.runner:RunnerReport",
    "lmrl.storage.checkpoints:Damaged": "lmrl.storage.checkpoints:DamagedCheckpoint",
    "lmrl.storage.checkpoints:read_pieces": "lmrl.storage.checkpoints:read_buckets",
    "lmrl.training.actors:ActorAlgorithm": "lmrl.training.algorithm:LMAlgorithm",
    "lmrl.training.actors:logger": "lmrl.training.journal:logger",
    "lmrl.training.batching:HeadStart": "lmrl.training.batching:OverlapScheduler",
    "lmrl.training.metrics:GapWatch": "lmrl.training.metrics:LogprobGapMonitor",
    "lmrl.training.saving:SavingAlgorithm": "lmrl.training.algorithm:LMAlgorithm",
    "lmrl.types:Piece": "lmrl.types:WeightBucket",
}
"""From a released name, under its module's present path, to where it is now."""

MOVED = MOVED_MODULES | MOVED_NAMES

RENAMED_MEMBERS = {
    "lmrl.cluster.learner_pool:LearnerPool": {
        "engine_parcels": "packed_engine_buckets",
        "engine_pieces": "engine_buckets",
        "state_pieces": "state_buckets",
    },
    "lmrl.learning.state:TrainingState": {"piece": "bucket", "restore_piece": "restore_bucket"},
    "lmrl.learning.update:BatchUpdate": {"tally": "metric_sums"},
    "lmrl.sampling.sampler:Sampler": {"referees": "reward_runners"},
}
"""For each class, from the released name of a method or attribute to the present one."""

_BUCKET, _BUCKETS, _PACKED = {"piece": "bucket"}, {"pieces": "buckets"}, {"parcel": "packed"}
_REWARD_RUNNER = {"referee": "reward_runner"}
RENAMED_ARGUMENTS = {
    "lmrl.audit.run:audit": _REWARD_RUNNER,
    "lmrl.cluster.learner_pool:LearnerPool.restore": _BUCKETS,
    "lmrl.evaluation.store:ResponseStore.grade_again": _REWARD_RUNNER,
    "lmrl.evaluation.store:origin": _REWARD_RUNNER,
    "lmrl.learning.overlap:reuse_partial_updates": {"whole": "update", "parts": "partial_updates"},
    "lmrl.learning.state:TrainingState.restore_bucket": _BUCKET,
    "lmrl.models.transport:pack": _BUCKET,
    "lmrl.models.transport:unpack": _PACKED,
    "lmrl.rewards.episodes:MultiTurnEpisodes.__init__": _REWARD_RUNNER,
    "lmrl.rewards.episodes:SingleStepEpisodes.__init__": _REWARD_RUNNER,
    "lmrl.sampling.engines.base:Engine.load_weights": _BUCKETS,
    "lmrl.sampling.engines.base:complete_weights": _BUCKETS,
    "lmrl.sampling.engines.transformers_engine:TransformersEngine.load_weights": _BUCKETS,
    "lmrl.sampling.engines.vllm_engine:VLLMEngine.load_weights": _BUCKETS,
    "lmrl.sampling.engines.weight_relay:relayed": _BUCKETS,
    "lmrl.sampling.runner:LMEnvRunner.load_weights": _BUCKETS,
    "lmrl.sampling.runner:LMEnvRunner.push_weights": _PACKED,
    "lmrl.sampling.sampler:Sampler.__init__": {"referees": "reward_runners"},
    "lmrl.sampling.sampler:Sampler.load_weights": _BUCKETS,
    "lmrl.storage.checkpoints:write": _BUCKETS,
    "lmrl.storage.snapshots:write": _BUCKETS,
}
"""For each function, from the released name of an argument to the present one."""

GONE_METHODS = ("_count_skipped", "_describe_evaluation", "_model_sizes", "_timed")
"""Former methods of `LMAlgorithm`. A version 1 checkpoint may hold Ray's subclass of it, which names every method."""


def present_name(stored: _Stored) -> _Stored | str:
    """What a `module:name` in a stored config is called today. Any other value is returned as it is."""
    if not isinstance(stored, str) or ":" not in stored:
        return stored
    module, _, name = stored.partition(":")
    reference = f"{MOVED_MODULES.get(module, module)}:{name}"
    return MOVED_NAMES.get(reference, reference)
