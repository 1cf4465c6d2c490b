"""What a dry run says of a plan: its memory and disk, and the other ways in which the run could use its GPUs."""

from typing import Any

from lmrl.config.base import LMConfig
from lmrl.config.layout import Layout
from lmrl.config.recipe import RunSettings
from lmrl.errors import UserError
from lmrl.models.hardware import engine_memory_share, host_bytes
from lmrl.models.source import structure_of
from lmrl.planning import fit, memory
from lmrl.planning.disk import disk_needs

LEGEND = "S and L are the times that one GPU would take to sample a batch and to learn from it."


class MemorySummary:
    """The memory of a planned config, on GPUs that have `gpu_bytes` each. This machine need not have them."""

    def __init__(self, config: LMConfig, run: RunSettings, gpu_bytes: float) -> None:
        self.config = config
        self.footprint = fit.footprint(self.config)
        self.parameters: int = structure_of(self.config.source).num_parameters()
        self._disk = disk_needs(config, run)
        self._gpu_bytes, self._on_gpu = gpu_bytes, bool(self.config.layout.gpus_per_learner)
        self._device_bytes = gpu_bytes if self._on_gpu else host_bytes()
        self._fits = self.footprint.fits(self._device_bytes)
        self._while_loading = memory.loading_bytes(self.config)
        if self.config.offload:
            self._offloaded = memory.offloaded_bytes(self.config)
        else:
            self._offloaded = 0

    def sentences(self) -> list[str]:
        config = self.config
        disk = self._disk
        lines = [
            f"While it starts, each learner needs {self._while_loading / 1e9:.1f} GB of host memory.",
            f"A checkpoint takes {disk.checkpoint / 1e9:.1f} GB, and the run's folder up to {disk.peak / 1e9:.1f} GB.",
        ]
        if config.offload:
            lines.append(f"With offload, each learner keeps up to {self._offloaded / 1e9:.1f} GB in host memory.")
        problem = fit.why_the_host_is_too_small(config)
        if problem:
            lines.append(f"Warning: {problem}")
        for kind, size in memory.reward_model_bytes(config).items():
            if size:
                where = "GPU" if kind == "cuda" else "host"
                lines.append(f"Reward models take {size / 1e9:.1f} GB of each runner's {where} memory.")
        if self._on_gpu:
            device = "the fullest GPU"
        else:
            device = "the CPU, for one learner and one engine"
        peaks = ", ".join(f"{phase} {size / 1e9:.1f} GB" for phase, size in self.footprint.phases.items())
        lines.append(f"Peak on {device}: {peaks}.")
        if self.footprint.untraced:
            lines.append(f"The learner's figures come from a formula. {self.footprint.untraced}")
        for name, value in self._passes().items():
            if self._on_gpu and getattr(config, name) == "auto":
                lines.append(f"training.{name}: auto comes to {str(value).lower()}.")
        if config.layout.gpus_per_runner and config.layout.engine == "vllm" and self._fits:
            lines.append(self._engine_share())
        return lines

    def _engine_share(self) -> str:
        config = self.config
        held = self.config.layout.learner_bytes_beside_engine
        weights, cache = self.footprint.engine.values()
        others = held + self.footprint.reward_models * config.layout.engines_on_device
        share = config.engine_options.get("gpu_memory_utilization") or engine_memory_share(
            self._gpu_bytes, others, weights, cache, config.layout.engines_on_device, config.is_one_process
        )
        text = f"vLLM takes {share:.0%} of a GPU of {self._gpu_bytes / 1e9:.0f} GB"
        if config.layout.engine_shares_device:
            text += f", beside the learner's {held / 1e9:.1f} GB, and none while it sleeps"
        return f"{text}."

    def as_json(self) -> dict[str, Any]:
        found = self.footprint
        needs_advice = self._on_gpu and not self._fits
        return {
            "device": "gpu" if self._on_gpu else "cpu",
            "device_gb": self._device_bytes / 1e9,
            "peak_gb": max(found.phases.values()) / 1e9,
            "fits": self._fits,
            "settings_that_fit": fit.settings_that_fit(self.config, self._gpu_bytes) if needs_advice else [],
            "phases_gb": {phase: peak / 1e9 for phase, peak in found.phases.items()},
            "learner_gb": {part: each / 1e9 for part, each in found.learner.items()},
            "reward_models_gb": {kind: size / 1e9 for kind, size in memory.reward_model_bytes(self.config).items()},
            "traced": not found.untraced,
            "host_gb_per_learner": max(self._offloaded, self._while_loading) / 1e9,
            "checkpoint_gb": self._disk.checkpoint / 1e9,
            "disk_gb": self._disk.peak / 1e9,
            **self._passes(),
        }

    def _passes(self) -> dict[str, int]:
        """Returns the layout's numbers as the settings would have them."""
        layout = self.config.layout
        recomputed = layout.recomputed_layers
        if recomputed is None:
            recomputed = True
        return {"activation_checkpointing": recomputed, "micro_batch_tokens": layout.tokens_per_pass}

    def check_fits(self) -> None:
        if self._on_gpu and self.config.check_memory and not self._fits:
            raise UserError(fit.why_it_does_not_fit(self.config, self._gpu_bytes))


def compare_layouts(config: LMConfig, gpus: int, gpu_bytes: float) -> list[list[str]]:
    """Separate GPUs as the config divides them, or else evenly, beside a runner and a learner on each."""
    is_divided = config.num_env_runners and config.num_learners and not config.colocated
    learners = config.num_learners if is_divided else gpus // 2
    if is_divided:
        samplers = config.num_env_runners * config.tensor_parallel_size
    else:
        samplers = gpus - learners
    separate = _memory(config, learners, gpu_bytes, False)
    shared = _memory(config, gpus, gpu_bytes, True)
    return [
        ["layout", "GPUs sampling", "learning", "a step takes about", "learner, GB", "KV cache on each GPU, GB"],
        ["overlap=false", str(samplers), str(learners), f"S/{samplers} + L/{learners}", *separate],
        ["overlap=true", str(samplers), str(learners), f"max(S/{samplers}, L/{learners})", *separate],
        ["colocated=true", str(gpus), str(gpus), f"(S + L)/{gpus}", *shared],
    ]


def _memory(given: LMConfig, learners: int, gpu_bytes: float, colocated: bool) -> list[str]:
    config = given.with_changes()
    config.learners(num_learners=learners, sharded=given.sharded and learners > 1, colocated=colocated)
    config.env_runners(tensor_parallel_size=1 if colocated else given.tensor_parallel_size)
    config.num_gpus_per_learner = config.num_gpus_per_env_runner = 0.5 if colocated else 1
    layout = given.layout
    config = config.with_layout(Layout.of(config), engine=layout.engine, reward_model_sizes=layout.reward_model_sizes)
    found = fit.footprint(config)  # An `auto` counts at its least: all layers recomputed, and the smallest pass.
    weights, cache = found.engine.values()
    learner = sum(found.learner.values())
    others = found.reward_models
    if colocated:
        others += found.beside_engine
    try:
        share = engine_memory_share(gpu_bytes, others, weights, cache)
        room = f"{(share * gpu_bytes - weights) / 1e9:.1f}"
    except UserError:
        room = "does not fit"
    of_learner = f"{learner / 1e9:.1f}"
    if learner > gpu_bytes:
        of_learner += " (does not fit)"
    return [of_learner, room]
