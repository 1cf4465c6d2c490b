"""The trained weights in the form that RLlib's `get_weights` and `set_weights` use: NumPy arrays, by name."""

from collections.abc import Mapping

import numpy as np
import torch
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.core.rl_module.rl_module import RLModuleSpec

from lmrl.cluster.learner_pool import LearnerPool
from lmrl.errors import UserError, excerpt, suggest
from lmrl.learning.learner import LMLearner
from lmrl.learning.policy import LanguagePolicy
from lmrl.learning.state import MODEL
from lmrl.types import WeightBucket

Arrays = dict[str, np.ndarray]
GivenWeights = Mapping[str, Mapping[str, np.ndarray | torch.Tensor]]

_IN_MODULE = "scorer.model."
"""What `LanguagePolicy.state_dict` puts before a name of the transformers model."""


def read(learners: LearnerPool) -> Arrays:
    """A copy of the trained weights and the model's buffers, under their names in the RLlib module."""
    with_offsets = learners.call(lambda learner: learner.weights.names_with_offsets())
    dtype = learners.rounding().dtype
    arrays = {}
    for bucket in learners.state_buckets(MODEL):
        for stored_name, tensor in bucket.items():
            name = stored_name.removeprefix(MODEL)
            if name in with_offsets:
                tensor = tensor.to(dtype).float()
            arrays[_IN_MODULE + name] = tensor.cpu().numpy().copy()
    return arrays


def module(learners: LearnerPool, spec: RLModuleSpec) -> LanguagePolicy:
    """A new policy with the learners' weights."""
    policy = spec.build()
    policy.load_state_dict({name: torch.from_numpy(array) for name, array in read(learners).items()}, strict=False)
    return policy


def write(learners: LearnerPool, weights: GivenWeights) -> None:
    """Replaces these weights on all learners. Every array is checked before any weight changes."""
    if list(weights) != [DEFAULT_MODULE_ID]:
        raise UserError(f"set_weights takes {{{DEFAULT_MODULE_ID!r}: {{name: array}}}}, as get_weights returns.")
    shapes, tied = learners.call(_shapes_and_ties)
    tensors: WeightBucket = {}
    for given, array in weights[DEFAULT_MODULE_ID].items():
        name = str(given).removeprefix(_IN_MODULE)
        name = tied.get(name, name)
        tensor = _checked(name, array, shapes)
        if name in tensors and not torch.equal(tensor, tensors[name]):
            raise UserError(f"set_weights was given two values for {name}, which the model ties to its output layer.")
        tensors[name] = tensor
    learners.replace_weights({MODEL + name: tensor for name, tensor in tensors.items()})


def _shapes_and_ties(learner: LMLearner) -> tuple[dict[str, torch.Size], dict[str, str]]:
    return learner.state.model_shapes(), dict(learner.policy.model.all_tied_weights_keys)


def _checked(name: str, array: np.ndarray | torch.Tensor, shapes: Mapping[str, torch.Size]) -> torch.Tensor:
    if name not in shapes:
        raise UserError(
            f"set_weights was given {name!r}, which is not among the trained weights that get_weights returns. "
            f"{suggest(name, shapes)[:200]}"
        )
    if not isinstance(array, np.ndarray | torch.Tensor):
        raise UserError(f"set_weights needs an array or a tensor for {name}, not {excerpt(array)}.")
    tensor = torch.as_tensor(array).detach().cpu()
    if tensor.shape != shapes[name]:
        raise UserError(f"set_weights needs the shape {tuple(shapes[name])} for {name}, not {tuple(tensor.shape)}.")
    if not tensor.isfinite().all():
        raise UserError(f"set_weights was given a value for {name} that is not finite.")
    return tensor
