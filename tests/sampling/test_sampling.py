"""Both engines against the plain model, and the text around them."""

import gc
import json
import shutil
import threading
import time
import weakref
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import lmrl
from lmrl.config.tasks import Task
from lmrl.errors import RunError
from lmrl.files import jsonl
from lmrl.models.codec import Codec
from lmrl.rewards.failures import EnvFailure
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.engines.base import EngineSettings
from lmrl.sampling.engines.compiling import repays_compiling
from lmrl.sampling.engines.drawing import draw
from lmrl.sampling.sampler import Sampler
from lmrl.types import Request, Skipped
from tests import reference, tiny
from tests.processes import finish, start, write_recipe
from tests.support.environments import Plain

SECOND_END = 20


class LongPrompts(tiny.Vowels):
    def problems(self):
        return [lmrl.Problem("x" * length) for length in (150, 2000, 1010)]


class ManyLongPrompts(tiny.Vowels):
    def problems(self):
        return [lmrl.Problem(letter * 700) for letter in "abcdefgh"]


def task(name, samples=6, temperature=0.7, top_p=1.0, tokens=20, env=tiny.Vowels):
    return Task(name, env, {}, samples, temperature, top_p, tokens, seed=0)


@pytest.fixture(scope="module")
def opinionated_model(tmp_path_factory):
    """Its generation config would make sampling nearly greedy, and names a second end token."""
    path = tiny.save(tmp_path_factory.mktemp("opinionated"))
    settings = {"do_sample": True, "top_k": 2, "top_p": 0.3, "repetition_penalty": 1.5, "temperature": 0.1}
    Path(path, "generation_config.json").write_text(json.dumps(settings | {"eos_token_id": [tiny.END, SECOND_END]}))
    return path


@pytest.fixture(scope="module", params=["transformers", pytest.param("vllm", marks=pytest.mark.vllm)])
def sampler(request, opinionated_model):
    tasks = [
        task("plain"),
        task("nucleus", top_p=0.6),
        task("greedy", temperature=0.0),
        task("first token", samples=200, tokens=1),
        replace(task("stopped", tokens=40), stop=("e", "1 ", "think>")),
        task("long", env=LongPrompts),
        task("many long", samples=2, env=ManyLongPrompts),
    ]
    device = "cuda" if torch.cuda.is_available() else "cpu"
    settings = EngineSettings(request.param, opinionated_model, "float32", device, shares_device=True)
    sampler = Sampler(settings, map(RewardRunner, tasks))
    yield sampler
    sampler.close()


def sample(sampler, name, positions):
    return sorted(sampler.sample(Request(name, n) for n in positions), key=lambda outcome: outcome.request.position)


def largest_gap(groups, model, temperature=0.7, top_p=1.0):
    with torch.no_grad():
        return max(
            np.abs(
                reference.logprobs(model, g.prompt_ids, e.response_ids, temperature, top_p).numpy() - e.logprobs
            ).max()
            for g in groups
            for e in g.episodes
        )


@pytest.mark.parametrize(("name", "top_p"), [("plain", 1.0), ("nucleus", 0.6)])
def test_logprobs_describe_the_users_settings_alone(sampler, opinionated_model, name, top_p):
    assert largest_gap(sample(sampler, name, range(6)), reference.load(opinionated_model), top_p=top_p) < 1e-3


def test_tokens_are_drawn_from_that_distribution(sampler, opinionated_model):
    groups, plain = sample(sampler, "first token", range(12)), reference.load(opinionated_model)
    expected = sum(
        200 * reference.distributions(plain, g.prompt_ids, [0], 0.7)[0].detach().double().exp() for g in groups
    )
    counts = np.bincount([e.response_ids[0] for g in groups for e in g.episodes], minlength=tiny.VOCABULARY)
    assert stats.chisquare(counts, expected / expected.sum() * counts.sum()).pvalue > 1e-3


