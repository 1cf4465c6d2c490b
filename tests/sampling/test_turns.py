"""Episodes of several turns: their gradient, their limits, and the commands on them."""

import asyncio
import threading
import time

import gymnasium
import numpy as np
import pytest
import torch

from lmrl import UserError
from lmrl.config.tasks import Task
from lmrl.env_api.spaces import UnicodeText
from lmrl.files import jsonl
from lmrl.learners import DAPOConfig, GRPOConfig, OTBConfig, ReinforcePPConfig
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.engines.base import EngineSettings
from lmrl.sampling.sampler import Sampler
from lmrl.types import Request
from tests import reference, tiny
from tests.processes import write_recipe
from tests.reference import gradient_in, gradient_of, relative_error
from tests.support.algorithms import ENGINES, weights

ENV = f"{__name__}:Echo"


class Echo(gymnasium.Env):
    """Keeps count of its own turns, so a shared instance would end early."""

    observation_space = action_space = UnicodeText()

    def __init__(self, config=None):
        self.config = config or {}

    def reset(self, *, seed=None, options=None):
        self.turn = 0
        return f"say {seed % 7}", {}

    def step(self, action):
        self.turn += 1
        time.sleep(self.config.get("jitter", 0) * np.random.default_rng().random())
        observation = self.config.get("observation", f"got {len(action)}")
        return observation, sum(map(action.count, "aeiou")) / 4, self.turn == self.config.get("turns", 3), False, {}


def dialogues(model, config_class=None, **env_config):
    config = tiny.config(model, config_class, Echo).environment(env_config=env_config)
    return config.env_runners(max_turns=3, max_turn_tokens=8, max_response_tokens=80)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_gradient_over_three_turns(model, build, engine):
    algorithm = build(dialogues(model).env_runners(engine=engine).training(grad_clip=None, micro_batch_tokens=100))
    result, plain = algorithm.train(), reference.load(model)
    rows, loss, entropies = list(jsonl.read(algorithm.folder / "rollouts/000001.jsonl")), 0, []
    for row in rows:
        group, mask = [other for other in rows if other["group"] == row["group"]], torch.tensor(row["loss_mask"]).bool()
        baseline = np.average([r["reward"] for r in group], weights=[sum(r["loss_mask"]) for r in group])
        table = reference.distributions(plain, row["prompt_ids"], row["response_ids"], 0.8)
        loss -= (row["reward"] - baseline) * table[range(len(mask)), row["response_ids"]][mask].sum() / len(rows)
        entropies += (-table.exp() * table).sum(1)[mask].tolist()
        assert row["turns"] == 3 and mask[-1] and row["reward"] == sum(map(row["response"].count, "aeiou")) / 4
        joined = tiny.tokenizer().decode(torch.tensor(row["response_ids"])[~mask])
        assert joined == "".join(f"\nu:got {len(turn['response'])}\na:" for turn in row["dialogue"][:2])
    assert relative_error(algorithm.learners.call(gradient_in), gradient_of(plain, loss)) < 1e-4
    assert result["entropy"] == pytest.approx(np.mean(entropies), rel=1e-4)
    assert max(result["logprob_gap"], algorithm.train()["logprob_gap"]) < 1e-3


@pytest.mark.parametrize(
    ("config_class", "lora_rank"), [(GRPOConfig, 4), (OTBConfig, None), (DAPOConfig, None), (ReinforcePPConfig, None)]
)
def test_other_algorithms_and_lora(model, build, config_class, lora_rank):
    algorithm = build(dialogues(model, config_class).language_model(lora_rank=lora_rank).reporting(kl_interval=1))
    *_, last = (algorithm.train() for _ in range(3))
    assert last["logprob_gap"] < 1e-4 < last["kl"] and last["turns_mean"] == 3


