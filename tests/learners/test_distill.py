"""On-policy distillation, against a gradient that is computed one response at a time."""

import json
import shutil

import numpy as np
import pytest
import torch

import lmrl
from lmrl import UserError
from lmrl.cluster.learner_pool import LearnerPool
from lmrl.evaluation.comparison import compare_run
from lmrl.files import jsonl
from lmrl.learners import DistillConfig, DistillLearner, OPOConfig
from lmrl.learning.frozen import UNKNOWN_TOKEN_LOGPROB
from lmrl.logprobs.types import Distribution
from lmrl.planning import fit, placement
from tests import reference, tiny
from tests.reference import gradient_in, learner_for, random_groups, relative_error
from tests.support.algorithms import ENGINES, SharesItsDevice, planned

TEMPERATURE = 0.8


@pytest.fixture(scope="module")
def teacher(tmp_path_factory):
    """Of another family and width than the student, and with more padding in its vocabulary."""
    return tiny.save(tmp_path_factory.mktemp("teacher"), "qwen2", seed=1, hidden_size=96, vocab_size=72)


def distilling(model, teacher, env=tiny.Vowels, **training):
    return tiny.config(model, DistillConfig, env).training(teacher=teacher, grad_clip=None, **training)


def expected(model, teacher, groups, reward_weight=0.0, top_p=1.0):
    """The gradient, and the mean log-ratio of the sampled tokens."""
    student, teacher = reference.load(model), reference.load(teacher)
    loss, ratios = 0, []
    for group in groups:
        baseline = sum(each.length * each.reward for each in group.episodes) / sum(e.length for e in group.episodes)
        for episode in group.episodes:
            ids = group.prompt_ids, episode.response_ids
            sampled = slice(None) if episode.loss_mask is None else torch.tensor(episode.loss_mask).bool()
            own = reference.logprobs(student, *ids, TEMPERATURE, top_p)[sampled]
            ratios.append((own - reference.logprobs(teacher, *ids, TEMPERATURE)[sampled]).detach())
            advantages = reward_weight * (episode.reward - baseline) - ratios[-1]
            loss -= (advantages * own).sum() / len(groups) / len(group.episodes)
    return reference.gradient_of(student, loss), torch.cat(ratios).mean().item()


@pytest.mark.parametrize(
    ("size", "top_p", "settings"),
    [
        (1, 1.0, {}),
        (4, 1.0, {"reward_weight": 2.5, "micro_batch_tokens": 20}),
        (4, 0.9, {"reward_weight": 0.5, "fast_paths": False}),
    ],
)
def test_the_gradient_is_the_obvious_one(model, teacher, size, top_p, settings):
    learner = learner_for(distilling(model, teacher, **settings).env_runners(group_size=size, top_p=top_p))
    result = learner.update(groups := random_groups(size=size))
    gradient, kl = expected(model, teacher, groups, settings.get("reward_weight", 0), top_p)
    assert relative_error(gradient_in(learner), gradient) < 1e-5
    assert result["teacher_kl"] == pytest.approx(kl, rel=1e-4) and result["optimizer_steps"] == 1


def test_each_response_goes_through_the_teacher_once_unless_a_subclass_may_need_its_group(model, teacher):
    class Centred(DistillLearner):
        def token_advantages(self, group):
            assert len(group.rewards) == 4
            return group.teacher_logprobs - group.teacher_logprobs.mean(0)

    def responses_scored(learner_class):
        learner = learner_for(distilling(model, teacher, micro_batch_tokens=10).learners(learner_class=learner_class))
        seen = []
        learner.teacher_scorer.register_forward_pre_hook(lambda _, arguments: seen.extend(arguments[0]))
        learner.update(random_groups())
        return len(seen)

    assert responses_scored(DistillLearner) == 16 < responses_scored(Centred)


