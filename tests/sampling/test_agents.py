"""`lmrl.AgentEnv`: the gradient with real clients, the limits, the failures, and the commands."""

import asyncio
import contextlib
import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openai
import pytest
import torch
import transformers

from lmrl import UserError
from lmrl.config.tasks import Task
from lmrl.errors import ToolFailure
from lmrl.files import jsonl
from lmrl.learning.batch import Batch
from lmrl.logprobs import packing
from lmrl.rewards.failures import EnvFailure
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.engines.base import EngineSettings
from lmrl.sampling.sampler import Sampler
from lmrl.types import Request
from tests import reference, tiny
from tests.processes import wait_until, write_recipe
from tests.reference import gradient_in, gradient_of, gradient_of_calls, relative_error
from tests.support import agents
from tests.support.agents import Runs, ask, client_for, say
from tests.support.algorithms import ENGINES, weights


@pytest.fixture(scope="module")
def caller(tmp_path_factory):
    return agents.save_caller(tmp_path_factory.mktemp("caller"))


def config_for(model, agent=agents.with_openai):
    config = tiny.config(model, env=Runs).environment(env_config={"agent": agent}).training(prompts_per_batch=2)
    return config.env_runners(max_turns=4, max_response_tokens=40, max_prompt_tokens=2000)


def sampled(model, agent, groups=1, samples=4, turns=4, tokens=80, timeout_s=60, at_once=256, **env_config):
    task = Task("", Runs, {"agent": agent, **env_config}, samples, 1.0, 1.0, tokens, seed=0, max_turns=turns)
    settings = EngineSettings("transformers", model, "float32", "cpu", 900, max_concurrent_responses=at_once)
    with contextlib.closing(Sampler(settings, [RewardRunner(task, timeout_s)])) as sampler:
        outcomes = list(sampler.sample([Request("", number) for number in range(groups)]))
    return sorted(outcomes, key=lambda outcome: outcome.request.position)


def episodes(*arguments, **settings):
    return [episode for group in sampled(*arguments, **settings) for episode in group.episodes]


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_the_gradient_equals_a_plain_pass_for_each_call_with_real_clients(caller, build, engine):
    parts = {agent.__name__: {"env": Runs, "env_config": {"agent": agent}} for agent in agents.AGENTS}
    config = (
        config_for(caller)
        .env_runners(engine=engine, group_size=8)
        .training(prompts_per_batch=len(parts), grad_clip=None)
    )
    config.env, config.env_config = "lmrl/Mix-v0", {"envs": parts}
    algorithm = build(config)
    result, tokenizer = algorithm.train(), transformers.AutoTokenizer.from_pretrained(caller)
    rows = list(jsonl.read(algorithm.folder / "rollouts/000001.jsonl"))
    for group in range(len(parts)):
        own = [row for row in rows if row["group"] == group]
        assert any(row["advantage"] and len(row["calls"]) > 1 for row in own), list(parts)[group]
    later = [tokenizer.decode(call["prompt_ids"]) for row in rows for call in row["calls"][1:]]
    assert any('{"a": 5, "b": 2}}\n</tool_call>' in text and "<tool_response>\n7" in text for text in later)
    assert result["response_tokens"] == sum(len(call["response_ids"]) for row in rows for call in row["calls"])
    expected = gradient_of_calls(reference.load(caller), rows, 0.8)
    assert relative_error(algorithm.learners.call(gradient_in), expected) < 1e-4
    assert result["logprob_gap"] < 1e-3 and "temperature or top_p of its own" in result["notices"]


def test_a_resumed_run_is_bit_identical(model, build, tmp_path):
    def twice(text, endpoint):
        time.sleep(0.02 * np.random.default_rng().random())
        return say(endpoint, say(endpoint, text, max_tokens=5), max_tokens=5)

    whole, resumed = (build(config_for(model, twice).training(overlap=True)) for _ in range(2))
    whole.train()
    resumed.restore_from_path(whole.save_to_path(tmp_path / "saved"))
    assert [algorithm.train()["grad_norm"] > 0 for algorithm in (whole, resumed)] == [True, True]
    torch.testing.assert_close(weights(whole), weights(resumed), rtol=0, atol=0)