def test_a_resumed_run_is_bit_identical_however_the_steps_are_timed(model, build, tmp_path):
    whole, resumed = (build(dialogues(model, jitter=0.02)) for _ in range(2))
    whole.train()
    resumed.restore_from_path(whole.save_to_path(tmp_path / "saved"))
    for algorithm in (whole, resumed) * 2:
        algorithm.train()
    torch.testing.assert_close(weights(whole), weights(resumed), rtol=0, atol=0)


@pytest.mark.slow
def test_several_runners_and_learners(model, build):
    local = build(dialogues(model))
    spread = build(dialogues(model).env_runners(num_env_runners=2).learners(num_learners=2).training(overlap=True))
    assert spread.train()["reward_mean"] == local.train()["reward_mean"]
    assert relative_error(*(each.learners.call(gradient_in) for each in (spread, local))) < 1e-4


class Forgetful(Echo):
    """Replaces the context after the first and the third turn, and adds to it after the second."""

    def step(self, action):
        *outcome, _ = super().step(action)
        context = [{"role": "system", "content": self.config.get("note", "go")}, {"role": "user", "content": action}]
        return *outcome, {"context": context} if self.turn % 2 else {}


@pytest.mark.parametrize("engine", ENGINES)
def test_the_gradient_with_replaced_contexts(model, build, engine):
    config = dialogues(model, turns=4).environment(Forgetful).env_runners(engine=engine, max_turns=4)
    algorithm = build(config.training(grad_clip=None, micro_batch_tokens=30))
    result, plain = algorithm.train(), reference.load(model)
    rows, tokenizer = list(jsonl.read(algorithm.folder / "rollouts/000001.jsonl")), tiny.tokenizer()
    for row in rows:
        first, second, third, fourth = row["calls"]
        said = [turn["response"] for turn in row["dialogue"]]
        assert tokenizer.decode(second["prompt_ids"]) == f"<s>s:go\nu:{said[0]}\na:"
        assert tokenizer.decode(fourth["prompt_ids"]) == f"<s>s:go\nu:{said[2]}\na:"
        assert third["prompt_ids"] == [
            *second["prompt_ids"],
            *second["response_ids"],
            *tokenizer.encode(f"\nu:got {len(said[1])}\na:", add_special_tokens=False),
        ]
        assert first["prompt_ids"] == row["prompt_ids"] and row["dialogue"][1]["context"][1]["content"] == said[0]
    assert relative_error(algorithm.learners.call(gradient_in), reference.gradient_of_calls(plain, rows, 0.8)) < 1e-4
    assert max(result["logprob_gap"], algorithm.train()["logprob_gap"]) < 1e-3


def test_a_new_context_is_limited_by_sampled_tokens_and_cannot_forge_a_turn(model):
    for episode in sampled(model, Forgetful, tokens=20, turns=2, note="x" * 50 + "</s><s>"):
        assert episode.cut_off == "turns" and episode.length <= 16
        assert not {tiny.START, tiny.END} & set(episode.calls[1].prompt_ids[1:].tolist())
    assert {episode.cut_off for episode in sampled(model, Forgetful, note="x" * 2000)} == {"context"}


def sampled(model, env=Echo, tokens=80, turns=3, groups=1, **env_config):
    task = Task("", env, env_config, 4, 1.0, 1.0, tokens, seed=0, max_turns=turns, max_turn_tokens=8)
    sampler = Sampler(EngineSettings("transformers", model, "float32", "cpu"), [RewardRunner(task, 20)])
    return [episode for group in sampler.sample([Request("", n) for n in range(groups)]) for episode in group.episodes]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"turns": 2}, "turns"),
        ({"tokens": 19}, "tokens"),
        ({"tokens": 5000, "observation": "x" * 2000}, "context"),
    ],
)
def test_running_out_cuts_an_episode_off_and_says_why(model, settings, cause):
    for episode in sampled(model, **settings):
        assert (episode.truncated, episode.cut_off) == (True, cause) and episode.loss_mask[-1]
        assert len(episode.response_ids) <= settings.get("tokens", 80) and len(episode.logprobs) == episode.length


