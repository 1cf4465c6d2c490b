"""Outside Tune, nothing tells Ray that this process computes on a GPU, so it would give that GPU to an actor."""

import os
from typing import Any

import ray
from ray.exceptions import GetTimeoutError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from lmrl.errors import UserError

_PATIENCE_SECONDS = 60


@ray.remote(num_cpus=0)
class _Placeholder:
    def gpu(self) -> str:
        return str(ray.get_gpu_ids()[0])


def reserve_own_gpu(amount: float, index: int = 0) -> Any:
    """An idle actor that holds the GPU. Ray cannot be asked for a certain one, so others may come first."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    own = visible.split(",")[index].strip() if visible else str(index)
    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    others = []
    try:
        while True:
            others.append(_Placeholder.options(num_gpus=amount, scheduling_strategy=here).remote())  # type: ignore[attr-defined]
            if ray.get(others[-1].gpu.remote(), timeout=_PATIENCE_SECONDS) == own:
                return others.pop()
    except (GetTimeoutError, ray.exceptions.ActorUnschedulableError):
        raise UserError(
            f"This process would compute on GPU {own}, which Ray cannot reserve for it. Stop the job that holds that "
            "GPU, or use only remote actors by setting both num_env_runners and num_learners to 1 or more."
        ) from None
    finally:
        for actor in others:
            ray.kill(actor)