def test_a_padding_row_that_the_teacher_lacks_is_all_but_impossible(model, tmp_path):
    learner = learner_for(distilling(model, tiny.save(tmp_path, seed=1, vocab_size=56)).env_runners(group_size=1))
    (group,) = random_groups(prompts=1, size=1, vocabulary=50)
    episode = group.episodes[0]
    episode.response_ids, episode.logprobs = episode.response_ids[:1] * 0 + 60, episode.logprobs[:1]
    own = reference.logprobs(reference.load(model), group.prompt_ids, [60], TEMPERATURE).item()
    assert learner.update([group])["advantages"].item() == pytest.approx(UNKNOWN_TOKEN_LOGPROB - own)


class Echo(tiny.Vowels):
    def step(self, action):
        return f"again {len(action)}", super().step(action)[1], False, False, {}


@pytest.mark.parametrize("engine", ENGINES)
def test_the_gradient_of_sampled_dialogues(model, teacher, build, engine):
    config = distilling(model, teacher, Echo, reward_weight=1.0)
    algorithm = build(config.env_runners(engine=engine, max_turns=3, max_turn_tokens=5, max_response_tokens=60))
    groups = algorithm.sample_batch()
    assert all(len(episode.turns) == 3 and not episode.loss_mask.all() for g in groups for episode in g.episodes)
    assert algorithm.learners.update(groups)["logprob_gap"] < 1e-3
    assert relative_error(algorithm.learners.call(gradient_in), expected(model, teacher, groups, 1.0)[0]) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("sharded", [False, True])
def test_two_learners_give_the_obvious_gradient(cluster, model, teacher, sharded):
    config = distilling(model, teacher, reward_weight=1.0, micro_batch_tokens=25)
    config.learners(num_learners=2, sharded=sharded, offload=sharded, num_cpus_per_learner=0)
    group, groups = config.build_learner_group(), random_groups(prompts=3)
    try:
        learners = LearnerPool(group)
        gradient, kl = expected(model, teacher, groups, 1.0)
        ratios = learners.call(lambda learner: learner.teacher_log_ratios(groups, learner.distribution))
        assert sum(ratios) / sum(each.length for g in groups for each in g.episodes) == pytest.approx(kl, rel=1e-4)
        learners.call(lambda learner: learner.weights.leave_device(learner.teacher_scorer))
        assert learners.update(groups)["teacher_kl"] == pytest.approx(kl, rel=1e-4)
        assert relative_error(learners.call(gradient_in), gradient) < 1e-5
    finally:
        group.shutdown()


def test_an_offloaded_teacher_leaves_a_shared_device(model, teacher):
    class Sharing(SharesItsDevice, DistillConfig):
        pass

    learner = learner_for(tiny.config(model, Sharing).training(teacher=teacher).learners(offload=True))
    learner.update(groups := random_groups())
    assert {parameter.untyped_storage().nbytes() for parameter in learner.teacher_scorer.parameters()} == {0}
    assert relative_error(gradient_in(learner), expected(model, teacher, groups)[0]) < 1e-5


def test_the_dry_run_counts_the_teacher(model, teacher):
    config = distilling(model, teacher).language_model(precision="auto").learners(num_gpus_per_learner=1)
    config.env_runners(max_prompt_tokens=8)
    held = fit.footprint(placement.place(config, False, [{"CPU": 8, "GPU": 1}], 80e9)).learner
    assert held["teacher"] == 2 * reference.load(teacher).num_parameters()