@pytest.mark.slow
def test_remote_runners_and_learners(model, build):
    def hot(text, endpoint):
        return say(endpoint, text, temperature=2, max_tokens=5) + agents.in_parallel(text, endpoint)

    config = config_for(model, hot).env_runners(max_turns=5, num_env_runners=2).learners(num_learners=2)
    algorithm = build(config.training(overlap=True, grad_clip=None, micro_batch_tokens=30))
    result = algorithm.train()
    rows = list(jsonl.read(algorithm.folder / "rollouts/000001.jsonl"))
    expected = gradient_of_calls(reference.load(model), rows, 0.8)
    assert relative_error(algorithm.learners.call(gradient_in), expected) < 1e-4
    assert result["notices"].count("temperature or top_p of its own") == 1


@pytest.mark.parametrize("micro_batch_tokens", [256, 4096])
def test_an_agent_that_only_appends_costs_little_more_than_one_sequence(model, micro_batch_tokens):
    def appends(text, endpoint):
        messages = []
        with client_for(endpoint) as client:
            for turn in range(8):
                messages.append({"role": "user", "content": f"{text}. this is turn {turn}"})
                completion = client.chat.completions.create(model="any", messages=messages, max_tokens=12)
                # A client may change a turn, and it is then shared with nothing.
                messages.append({"role": "assistant", "content": f"W{completion.choices[0].message.content}"})

    (group,) = sampled(model, appends, turns=8, tokens=100)
    learner = reference.learner_for(config_for(model).training(micro_batch_tokens=micro_batch_tokens))
    (micro_batches,) = learner.build_forward_passes().plan(Batch([group], 0).items)
    computed = sum(map(packing.tree_size, micro_batches))
    as_one = sum(len(np.concatenate(episode.calls[-1])) for episode in group.episodes)
    assert {len(episode.calls) for episode in group.episodes} == {8}
    assert computed <= 1.5 * as_one


def test_seeds_do_not_depend_on_the_order_of_arrival(model):
    def in_order(order):
        return lambda text, endpoint: "".join(sorted(say(endpoint, asked, max_tokens=6) for asked in order))

    one, other = (episodes(model, in_order(order), at_once=size) for order, size in (("aab", 256), ("baa", 2)))
    assert [each.response for each in one] == [each.response for each in other]
    assert len({call.response_ids.tobytes() for each in one for call in each.calls}) > 9


@pytest.fixture
def slow_engine(monkeypatch):
    from lmrl.sampling.engines.transformers_engine import TransformersEngine

    step = TransformersEngine.step
    monkeypatch.setattr(TransformersEngine, "step", lambda self: time.sleep(0.25) or step(self))


@pytest.mark.parametrize("by_the_client", [True, False])
def test_a_retry_is_answered_by_the_call_that_it_repeats(model, slow_engine, by_the_client):
    attempts = []

    def impatient(text, endpoint):
        hooks = {"request": [attempts.append]}
        options = {"timeout": 0.5, "http_client": openai.DefaultHttpxClient(event_hooks=hooks)}
        with client_for(endpoint, max_retries=9 if by_the_client else 0, **options) as client:
            while True:
                with contextlib.suppress(openai.APITimeoutError):
                    messages = [{"role": "user", "content": text}]
                    return client.chat.completions.create(model="any", messages=messages).choices[0].message.content
                time.sleep(0.2)

    (episode,) = episodes(model, impatient, samples=1, tokens=6)
    assert len(attempts) > 1 and len(episode.calls) == 1 and episode.response == episode.turns[0].response


def test_a_call_whose_result_is_thrown_away_is_trained_and_none_is_answered_later(model, slow_engine):
    pool, late, endpoints = ThreadPoolExecutor(1), [], []

    def leaves(text, endpoint):
        endpoints.append(endpoint)
        late.append(pool.submit(say, endpoint, "long", max_tokens=8))
        return say(endpoint, "short", max_tokens=3)

    (episode,) = episodes(model, leaves, samples=1)
    assert sorted(len(call.response_ids) for call in episode.calls) == [3, 8] and not episode.truncated
    assert isinstance(late[0].exception(10), openai.AuthenticationError)


