"""Where a run's processes go and how much each takes on: a number for every setting that may be `auto`."""

from dataclasses import dataclass
from typing import Any

from lmrl.config.fields import Fields
from lmrl.env_api.held_models import ModelSizes

_SMALL_MICRO_BATCH = 1024


@dataclass(frozen=True)
class Layout:
    """The part of a `Plan` that `planning/placement.py` works out. The actors read it as `config.layout`."""

    gpus_per_runner: float
    gpus_per_learner: float
    cpus_per_runner: float
    cpus_per_learner: float
    cpus_for_main: float
    engine: str
    engine_compiles: bool | None
    """None is vLLM's compiled mode on a GPU only."""
    engine_shares_device: bool
    """Whether an engine must give up its GPU memory while a learner computes."""
    engines_on_device: int
    overlap: bool
    tokens_per_pass: int
    recomputed_layers: int | None
    """None stands for all layers."""
    cpu_threads: int | None
    """Those of all runners together, and of all learners. None leaves them as PyTorch has set them."""
    threads_per_process: int | None = None
    """The user's `OMP_NUM_THREADS`, where that decides in place of `cpu_threads`."""
    reward_model_sizes: ModelSizes = ()
    learner_bytes_beside_engine: float = 0.0
    """What a learner holds on a GPU while an engine samples there."""
    has_pictures: bool = False
    failed_paths: frozenset[str] = frozenset()
    """The fast paths that a learner's self-check has turned off."""

    @classmethod
    def of(cls, config: Fields, runner_gpus: float = 0, learner_gpus: float = 0, cpus: float = 1) -> "Layout":
        """Makes the layout in which `auto` stands for these resources, and for the least memory."""
        runner_gpus = _unless_auto(config.num_gpus_per_env_runner, runner_gpus)
        learner_gpus = _unless_auto(config.num_gpus_per_learner, learner_gpus)
        engines_on_device = 1
        if runner_gpus and not config.colocated:
            engines_on_device = max(1, min(config.num_env_runners, int(1 / runner_gpus)))
        recomputed = _unless_auto(config.activation_checkpointing, learner_gpus > 0)
        return cls(
            gpus_per_runner=runner_gpus,
            gpus_per_learner=learner_gpus,
            cpus_per_runner=_unless_auto(config.num_cpus_per_env_runner, cpus),
            cpus_per_learner=_unless_auto(config.num_cpus_per_learner, cpus),
            cpus_for_main=_unless_auto(config.num_cpus_for_main_process, cpus),
            engine=config.engine,
            engine_compiles=_unless_auto(config.engine_compiles, None),
            engine_shares_device=runner_gpus > 0 and (runner_gpus < 1 or config.is_one_process),
            engines_on_device=engines_on_device,
            overlap=_unless_auto(config.overlap, False),
            tokens_per_pass=_unless_auto(config.micro_batch_tokens, _SMALL_MICRO_BATCH),
            recomputed_layers=None if recomputed is True else int(recomputed),
            cpu_threads=_unless_auto(config.cpu_threads, None),
        )

    def threads_for_one_of(self, peers: int) -> int | None:
        """Returns the CPU threads of one among so many actors that compute at the same time."""
        if self.threads_per_process:
            return self.threads_per_process
        if self.cpu_threads is None:
            return None
        return max(1, self.cpu_threads // max(1, peers))


def _unless_auto(value: object, automatic: object) -> Any:
    if value == "auto":
        return automatic
    return value
