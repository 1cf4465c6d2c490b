"""The learner's gradient against a few lines of autograd."""

import numpy as np
import pytest
import torch

from lmrl.errors import RunError
from lmrl.learning.batch import Batch
from lmrl.learning.metrics import sample_of_skipped
from lmrl.logprobs import chunked_head, kernels, packed_attention, packing
from lmrl.logprobs.plain import scores_from_logits
from lmrl.logprobs.prefix_tree import PrefixTree
from lmrl.logprobs.scorer import Scorer
from lmrl.logprobs.types import Distribution, Item
from tests import reference, tiny
from tests.reference import gradient_in, learner_for, opo_gradient, random_groups, relative_error


def weights_of(learner):
    return torch.cat([master.detach().flatten() for master in learner.weights.masters.values()])


@pytest.mark.parametrize("fast_paths", [True, False])
@pytest.mark.parametrize("micro_batch_tokens", [1, 17, 40, 10_000])
def test_update_is_the_gradient_of_the_opo_equation(model, micro_batch_tokens, fast_paths):
    groups = random_groups(seed=micro_batch_tokens)
    learner = learner_for(tiny.config(model).training(micro_batch_tokens=micro_batch_tokens, fast_paths=fast_paths))
    results = learner.update(groups)
    expected = opo_gradient(reference.load(model), groups, temperature=0.8)
    assert relative_error(gradient_in(learner), expected) < 1e-5
    assert results["grad_norm"] == pytest.approx(float(torch.nn.utils.get_total_norm(expected.values())), rel=1e-5)
    assert results["optimizer_steps"] == 1


@pytest.mark.parametrize(
    ("kind", "settings", "packs", "chunks_logits"),
    [
        ("llama", {"tie_word_embeddings": True}, True, True),
        ("qwen2", {}, True, True),
        ("qwen3", {}, True, True),
        ("gemma", {}, True, True),
        ("gpt2", {}, True, True),
        ("gemma2", {"sliding_window": 6}, False, False),
        ("gemma3_text", {"sliding_window": 6}, False, True),
        ("mistral", {"sliding_window": 60}, False, True),
        ("granite", {"logits_scaling": 4.0}, True, False),
        ("lfm2", {"layer_types": ["conv", "full_attention"]}, False, True),
    ],
)
def test_each_architecture_takes_the_paths_that_are_right_for_it(tmp_path, kind, settings, packs, chunks_logits):
    path = tiny.save(tmp_path, kind, **settings)
    groups = random_groups(prompts=2, longest=400)  # Long enough for several attention blocks in a group.
    expected = opo_gradient(reference.load(path), groups, temperature=0.8)
    for fast_paths in (False, True):
        learner = learner_for(tiny.config(path).training(fast_paths=fast_paths))
        learner.update(groups)
        assert relative_error(gradient_in(learner), expected) < 1e-4
    assert (learner.policy.scorer.packs, learner.policy.scorer.chunks_logits) == (packs, chunks_logits)
    assert len(learner.remarks) == 2 - packs - chunks_logits


def test_a_model_that_scales_its_logits_in_an_unknown_way_is_caught_by_the_trial_run():
    model = tiny.model()
    model.lm_head.register_forward_hook(lambda module, inputs, logits: logits * 1.1)
    scorer = Scorer(model)
    assert "trial run" in scorer.choose_paths()[0]
    assert scorer.packs and not scorer.chunks_logits


@pytest.mark.parametrize("seed", range(8))
def test_responses_that_begin_alike_or_are_equal(model, monkeypatch, seed):
    monkeypatch.setitem(packed_attention._BLOCK_TOKENS, "cpu", 1 + 3 * seed)
    groups = random_groups(seed, size=10, longest=8, vocabulary=2)
    learner = learner_for(tiny.config(model))
    learner.update(groups)
    assert learner.policy.scorer.packs
    assert relative_error(gradient_in(learner), opo_gradient(reference.load(model), groups, 0.8)) < 1e-5


@pytest.mark.parametrize("seed", range(20))
def test_the_tree_has_each_beginning_once_and_a_node_sees_its_own(seed):
    items = Batch(random_groups(seed, prompts=6, size=5, longest=6, vocabulary=2), 0).items
    tree, beginnings = PrefixTree(items), {}
    for item in items:
        sequence = [*item.prompt_ids, *item.response_ids[:-1]]
        assert tree.ids[tree.paths[item]].tolist() == sequence
        beginnings |= {tuple(sequence[: depth + 1]): tree.paths[item][: depth + 1] for depth in range(len(sequence))}
    assert tree.size == len(beginnings)
    path_to = {path[-1]: path.tolist() for path in beginnings.values()}
    nodes = np.unique(np.random.default_rng(seed).integers(tree.size, size=9))
    seen, allowed = tree.seen_by(nodes)
    assert [seen[row].tolist() for row in allowed] == [path_to[node] for node in nodes] and allowed.any(0).all()