def test_a_student_learns_from_a_checkpoint_on_data_without_golds(model, teacher, build, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    build(tiny.config(teacher)).save_to_path(tmp_path / "teacher")
    config = distilling(model, str(tmp_path / "teacher"), "lmrl/Dataset-v0", prompts_per_batch=32)
    config.environment(env_config={"data": [{"prompt": f"say {n}"} for n in range(32)]}).env_runners(group_size=1)
    algorithm = build(config.evaluation(at_start=True, evaluation_interval=12, sets={"same": {"samples": 4}}))
    results = [algorithm.train() for _ in range(12)]
    before, after = compare_run(algorithm.folder)["same"]["teacher_kl"]
    assert after == results[-1]["eval/same/teacher_kl"] < 0.8 * before
    assert not any("no gradient" in result["notices"] or "pass@k" in result["notices"] for result in results)

    first = next(jsonl.read(algorithm.folder / "rollouts/000001.jsonl"))
    ids = first["prompt_ids"], first["response_ids"]
    own, other = (reference.logprobs(reference.load(each), *ids, TEMPERATURE) for each in (model, teacher))
    assert first["advantage"] == pytest.approx((other - own).mean().item(), abs=1e-4)

    algorithm.save_to_path(tmp_path / "student")
    stored = json.loads((tmp_path / "student/lmrl_checkpoint.json").read_text())["tensor_bytes"]
    assert sum(stored.values()) == 4 * reference.load(model).num_parameters()
    restored = lmrl.LMAlgorithm.from_checkpoint(tmp_path / "student")
    assert restored.train()["teacher_kl"] == algorithm.train()["teacher_kl"]
    restored.stop()


class Prompts(lmrl.TextEnv):
    def problems(self):
        return [lmrl.Problem("say one")]


@pytest.mark.parametrize("env", ["lmrl/Math-v0", "lmrl/Dataset-v0", Prompts])
def test_only_an_algorithm_that_learns_from_rewards_needs_them(model, teacher, env):
    data = {"data": [{"problem": "say one"}]}
    assert planned(distilling(model, teacher).environment(env, env_config=data)).inputs.set_sizes == {"": 1}
    for config in (distilling(model, teacher, reward_weight=1), tiny.config(model, OPOConfig)):
        with pytest.raises(UserError, match="reward|gold"):
            planned(config.environment(env, env_config=data))


def test_an_unfit_teacher_is_refused_before_start_up(model, teacher, tmp_path):
    shutil.copytree(teacher, tmp_path / "other")
    file = tmp_path / "other/tokenizer.json"
    file.write_text(file.read_text().replace('"a":', '"<new>":'))
    faults = {
        str(tmp_path / "other"): "another tokenizer.*'a'",
        tiny.save(tmp_path / "short", max_position_embeddings=32): "context holds 32 tokens",
        str(tmp_path / "missing"): "training.teacher: .*does not exist",
    }
    for path, message in faults.items():
        with pytest.raises(UserError, match=message):
            distilling(model, path).build_algo()
    with pytest.raises(UserError, match="training.teacher must be text"):
        tiny.config(model, DistillConfig).validate()
    with pytest.raises(UserError, match="group_size must be 2 or more"):
        distilling(model, teacher, reward_weight=1).env_runners(group_size=1).validate()


def test_a_teacher_with_more_tokens_and_another_end_token_scores_the_decision_to_stop(model, tmp_path):
    tokenizer = tiny.tokenizer()
    tokenizer.add_special_tokens({"eos_token": "<stop>"})
    teacher = tiny.save(tmp_path, seed=1, vocab_size=72, eos_token_id=tokenizer.eos_token_id)
    tokenizer.save_pretrained(teacher)
    config = distilling(model, teacher)
    planned(config)
    (group,) = random_groups(prompts=1)
    for episode in group.episodes:
        episode.response_ids[episode.response_ids == tiny.END] = 7
        episode.response_ids[-1] = tiny.END
    student, scorer, wanted = reference.load(model), reference.load(teacher), []
    for ids in (episode.response_ids for episode in group.episodes):
        own = reference.logprobs(student, group.prompt_ids, ids, 1.0)
        translated = np.append(ids[:-1], tokenizer.eos_token_id)
        wanted.append((own - reference.logprobs(scorer, group.prompt_ids, translated, 1.0)).sum().item())
    assert learner_for(config).teacher_log_ratios([group], Distribution(1.0)) == pytest.approx(wanted, abs=1e-3)