def test_each_episode_has_a_key_that_ends_with_it(model):
    endpoints = []

    def uses_the_last_key(text, endpoint):
        for earlier in endpoints:
            with pytest.raises(openai.AuthenticationError):
                say(earlier)
        endpoints.append(endpoint)
        return say(endpoint, max_tokens=2)

    assert [each.info["agent_errors"] for each in episodes(model, uses_the_last_key, samples=3, at_once=1)] == [0] * 3
    assert len({endpoint.api_key for endpoint in endpoints}) == 3 and endpoints[0].api_key not in repr(endpoints)
    assert endpoints[0].base_url.startswith("http://127.0.0.1:")


def forever(text, endpoint):
    while True:
        text += say(endpoint, text, max_tokens=7) + "x" * 40


def many_at_once(text, endpoint):
    with ThreadPoolExecutor(8) as pool:
        return "".join(pool.map(lambda number: say(endpoint, str(number), max_tokens=7), range(8)))


@pytest.mark.parametrize(
    ("agent", "limits", "cause"),
    [
        (forever, {"turns": 2}, "turns"),
        (forever, {"tokens": 10, "turns": 99}, "tokens"),
        (forever, {"tokens": 999, "turns": 99}, "context"),
        (many_at_once, {"turns": 3}, "turns"),
        (many_at_once, {"tokens": 17, "turns": 99}, "tokens"),
    ],
)
def test_running_out_cuts_an_episode_off_and_it_is_still_rewarded(model, agent, limits, cause):
    for episode in episodes(model, agent, samples=2, least=3, **limits):
        assert (episode.cut_off, episode.truncated, episode.reward) == (cause, True, 3)
        assert episode.info == {"agent_errors": 0, "is_cut_off": True}
        assert len(episode.calls) <= limits["turns"] and episode.length <= limits.get("tokens", 80)


@pytest.mark.parametrize(("tokens", "cause"), [(4, None), (3, "tokens")])
def test_an_episode_is_cut_off_only_if_it_gets_less_than_it_asks_for(model, tokens, cause):
    def twice(text, endpoint):
        return say(endpoint, max_tokens=2) + say(endpoint, max_tokens=2)

    assert {each.cut_off for each in episodes(model, twice, tokens=tokens) if each.turns[-1].truncated} == {cause}


def test_the_default_of_one_call_points_to_the_setting(model, logged):
    sampled(model, forever, turns=1)
    assert sum("env_runners.max_turns" in line for line in logged) == 1


def test_a_first_prompt_that_does_not_fit_is_skipped_and_counted(model):
    (skipped,) = sampled(model, lambda text, endpoint: say(endpoint, "x" * 950))
    assert skipped.counter == "prompts_too_long"


@pytest.mark.parametrize("least", [1, -5])
def test_an_agent_that_raises_on_a_reply_fails_its_problem_and_is_never_paid_for_it(model, logged, least):
    def fragile(text, endpoint):
        reply = say(endpoint, max_tokens=4)
        return reply if len(reply) % 2 == 0 and reply < "m" else {}[reply]

    all_episodes = episodes(model, fragile, samples=12, least=least)
    failed = [each for each in all_episodes if each.info["agent_errors"]]
    others = [each.reward for each in all_episodes if not each.info["agent_errors"]]
    assert failed and others and {each.reward for each in failed} == {min(0, *others)}
    assert "in fragile" in failed[0].info["agent_error"] and sum("KeyError" in line for line in logged) == 1


