"""`training.optimizer`."""

from functools import partial

import pytest
import torch

from lmrl import UserError
from lmrl.cluster.learner_pool import LearnerPool
from lmrl.learning.optimizers import check_optimizer, check_state_layout, state_layout
from tests import reference, tiny
from tests.reference import gradient_in, learner_for, random_groups, relative_error
from tests.support.algorithms import weights


def with_momentum(parameters, lr):
    return torch.optim.SGD(parameters, lr=lr, momentum=0.9)


def masters_of(learner):
    return {name: master.detach().clone() for name, master in learner.weights.masters.items()}


def test_a_factorys_optimizer_takes_the_step(model):
    learner = learner_for(tiny.config(model).training(optimizer="torch.optim:SGD", lr=0.5))
    before = masters_of(learner)
    learner.update(random_groups())
    expected = {name: before[name] - 0.5 * gradient for name, gradient in gradient_in(learner).items()}
    torch.testing.assert_close(masters_of(learner), expected)


def test_8_bits_follow_adamw_with_less_state(tmp_path):
    path, changes, sizes = tiny.save(tmp_path, hidden_size=128, intermediate_size=256), [], []
    for optimizer in ("adamw", "adamw_8bit"):
        learner = learner_for(tiny.config(path).training(optimizer=optimizer, lr=1e-5))
        before = masters_of(learner)
        for version in range(3):
            learner.update(random_groups(version, version=version))
        changes.append({name: master - before[name] for name, master in masters_of(learner).items()})
        sizes.append(sum(size for name, size in learner.state.sizes() if not name.startswith("model/")))
    assert 0 < relative_error(changes[1], changes[0]) < 0.2 and sizes[1] < 0.35 * sizes[0]


@pytest.mark.parametrize("optimizer", ["adamw_8bit", with_momentum])
def test_resuming_is_exact(build, tmp_path, optimizer):
    path = tiny.save(tmp_path / "model", hidden_size=64, intermediate_size=128)
    algorithm = build(tiny.config(path).training(optimizer=optimizer).learners(weight_piece_mb=0.05))
    for iteration in range(3):
        algorithm.save_to_path(tmp_path / f"after_{iteration}")
        algorithm.train()
    expected = weights(algorithm)
    for iteration in (2, 0):  # Before its first step, an optimizer has no state.
        algorithm.restore_from_path(tmp_path / f"after_{iteration}")
        for _ in range(iteration, 3):
            algorithm.train()
        torch.testing.assert_close(weights(algorithm), expected, rtol=0, atol=0)
    with pytest.raises(UserError, match="state of the optimizer.*training.optimizer is adamw"):
        build(tiny.config(path)).restore_from_path(tmp_path / "after_2")


@pytest.mark.slow
def test_sharded_learners_step_like_one_and_resume_exactly(cluster, tmp_path):
    config = tiny.config(tiny.save(tmp_path, hidden_size=128, intermediate_size=256))
    one = learner_for(config.training(optimizer="adamw_8bit", lr=1e-5))
    start = masters_of(one)
    group = config.learners(num_learners=2, sharded=True, num_cpus_per_learner=0).build_learner_group(
        spaces=reference.SPACES
    )
    two = LearnerPool(group)

    def change_after_second_batch():
        two.update(random_groups(1, version=1))
        now = {name: tensor for bucket in two.state_buckets("model/") for name, tensor in bucket.items()}
        return {name: now[f"model/{name}"] - start[name] for name in start}

    try:
        two.update(random_groups())
        saved = [{name: tensor.clone() for name, tensor in bucket.items()} for bucket in two.state_buckets()]
        counters = two.call(lambda learner: learner.state.counters())
        change = change_after_second_batch()
        two.restore(saved, counters, two.rounding())
        torch.testing.assert_close(change_after_second_batch(), change, rtol=0, atol=0)
    finally:
        group.shutdown()
    for version in range(2):
        one.update(random_groups(version, version=version))
    assert relative_error(change, {name: master - start[name] for name, master in masters_of(one).items()}) < 0.1


def test_a_partial_function_is_named_without_its_address(model):
    config = tiny.config(model).training(optimizer=partial(with_momentum))
    assert state_layout(config)["name"] == f"{__name__}:with_momentum"


def test_only_the_state_of_adamw_is_divided_anew(model):
    def sharded(learners, optimizer):
        return tiny.config(model).training(optimizer=optimizer).learners(num_learners=learners, sharded=True)

    check_state_layout({"optimizer": state_layout(sharded(2, "adamw"))}, sharded(4, "adamw"))
    with pytest.raises(UserError, match="needs 2 sharded learners"):
        check_state_layout({"optimizer": state_layout(sharded(2, "adamw_8bit"))}, sharded(4, "adamw_8bit"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"optimizer": "adamw8bit"}, "Did you mean 'adamw_8bit'"),
        ({"optimizer": "torch.optim:Nothing"}, "Nothing"),
        ({"optimizer": "math:pi"}, "class or a function"),
        ({"optimizer": lambda parameters, lr: None}, "must return a torch.optim.Optimizer"),
        ({"optimizer": with_momentum, "weight_decay": 0.1}, "unexpected keyword argument 'weight_decay'"),
        ({"optimizer": "torch.optim:SGD", "adam_betas": [0.9, 0.95]}, "unexpected keyword argument 'betas'"),
    ],
)
def test_an_optimizer_that_cannot_be_made_is_refused_early(model, settings, message):
    with pytest.raises(UserError, match=message):
        check_optimizer(tiny.config(model).training(**settings))