@pytest.mark.parametrize("vocabulary", [5, 128, 1000])
def test_a_draw_inverts_the_cumulative_distribution_and_never_picks_the_impossible(vocabulary):
    rng = np.random.default_rng(vocabulary)
    masses = rng.integers(4, size=(500, vocabulary)).astype(np.float32)
    masses[:, 2], masses[:, [0, -1]], masses[:, 100:400] = 1, 0, 0
    uniforms = np.append([0, 1 - 2.0**-53], rng.random(498))
    expected = [
        np.flatnonzero(row.cumsum() > u * float(row.sum()))[0]
        for row, u in zip(masses.astype(float), uniforms, strict=True)
    ]
    assert draw(torch.from_numpy(masses), torch.from_numpy(uniforms))[:, 0].tolist() == expected


@pytest.mark.vllm
@pytest.mark.skipif(torch.cuda.is_available(), reason="only vLLM's CPU worker shares rows")
@pytest.mark.parametrize("kind", ["llama", "qwen2", "qwen3"])
def test_vllm_computes_tokens_with_the_same_history_once(tmp_path, kind):
    path, rows = tiny.save(tmp_path, kind), []
    sampler = Sampler(
        EngineSettings("vllm", path, "float32", "cpu"), [RewardRunner(task("alike", 12, temperature=0.3))]
    )
    sampler.engine._llm.apply_model(
        lambda model: model.model.layers[0].mlp.register_forward_pre_hook(lambda _, inputs: rows.append(len(inputs[0])))
    )
    groups = sample(sampler, "alike", range(3))
    sampler.close()
    assert largest_gap(groups, reference.load(path), temperature=0.3) < 1e-3
    responses = [(g.prompt_ids.tobytes(), e.response_ids) for g in groups for e in g.episodes]
    histories = {(prompt, ids[:n].tobytes()) for prompt, ids in responses for n in range(1, len(ids))}
    assert sum(rows[1:]) == len(histories) < sum(len(ids) - 1 for _, ids in responses)
    assert rows[0] <= sum(len(group.prompt_ids) for group in groups)


@pytest.mark.parametrize("engine", ["transformers", pytest.param("vllm", marks=pytest.mark.vllm)])
def test_an_engine_that_gave_up_its_weights_fetches_them_again(model, engine):
    sampler, plain, fetched = (
        Sampler(EngineSettings(engine, model, "float32", "cpu"), [RewardRunner(task("plain"))]),
        reference.load(model),
        [],
    )
    sampler.engine.weights_source = lambda: fetched.append(1) or [{n: p.detach() for n, p in plain.named_parameters()}]
    sampler.engine.sleep()
    groups = sample(sampler, "plain", range(3))
    sampler.close()
    assert largest_gap(groups, plain) < 1e-3 and len(fetched) == 1


@pytest.mark.parametrize("engine", ["transformers", pytest.param("vllm", marks=pytest.mark.vllm)])
@pytest.mark.slow
def test_a_closed_engine_lets_go_of_its_model(model, engine):
    sampler = Sampler(EngineSettings(engine, model, "float32", "cpu"), [RewardRunner(task("plain"))])
    sample(sampler, "plain", [0])
    held = sampler.engine._llm.apply_model(weakref.ref)[0] if engine == "vllm" else weakref.ref(sampler.engine._model)
    sampler.close()
    sampler.close()
    gc.collect()
    assert held() is None


@pytest.mark.vllm
@pytest.mark.slow
def test_vllm_stays_right_when_the_process_changes_its_threads(model):
    before, plain = torch.get_num_threads(), reference.load(model)
    try:
        for threads in (2, 1):
            torch.set_num_threads(threads)
            sampler = Sampler(EngineSettings("vllm", model, "float32", "cpu"), [RewardRunner(task("plain"))])
            assert largest_gap(sample(sampler, "plain", [0]), plain) < 1e-3
            torch.set_num_threads(3 - threads)
            sampler.load_weights([{name: tensor.detach() for name, tensor in plain.named_parameters()}], 1)
            assert largest_gap(sample(sampler, "plain", [1]), plain) < 1e-3
            sampler.close()
            assert torch.get_num_threads() == 3 - threads
    finally:
        torch.set_num_threads(before)


