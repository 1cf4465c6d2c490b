"""Each fast path in bfloat16, alone and with the others, against the plain path in float32.

The plain path in bfloat16 shows how large an error rounding alone makes. A fast path may have at most twice that, in
every kind of weight.
"""

import contextlib
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import torch

from benchmarks.gpu import Setup
from benchmarks.random_inputs import random_groups, save_random_model
from lmrl import LMLearner
from lmrl.learners import OPOConfig
from lmrl.logprobs import blockwise_attention, kernels, packed_attention, scorer
from lmrl.types import Group

Gradient = dict[str, torch.Tensor]

_ALLOWED_TIMES_NOISE = 2
_REAL = {"vocabulary": 152_064, "hidden_size": 1792, "intermediate_size": 4736, "num_attention_heads": 14}
_REAL |= {"num_key_value_heads": 2}
_TINY = {"vocabulary": 515, "hidden_size": 64, "intermediate_size": 128, "num_attention_heads": 2}
_TINY |= {"num_key_value_heads": 1}
_WINDOW = {"use_sliding_window": True, "sliding_window": 100, "layer_types": ["sliding_attention", "full_attention"]}

# Long responses after a short prompt and after a long one, and short responses, take packing's three routes.
_REAL_LENGTHS = [(20, [1100, 450, 30, 12]), (700, [620, 400, 60, 9])]
_TINY_LENGTHS = [(20, [200, 150, 30, 12]), (380, [160, 140, 20, 9])]
_ROUTES = {
    "packs": {"causal attention", "masked attention", "attention after a prefix"},
    "chunks_logits": {"chunked logits"},
    "blockwise": {"attention in blocks"},
    "fuses_norms": {"fused norms"},
}
"""What must be seen to run when a fast path is on."""


def run(setup: Setup) -> list[str]:
    shape = _TINY if setup.is_tiny else _REAL
    groups = random_groups(_TINY_LENGTHS if setup.is_tiny else _REAL_LENGTHS, shape["vocabulary"])
    # At this scale, attention prefers some keys to others, so that a wrong mask shows.
    common = {"num_hidden_layers": 2, "initializer_range": shape["hidden_size"] ** -0.5}
    full = save_random_model(setup.folder / "full attention", "qwen2", **shape, **common)
    windowed = save_random_model(setup.folder / "window", "qwen2", **shape, **common, **_WINDOW)
    return [
        *check_model("Full attention", full, groups, ["packs", "chunks_logits", "fuses_norms"]),
        *check_model("A sliding window", windowed, groups, ["blockwise", "chunks_logits", "fuses_norms"]),
    ]


def check_model(title: str, path: str, groups: list[Group], paths: list[str]) -> list[str]:
    """Compares each of these fast paths, and then all of them. Returns the failures."""
    expected = _gradient(_learner(path, "float32", fast_paths=False), groups)
    learner = _learner(path, "bfloat16", fast_paths=True)
    policy = learner.policy.scorer
    failures = []
    for name in paths:
        if not policy.paths[name]:
            failures.append(f"{title}: the self-check has turned off {name}. {' '.join(learner.remarks)}")

    def turn_on(names: list[str]) -> None:
        policy.set_paths(**{name: name in names for name in policy.paths})

    turn_on([])
    noise = _errors(_gradient(learner, groups), expected)
    print(f"{title}. Plain bfloat16 has an error of {noise['all weights']:.2%} against float32.")
    variants = {name: [name] for name in paths} | {"all": paths, "all, recomputed": paths}
    for variant, names in variants.items():
        if variant == "all, recomputed":
            policy.checkpoint_activations()
        with _counting_routes() as taken:
            turn_on(names)
            errors = _errors(_gradient(learner, groups), expected)
        ratios = {kind: (error / noise[kind]).nan_to_num(torch.inf) for kind, error in errors.items()}
        worst = max(ratios, key=ratios.__getitem__)
        print(f"  {variant}: {errors['all weights']:.2%}, and at most {ratios[worst]:.2f} times the noise, in {worst}")
        if ratios[worst] > _ALLOWED_TIMES_NOISE:
            failures.append(f"{title}, {variant}: the error in {worst} is {ratios[worst]:.1f} times the noise.")
        for route in sorted(set().union(*map(_ROUTES.get, names)) - taken.keys()):
            failures.append(f"{title}, {variant}: {route} never ran.")
    return failures


def _learner(path: str, precision: str, fast_paths: bool) -> LMLearner:
    config = OPOConfig().environment("lmrl/Reverse-v0").language_model(path, precision=precision)
    config.training(fast_paths=fast_paths, micro_batch_tokens=8192, activation_checkpointing=False)
    return config.build_learner()


def _gradient(learner: LMLearner, groups: list[Group]) -> Gradient:
    """By kind of weight, such as all `q_proj`. The weights stay as they are."""
    learner.accumulate(groups, is_first=True)
    by_kind = defaultdict(list)
    for name, master in learner.weights.masters.items():
        by_kind[re.sub(r"model\.(layers\.\d+\.)?", "", name)].append(master.grad.flatten())
    return {kind: torch.cat(gradients) for kind, gradients in by_kind.items()}


def _errors(found: Gradient, expected: Gradient) -> dict[str, torch.Tensor]:
    """The relative error in each kind of weight, and in all together."""
    distances = torch.stack([(found[kind] - expected[kind]).norm() for kind in expected])
    norms = torch.stack([gradient.norm() for gradient in expected.values()])
    return dict(zip(expected, distances / norms, strict=True)) | {"all weights": distances.norm() / norms.norm()}


@contextlib.contextmanager
def _counting_routes() -> Iterator[Counter[str]]:
    """Counts the calls of the functions that the fast paths end in."""
    taken: Counter[str] = Counter()

    def attention_route(arguments: tuple) -> str:
        return "causal attention" if arguments[3] is None else "masked attention"

    def counted(function: Callable, route_of: Callable[[tuple], str]) -> Callable:
        def call(*arguments: Any, **keywords: Any) -> Any:
            taken[route_of(arguments)] += 1
            return function(*arguments, **keywords)

        return call

    watched = [
        (packed_attention, "attend", attention_route),
        (packed_attention, "attend_to_prefix", lambda _: "attention after a prefix"),
        (blockwise_attention, "attend", lambda _: "attention in blocks"),
        (scorer, "scores_from_hidden", lambda _: "chunked logits"),
        (kernels, "_norm_forward", lambda _: "fused norms"),
    ]
    with contextlib.ExitStack() as stack:
        for module, name, route_of in watched:
            function = getattr(module, name)
            stack.callback(setattr, module, name, function)
            setattr(module, name, counted(function, route_of))
        yield taken