def test_a_users_own_gradient_is_returned_and_not_added_to_the_learners(tmp_path):
    path = tiny.save(tmp_path, "qwen2", tie_word_embeddings=True, pad_token_id=1)
    learner, groups = learner_for(tiny.config(path).training(lr=1e-30)), random_groups(vocabulary=3)
    learner.update(groups)
    expected = opo_gradient(reference.load(path), groups, 0.8)
    scores, plain = learner.policy.scorer(Batch(groups, 0).items[:1], learner.distribution), reference.load(path)
    logprobs = reference.logprobs(plain, groups[0].prompt_ids, groups[0].episodes[0].response_ids, 0.8)
    torch.testing.assert_close(
        torch.autograd.grad(scores.logprobs.sum(), list(learner.weights.masters.values())),
        torch.autograd.grad(logprobs.sum(), list(plain.parameters())),
        atol=1e-4,
        rtol=1e-4,
    )
    assert relative_error(gradient_in(learner), expected) < 1e-5


def test_top_p_and_activation_checkpointing(model):
    groups = random_groups()
    learner = learner_for(tiny.config(model).env_runners(top_p=0.7).training(activation_checkpointing=True))
    learner.update(groups)
    assert relative_error(gradient_in(learner), opo_gradient(reference.load(model), groups, 0.8, top_p=0.7)) < 1e-5


@pytest.mark.parametrize("top_p", [1.0, 0.8])
@pytest.mark.parametrize("kept_bytes", [0, 10**6])
def test_the_chunked_head_equals_the_plain_one(monkeypatch, top_p, kept_bytes):
    monkeypatch.setattr(chunked_head, "_KEPT_BYTES", kept_bytes)
    monkeypatch.setitem(chunked_head._CHUNK_ELEMENTS, "cpu", 1)
    torch.manual_seed(0)
    hidden, weight = torch.randn(9, 16, requires_grad=True), torch.randn(1000, 16, requires_grad=True)
    targets, distribution = torch.randint(1000, (9,)), Distribution(0.6, top_p)
    factors = torch.randn(2, 9)
    results = []
    for scores in (
        chunked_head.scores_from_hidden(hidden, weight, targets, distribution),
        scores_from_logits(hidden @ weight.T, targets, distribution),
    ):
        loss = factors[0] @ scores.logprobs + factors[1] @ scores.entropy
        results.append([*scores, *torch.autograd.grad(loss, [hidden, weight])])
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4)


def test_entropy_and_gap_cover_skipped_responses_too(model):
    groups, plain = random_groups(), reference.load(model)
    results = learner_for(tiny.config(model)).update(groups)
    pairs = [(group.prompt_ids, episode) for group in groups for episode in group.episodes]
    rows = torch.cat([reference.distributions(plain, prompt, e.response_ids, 0.8) for prompt, e in pairs]).detach()
    gaps = [reference.logprobs(plain, p, e.response_ids, 0.8).detach() - torch.tensor(e.logprobs) for p, e in pairs]
    assert results["skipped_share"] == 0.25
    assert results["entropy"] == pytest.approx(float(-(rows.exp() * rows).sum(1).mean()), rel=1e-5)
    assert results["logprob_gap"] == pytest.approx(float(torch.cat(gaps).abs().mean()), rel=1e-5)


def test_small_updates_survive_in_bfloat16(model):
    groups = random_groups()
    learner = learner_for(tiny.config(model).language_model(precision="bfloat16").training(lr=1e-6))
    before = weights_of(learner)
    learner.update(groups)
    assert learner.policy.scorer.model.dtype == torch.bfloat16
    assert {value.dtype for state in learner.optimizer.state.values() for value in state.values()} == {torch.float32}
    assert float((weights_of(learner) - before).abs().median()) == pytest.approx(1e-6, rel=0.05)
    assert relative_error(gradient_in(learner), opo_gradient(reference.load(model), groups, 0.8)) < 0.05


@pytest.mark.parametrize("checkpointing", [False, True])
@pytest.mark.parametrize("micro_batch_tokens", [20, 10_000])
def test_each_weights_gradient_adds_up_in_bfloat16(tmp_path, micro_batch_tokens, checkpointing):
    path, groups = tiny.save(tmp_path, "qwen2", tie_word_embeddings=True), random_groups()
    config = tiny.config(path).language_model(precision="bfloat16")
    learner = learner_for(
        config.training(micro_batch_tokens=micro_batch_tokens, activation_checkpointing=checkpointing)
    )
    learner.update(groups)
    found = gradient_in(learner)
    for name, expected in opo_gradient(reference.load(path), groups, 0.8).items():
        assert relative_error({name: found[name]}, {name: expected}) < 0.1, name