def test_more_prompt_tokens_than_vllm_takes_in_one_step(sampler, opinionated_model):
    assert largest_gap(sample(sampler, "many long", range(8)), reference.load(opinionated_model)) < 1e-3


def test_sampling_ends_with_the_token_that_completes_a_stop_string(sampler, opinionated_model):
    groups = sample(sampler, "stopped", range(6))
    stopped = [e for group in groups for e in group.episodes if e.response.endswith(("e", "1 ", "think>"))]
    assert len(stopped) > 10 and largest_gap(groups, reference.load(opinionated_model)) < 1e-3
    for episode in (episode for group in groups for episode in group.episodes):
        assert not any(
            stop in sampler.codec.decode(episode.response_ids[:-1].tolist()) for stop in ("e", "1 ", "think>")
        )
    assert not any(episode.truncated for episode in stopped)


def test_greedy(sampler):
    (group,) = sample(sampler, "greedy", [0])
    assert len({tuple(episode.response_ids) for episode in group.episodes}) == 1


def test_every_end_token_ends_a_response_and_is_kept_and_a_cut_off_one_has_none(sampler):
    episodes = [episode for group in sample(sampler, "plain", range(12)) for episode in group.episodes]
    assert {episode.response_ids[-1] for episode in episodes if not episode.truncated} == {tiny.END, SECOND_END}
    assert {len(episode.response_ids) for episode in episodes if episode.truncated} == {20}
    for episode in episodes:
        assert np.isin(episode.response_ids, [tiny.END, SECOND_END]).sum() == (not episode.truncated)
        assert len(episode.logprobs) == len(episode.response_ids)
    beyond = [episode for episode in episodes if episode.response_ids.max() >= len(tiny.tokenizer())]
    assert beyond and all(np.isfinite(episode.reward) for episode in beyond)


def test_samples_differ_but_do_not_depend_on_their_company(sampler):
    def ids(group):
        return [tuple(episode.response_ids) for episode in group.episodes]

    together = sample(sampler, "plain", range(4))
    long = [response for group in together for response in ids(group) if len(response) > 3]
    assert len(set(long)) == len(long)
    assert ids(sample(sampler, "plain", [2])[0]) == ids(together[2])


def test_a_prompt_that_does_not_fit_is_reported_not_cut(sampler):
    fits, too_long, tight = sample(sampler, "long", range(3))
    assert len(fits.prompt_ids) == 156 and not fits.short_of_room
    assert isinstance(too_long, Skipped) and "2006 tokens" in too_long.message
    assert tight.short_of_room and max(len(episode.response_ids) for episode in tight.episodes) == 1024 - 1016


def test_new_weights_replace_the_old_in_the_prefix_cache_and_after_sleep(sampler, opinionated_model):
    for version, model in enumerate([tiny.model(seed=5), reference.load(opinionated_model)], 1):
        sample(sampler, "long", [0])  # Several whole cache blocks.
        if version == 2:
            sampler.engine.sleep()
        sampler.load_weights(({name: tensor.detach()} for name, tensor in model.named_parameters()), version)
        groups = sample(sampler, "long", [0])
        assert largest_gap(groups, model) < 1e-3
        assert groups[0].episodes[0].weights_version == version


def test_a_weight_that_is_missing_or_unknown_is_an_error(sampler, opinionated_model):
    whole = {name: tensor.detach() for name, tensor in reference.load(opinionated_model).named_parameters()}
    without = {name: tensor for name, tensor in whole.items() if "1.self_attn.k_proj" not in name}
    for bucket, message in ((without, "no new value.*k_proj"), (whole | {"extra": torch.zeros(1)}, "no weight named")):
        with pytest.raises(RunError, match=message):
            sampler.load_weights([bucket], 3)
    sampler.load_weights([whole], 3)
    assert largest_gap(sample(sampler, "plain", [0]), reference.load(opinionated_model)) < 1e-3