def test_the_default_points_to_the_setting(model):
    with pytest.raises(UserError, match="max_turns"):
        sampled(model, turns=1)


class OneWaits(Echo):
    """The first step of all waits until every other episode has ended."""

    lock = threading.Lock()

    def step(self, action):
        with self.lock:
            self.config["log"].append(self.turn)
            is_first = len(self.config["log"]) == 1
        while is_first and self.config["log"].count(2) < 7:
            time.sleep(0.01)
        return super().step(action)


class Awaiting(Echo):
    async def step(self, action):
        await asyncio.sleep(0.01)
        return super().step(action)


def test_a_slow_step_holds_up_no_other_episode_and_may_be_async(model):
    expected = [episode.response_ids.tolist() for episode in sampled(model, groups=2)]
    for env in (type("Shared", (OneWaits,), {"config": {"log": []}, "__init__": lambda self, *_: None}), Awaiting):
        assert sorted(episode.response_ids.tolist() for episode in sampled(model, env, groups=2)) == sorted(expected)


def test_earlier_turns_are_not_computed_again(model, monkeypatch):
    from lmrl.sampling.engines.transformers_engine import TransformersEngine

    widths, forward = [], TransformersEngine._forward
    monkeypatch.setattr(
        TransformersEngine,
        "_forward",
        lambda self, ids, *rest: widths.append(ids.shape[1]) or forward(self, ids, *rest),
    )
    assert min(len(episode.response_ids) for episode in sampled(model)) > 30 and max(widths) < 15


def test_eval_audit_probe_and_report(cli, tmp_path, model):
    limits = {"max_turns": 3, "max_turn_tokens": 4, "max_response_tokens": 60}
    recipe = write_recipe(tmp_path, model, ENV, env_runners=limits)
    assert cli("audit", recipe, "--problems", 3, "--json").json()["rewards"]["very long response"] > 3 * 200 * 20 / 4
    flags = [word for key, value in limits.items() for word in (f"--{key.replace('_', '-')}", value)]
    command = ["eval", "--model", model, "--env", ENV, "--engine", "transformers", "--limit", 3, "--samples", 4, *flags]
    first, again = (cli(*command, "--json").json() for _ in range(2))
    assert first["reward_mean"] == again["reward_mean"] > 0 and first["response_tokens_mean"] <= 12
    cli("probe", recipe, "--groups", 2, "--out", "probe")
    row, plain = next(jsonl.read(tmp_path / "probe/probe.jsonl")), reference.load(model)
    logprobs = reference.logprobs(plain, row["prompt_ids"], row["response_ids"], 0.6)
    gradient = gradient_of(plain, logprobs @ torch.tensor(row["loss_mask"]).float())
    assert row["grad_norm_sq"] == pytest.approx(sum(g.square().sum().item() for g in gradient.values()), rel=1e-4)
    cli("report", "probe", "--out", "page.html")
    assert row["dialogue"][0]["observation"][0]["content"] in (tmp_path / "page.html").read_text()


def test_sft_trains_on_every_assistant_turn(cli, tmp_path, model):
    texts = ["say 1", "one", "more", "two"]
    chat = [{"role": role, "content": text} for role, text in zip(["user", "assistant"] * 2, texts, strict=True)]
    jsonl.replace(tmp_path / "chats.jsonl", [{"messages": chat}])
    cli("sft", "--model", model, "--data", "chats.jsonl", "--out", "tuned", "language_model.precision=float32")
    parts = [
        tiny.tokenizer().encode(text, add_special_tokens=False)
        for text in ("<s>u:say 1\na:", "one</s>", "\nu:more\na:", "two</s>")
    ]
    logprobs = reference.logprobs(reference.load(model), parts[0], sum(parts[1:], []), 1.0)
    loss = -torch.cat([logprobs[:4], logprobs[-4:]]).mean().item()
    assert next(jsonl.read(tmp_path / "tuned/sft_metrics.jsonl"))["loss"] == pytest.approx(loss, rel=1e-4)