@pytest.mark.parametrize(("key_heads", "scale"), [(6, None), (2, 0.7), (1, None)])
def test_masked_attention_equals_pytorchs(key_heads, scale):
    torch.manual_seed(key_heads)
    inputs = [torch.randn(3, *shape, 8, requires_grad=True) for shape in ((6, 5), (key_heads, 9), (key_heads, 9))]
    mask = torch.where(torch.rand(3, 1, 5, 9) < 0.5, 0, -torch.inf).index_fill(3, torch.tensor(0), 0)
    plain = torch.nn.functional.scaled_dot_product_attention(*inputs, mask, scale=scale, enable_gqa=True)
    outputs, factors = (kernels.attend(*inputs, mask, scale), plain), torch.randn_like(plain)
    torch.testing.assert_close(*([output, *torch.autograd.grad(output, inputs, factors)] for output in outputs))


def test_the_learner_refuses_other_weights(model):
    learner = learner_for(tiny.config(model))
    learner.update(random_groups())
    groups = random_groups(version=1)
    groups[2].episodes[1].weights_version = 0
    with pytest.raises(RunError, match="not on-policy"):
        learner.update(groups)


def test_a_nonfinite_gradient_never_reaches_the_weights(model):
    learner = learner_for(tiny.config(model))
    before = weights_of(learner)
    learner.policy.scorer.model.model.norm.weight.register_hook(lambda grad: grad * torch.inf)
    for version in range(4):
        results = learner.update(random_groups(version=version))
        assert (results["nonfinite_gradients"], results["optimizer_steps"]) == (1, 0)
    with pytest.raises(RunError, match="not finite"):
        learner.update(random_groups(version=4))
    assert torch.equal(weights_of(learner), before)
    assert not any(value.any() for state in learner.optimizer.state.values() for value in state.values())


def test_clipping_and_schedule(model):
    config = tiny.config(model).training(grad_clip=0.01, lr=[[0, 1e-3], [32, 0.0]])
    learner = config.build_learner(spaces=reference.SPACES)
    results = [learner.update(random_groups(version=version)) for version in range(3)]
    assert [result["lr"] for result in results] == pytest.approx([1e-3, 5e-4, 0])
    assert results[-1]["grad_norm"] > 0.1
    assert float(torch.nn.utils.get_total_norm(gradient_in(learner).values())) == pytest.approx(0.01, rel=1e-4)


def test_equal_rewards_change_nothing(model):
    groups = random_groups()
    for episode in (episode for group in groups for episode in group.episodes):
        episode.reward = 0.1
    learner = learner_for(tiny.config(model))
    before = weights_of(learner)
    assert learner.update(groups)["skipped_share"] == 1
    assert torch.equal(weights_of(learner), before)


@pytest.mark.parametrize("seed", range(20))
def test_a_plan_holds_each_response_once_within_the_budget_and_is_balanced(seed):
    rng = np.random.default_rng(seed)
    items = Batch(random_groups(seed, prompts=rng.integers(1, 30), longest=60), 0).items
    budget, learners, packed = int(rng.integers(20, 300)), int(rng.integers(1, 5)), bool(seed % 2)
    size = packing.tree_size if packed else packing.padded_size
    shares = packing.plan(items, budget, learners, packed)
    assert sorted(item.episode for share in shares for part in share for item in part) == list(range(len(items)))
    assert all(size(part) <= budget or len(part) == 1 for share in shares for part in share)
    loads = [sum(map(packing.packed_size, share)) for share in shares]
    assert not packed or max(loads) - min(loads) <= max(budget, 70)


def test_a_sample_of_the_skipped_responses_stands_fairly_for_them_all(model):
    groups, results = random_groups(prompts=2, size=4), []
    exact = learner_for(tiny.config(model)).update(groups)
    for _ in range(4):  # Each response of the skipped group comes first once.
        groups[0].episodes.append(groups[0].episodes.pop(0))
        result = learner_for(tiny.config(model).reporting(skipped_stride=4)).update(groups)
        tokens = 4 * groups[0].episodes[0].length + sum(episode.length for episode in groups[1].episodes)
        results.append((result["entropy"], tokens))
        assert result["grad_norm"] == exact["grad_norm"] and result["entropy"] != exact["entropy"]
    assert np.average([e for e, _ in results], weights=[n for _, n in results]) == pytest.approx(exact["entropy"])


def test_a_pass_is_filled_by_the_tokens_that_it_computes():
    prompt, response = np.arange(50), np.arange(11)
    items = [Item(number, number, np.append(prompt, number), response) for number in range(8)]
    assert [len(part) for part in packing.plan(items, 50 + 4 * 11, 1, packed=True)[0]] == [4, 4]


@pytest.mark.parametrize(
    ("shared", "budget", "sizes"), [(0, 1000, [4] * 4), (30, 1000, [13, 3]), (30, 130, [5, 5, 5, 1])]
)
def test_a_long_shared_beginning_makes_passes_larger_but_never_beyond_the_budget(shared, budget, sizes):
    items = [Item(n, n, np.append(np.arange(shared), 100 + n), np.arange(20)) for n in range(16)]
    assert [len(part) for part in packing.plan(items, budget, 1, packed=True, preferred=80)[0]] == sizes


def test_small_groups_do_not_each_pay_for_a_measured_response():
    counts = sample_of_skipped(range(24), stride=8, parameters=0)
    assert len(counts) == 3 and sum(counts.values()) == 24
