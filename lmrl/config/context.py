"""What lmrl knows about a run besides its settings.

RLlib and Tune hand nothing but the config to a trial and its actors, so these frozen records travel as its
`run_context`. A step that finds something out returns a copy of the config, from `LMConfig.with_context`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from lmrl.types import Messages


@dataclass(frozen=True)
class UserProcess:
    """What the user's own process knew, and the actors must know too."""

    folders: Sequence[str] = ()
    """Where the user's modules are looked for."""
    gymnasium_specs: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """The environments that the user has registered."""
    omp_threads: int | None = None
    """The user's `OMP_NUM_THREADS`. Where `cpu_threads` is `auto`, each process computes with that many."""


@dataclass(frozen=True)
class ManagedRun:
    """What the trial of `lmrl.train` needs from the `run` section. In any other algorithm, `folder` is None."""

    folder: str | None = None
    keep_checkpoints: int | None = None
    keep_best: tuple[str, str] | None = None
    """The metric by which `best/` is chosen, and "max" or "min"."""
    export_precision: str = "auto"
    cores: int | None = None
    """This run's share of the machine, on a cluster that lmrl has started."""
    start_from: str | None = None
    """The checkpoint of another run with which this one has begun."""


@dataclass(frozen=True)
class Findings:
    """What the checks before start-up have found out about a run's inputs."""

    set_sizes: Mapping[str, int | None] = field(default_factory=dict)
    """Each task's number of problems, or None if they are generated."""
    fingerprints: Mapping[str, str] = field(default_factory=dict)
    opening: Messages = field(default_factory=list, repr=False)
    """The messages with which all training problems begin, such as a system prompt and worked examples."""
    exported_teacher: str | None = None
    """If the teacher is a checkpoint, the model folder that was made of it."""
    reward_model_sizes: Sequence[tuple[str, int]] = ()
    """The device setting of each reward model, and the numbers that it holds."""


@dataclass(frozen=True)
class Placement:
    """What placing the actors has decided, besides the numbers for `auto` that RLlib reads from the placed config."""

    learner_bytes_beside_engine: float = 0.0
    """What a learner holds on a GPU while an engine samples there."""
    failed_paths: frozenset[str] = frozenset()
    """The fast paths that a learner's self-check has turned off."""
    threads_per_process: int | None = None
    """Set where the user's `OMP_NUM_THREADS` decides, and not `cpu_threads`."""


@dataclass(frozen=True)
class RunContext:
    """One record for each step that comes before training."""

    user: UserProcess = UserProcess()
    run: ManagedRun = ManagedRun()
    findings: Findings = Findings()
    placement: Placement = Placement()
    commits: Mapping[str, str] = field(default_factory=dict)
    """For each `name@revision` on the hub, the commit that it stood for when the run began."""