@pytest.mark.parametrize(("kind", "settings"), [("gpt2", {}), ("gemma3_text", {"sliding_window": 6})])
def test_the_transformers_engine_pads_rightly_for_other_architectures(tmp_path, kind, settings):
    path = tiny.save(tmp_path, kind, **settings)
    engine = EngineSettings("transformers", path, "float32", "cpu", max_concurrent_responses=20)
    assert largest_gap(sample(Sampler(engine, [RewardRunner(task("t"))]), "t", range(5)), reference.load(path)) < 1e-4


@pytest.mark.parametrize("template", [tiny.TEMPLATE, None])
def test_a_prompt_has_one_start_token(tmp_path, template):
    ids, starts_in_thinking = Codec(tiny.save(tmp_path, template=template)).encode_prompt("hi")
    assert ids[0] == tiny.START and ids.count(tiny.START) == 1 and not starts_in_thinking


def test_thinking_tags_are_seen_in_the_template_and_kept_in_the_text(tmp_path):
    codec = Codec(tiny.save(tmp_path, template=tiny.TEMPLATE + "<think>\n"))
    assert codec.encode_prompt("hi")[1]
    assert codec.decode([*codec.tokenizer("a</think>b").input_ids, 63]) == "a</think>b"


def play(timeout_s=None, **config):
    reward_runner = RewardRunner(Task("", Plain, config, 1, 1.0, 1.0, 1, seed=7), timeout_s)
    return reward_runner.score(reward_runner.pose(3), [lmrl.Response("x")])[0].reward


def test_a_plain_gymnasium_environment_works():
    assert play() == 1 and play(reward=lambda: np.float32(0.5)) == 0.5


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"ends": False}, "did not end"),
        ({"reward": lambda: float("nan")}, "finite number"),
        ({"reward": lambda: None}, "finite number"),
        ({"reward": lambda: "1"}, "finite number"),
        ({"prompt": lambda: 5}, "as a string"),
        ({"prompt": lambda: str(time.perf_counter_ns())}, "same prompt for the same seed"),
        ({"reward": lambda: 1 / 0}, r"problem 3 \('say \d+'\): ZeroDivisionError"),
    ],
)
def test_a_broken_environment_gets_a_clear_error(config, message):
    with pytest.raises(lmrl.UserError, match=message):
        play(**config)


def test_a_hanging_environment_is_interrupted_on_any_thread():
    def spin():
        while True:
            time.sleep(0.01)

    with pytest.raises(EnvFailure, match="timed out"):
        play(0.2, reward=lambda: time.sleep(1000))
    caught = []
    thread = threading.Thread(
        target=lambda: caught.append(pytest.raises(EnvFailure, play, 0.2, reward=spin)), daemon=True
    )
    thread.start()
    thread.join(30)
    assert caught


def test_only_a_long_run_of_a_deep_model_repays_compiling(tmp_path, model):
    pytest.importorskip("vllm")
    deep, shallow = (
        tiny.config(path).env_runners(engine="vllm") for path in (tiny.save(tmp_path, num_hidden_layers=20), model)
    )
    assert not repays_compiling(deep, 100) and not repays_compiling(shallow, 10**6)
    assert repays_compiling(deep, 1000) == bool(shutil.which("g++"))


@pytest.mark.slow
@pytest.mark.vllm
@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
def test_new_weights_reach_vllms_compiled_model(tmp_path):
    path = tiny.save(tmp_path / "model", tie_word_embeddings=True)
    batch = {"prompts_per_batch": 16}  # Enough for some rewards to differ.
    recipe = write_recipe(tmp_path, path, env_runners={"engine": "vllm", "engine_compiles": True}, training=batch)
    finish(start(tmp_path, "train", recipe, "--out", "run", VLLM_CACHE_ROOT=str(tmp_path / "cache")), seconds=900)
    rows = list(jsonl.read(tmp_path / "run/metrics.jsonl"))
    assert max(row["logprob_gap"] for row in rows) < 1e-3 < rows[0]["grad_norm"]
    assert list(tmp_path.glob("cache/torch_compile_cache/*"))