def raises(error, after_calls):
    def agent(text, endpoint):
        for _ in range(after_calls):
            say(endpoint, max_tokens=2)
        raise error

    return agent


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        (raises(KeyError("db"), 0), "KeyError: 'db'"),
        (raises(ToolFailure("the database is down"), 1), "the database is down"),
        (lambda text, endpoint: "cached", "no call to the model"),
        (lambda text, endpoint: say(endpoint, say(endpoint, max_tokens=2), presence_penalty=1), "presence_penalty"),
        (lambda text, endpoint: client_for(endpoint).responses.create(model="any", input=text), "chat_completions"),
        (lambda text, endpoint: time.sleep(5), "timed out after 1 s"),
    ],
)
def test_failures_that_the_model_has_not_caused_are_errors_of_the_environment(model, agent, message):
    with pytest.raises(EnvFailure, match=message):
        sampled(model, agent, samples=2, timeout_s=1 if "timed out" in message else 60)


def test_run_must_return_text(model):
    with pytest.raises(UserError, match="must return the text"):
        sampled(model, lambda text, endpoint: ask(endpoint, max_tokens=2))


def test_an_agent_that_always_raises_ends_the_run(model, build):
    with pytest.raises(UserError, match=r"(?s)failed in all of its 8 episodes.*ZeroDivisionError"):
        build(config_for(model, raises(ZeroDivisionError(), 1))).train()


def test_a_hung_agent_fails_its_problem_and_is_stopped(model):
    stopped, numbers = [], itertools.count()

    def spins(endpoint):
        try:
            while True:
                with contextlib.suppress(Exception):
                    time.sleep(0.01)
        finally:
            stopped.append("thread")

    async def sleeps():
        try:
            await asyncio.sleep(3600)
        finally:
            stopped.append("task")

    def hangs(text, endpoint):
        reply = say(endpoint, max_tokens=2)
        return [lambda: spins(endpoint), sleeps, lambda: threading.Event().wait(9), lambda: reply][next(numbers)]()

    assert sorted(each.info["agent_errors"] for each in episodes(model, hangs, timeout_s=2)) == [0, 1, 1, 1]
    assert wait_until(lambda: sorted(stopped) == ["task", "thread"], 10)


def test_an_agent_that_ignores_being_cut_off_is_still_rewarded(model):
    def insists(text, endpoint):
        while True:
            with contextlib.suppress(openai.APIError):
                say(endpoint, max_tokens=2)

    (episode,) = episodes(model, insists, samples=1, turns=2, timeout_s=2, least=3)
    assert (episode.cut_off, episode.reward, len(episode.calls)) == ("turns", 3, 2)


class Parallel(Runs):
    def run(self, problem, endpoint):
        return agents.in_parallel(problem.text, endpoint)


def test_eval_audit_probe_and_report(cli, tmp_path, model):
    env = f"{__name__}:Parallel"
    recipe = write_recipe(tmp_path, model, env, env_runners={"max_turns": 4, "max_response_tokens": 20})
    assert "the agent writes its own" in cli("train", recipe, "--dry-run").out
    assert cli("audit", recipe, "--problems", 3, "--json").json()["rewards"]["very long response"] < 1
    flags = ["--engine", "transformers", "--limit", 3, "--samples", 2, "--max-turns", 4, "--max-response-tokens", 20]
    first, again = (
        cli("eval", "--model", model, "--env", env, *flags, "--json", *more) for more in ([], ["--regrade"])
    )
    assert first.json()["reward_mean"] == again.json()["reward_mean"] > 0 and first.json()["agent_errors"] == 0
    cli("probe", recipe, "--prompts", 2, "--groups", 2, "--out", "probe")
    row, plain = next(jsonl.read(tmp_path / "probe/probe.jsonl")), reference.load(model)
    logprob = sum(reference.logprobs(plain, *call.values(), 0.6).sum() for call in row["calls"])
    norm_sq = sum(each.square().sum().item() for each in gradient_of(plain, logprob).values())
    assert len(row["calls"]) == 4 and row["grad_norm_sq"] == pytest.approx(norm_sq, rel=1e-4)
    cli("report", "probe", "--out", "page.html")
    assert row["dialogue"][-1]["context"][0]["content"] in (tmp_path / "page.html").read_text()
