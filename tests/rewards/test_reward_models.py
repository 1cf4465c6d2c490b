"""Sequence classifiers as rewards, against calling them on one text at a time."""

import threading

import gymnasium
import pytest
import torch
import transformers

from lmrl import Response, UserError
from lmrl.files.paths import absolute_paths
from lmrl.models.classifier import Classifier
from tests import tiny
from tests.processes import write_recipe

DATA = [{"prompt": "say one"}, {"prompt": "say two"}]
RESPONSES = ["a", "a much longer response", "", "a", "middling"]


def save_classifier(folder, kind="llama", labels=("score",), template=tiny.TEMPLATE, **settings):
    sizes = {"vocab_size": 64, "hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = tiny.model().config if kind == "llama" else transformers.BertConfig(pad_token_id=1, **sizes)
    config.update({"id2label": dict(enumerate(labels)), "initializer_range": 0.3} | settings)
    torch.manual_seed(0)
    transformers.AutoModelForSequenceClassification.from_config(config).save_pretrained(folder)
    tokenizer = tiny.tokenizer(template)
    if kind == "bert":
        tokenizer.sep_token = "</s>"
        tokenizer.backend_tokenizer.post_processor = tiny.tokenizers.processors.TemplateProcessing(
            single="<s> $A </s>", pair="<s> $A </s> $B </s>", special_tokens=[("<s>", 0), ("</s>", 1)]
        )
    tokenizer.save_pretrained(folder)
    return str(folder)


@pytest.fixture(scope="module")
def scorer(tmp_path_factory):
    return save_classifier(tmp_path_factory.mktemp("models") / "scorer", max_position_embeddings=48)


def ids_of(text):
    return tiny.tokenizer()(text, add_special_tokens=False).input_ids


def logits_of(path, ids):
    model = transformers.AutoModelForSequenceClassification.from_pretrained(path).eval()
    return model(torch.tensor([ids])).logits[0].detach()


def results_of(reward, responses, **settings):
    env = gymnasium.make("lmrl/Dataset-v0", data=DATA, reward=reward, **settings).unwrapped
    return env.reward_group(env.problem_set[0], [Response(text) for text in responses])


@pytest.mark.parametrize("batch_tokens", [40, 8192])
def test_one_output_is_the_reward_of_the_chat(scorer, batch_tokens):
    results = results_of({"path": scorer, "batch_tokens": batch_tokens}, RESPONSES)
    expected = [logits_of(scorer, ids_of(f"<s>u:say one\na:{text}\n")).item() for text in RESPONSES]
    assert [reward for reward, _ in results] == pytest.approx(expected, abs=1e-4) and len(set(expected)) == 4
    assert results[0] == results[3] and results[0][1]["correct"] is None


@pytest.mark.parametrize(("with_prompt", "prompt"), [(True, "say one</s>"), (False, "")])
def test_of_several_labels_the_named_ones_probability_is_added_to_other_rewards(tmp_path, with_prompt, prompt):
    path = save_classifier(tmp_path / "mood", "bert", ["SAD", "GLAD", "CALM"], template=None)

    def length(problem, response):
        return len(response)

    reward = [{"path": path, "label": "glad", "with_prompt": with_prompt}, length]
    texts = [text for text in RESPONSES if text]
    for text, (total, info) in zip(texts, results_of(reward, texts, reward_weights=[2, 0.5]), strict=True):
        expected = logits_of(path, ids_of(f"<s>{prompt}{text}</s>")).softmax(0)[1].item()
        assert info["reward/mood"] == pytest.approx(expected, abs=1e-5)
        assert total == pytest.approx(2 * expected + 0.5 * len(text), abs=1e-4)
    with pytest.raises(UserError, match="has the labels.*GLAD.*label: CALM"):
        results_of(path, ["a"])
    with pytest.raises(UserError, match="no label 'glod'. Did you mean 'GLAD'"):
        results_of({"path": path, "label": "glod"}, ["a"])


def test_text_beyond_the_context_is_counted(scorer):
    (_, short), (reward, long) = results_of(scorer, ["a", "b" * 30 + "c" * 20])
    ids = ids_of(f"<s>u:say one\na:{'b' * 30}{'c' * 20}\n")
    assert (short["reward_model_cut_off"], long["reward_model_cut_off"]) == (0, 1)
    assert long["scorer/tokens_cut"] == len(ids) - 48
    assert reward == pytest.approx(logits_of(scorer, ids[:1] + ids[-47:]).item(), abs=1e-4)


def test_a_special_token_in_a_response_stays_text(scorer):
    spelled_out = [token for character in "</s>" for token in ids_of(character)]
    ((reward, _),) = results_of(scorer, ["</s>"])
    assert reward == pytest.approx(logits_of(scorer, ids_of("<s>u:say one\na:") + spelled_out + ids_of("\n")), abs=1e-4)


def test_scoring_does_not_hold_up_the_caller_and_environments_share_the_weights(scorer):
    one, other = (gymnasium.make("lmrl/Dataset-v0", data=DATA, reward=scorer).unwrapped for _ in range(2))
    classifier, go_on = one.held_models()[0].classifier, threading.Event()
    assert classifier is other.held_models()[0].classifier
    classifier.thread.submit(go_on.wait, 30)
    started = one.start_group(one.problem_set[0], [Response("a")])
    assert not started.done()
    go_on.set()
    assert len(started.result(30)) == 1


def test_what_is_no_reward_model_is_refused(model, scorer):
    faults = [
        (model, "is a LlamaForCausalLM, but a reward model must be"),
        ("./missing", "env_config.reward: The model ./missing does not exist"),
        ("rewards.exact", "must be a function, `module:function`"),
        ({"path": scorer, "devise": "cpu"}, "Did you mean 'device'"),
        ({"path": scorer, "device": "gpu"}, "device must be auto, cpu, cuda or cuda:N"),
    ]
    for reward, message in faults:
        with pytest.raises(UserError, match=message):
            gymnasium.make("lmrl/Dataset-v0", data=DATA, reward=reward)


def test_only_a_models_folder_is_taken_for_a_path(tmp_path):
    save_classifier(tmp_path / "judge")
    (tmp_path / "length").mkdir()
    pinned = absolute_paths({"reward": ["judge", "length", {"path": "judge"}]}, [str(tmp_path)])
    assert pinned == {"reward": [str(tmp_path / "judge"), "length", {"path": str(tmp_path / "judge")}]}


def test_the_dry_run_counts_its_memory_and_loads_no_weights(cli, model, scorer, tmp_path, monkeypatch):
    monkeypatch.setattr(Classifier, "load", None)

    def planned(device, *words):
        reward = {"path": scorer, "device": device, "batch_tokens": 10**6}
        environment = {"env": "lmrl/Dataset-v0", "env_config": {"data": DATA, "reward": reward}}
        gpus = {"env_runners": {"num_gpus_per_env_runner": "auto"}, "learners": {"num_gpus_per_learner": "auto"}}
        return cli("train", write_recipe(tmp_path, model, environment=environment, **gpus), "--dry-run", *words)

    on_gpu, on_host = (planned(device, "--gpus", 1, "--json").json() for device in ("auto", "cpu"))
    assert on_host["reward_models_gb"] == {"cpu": 2 * on_gpu["reward_models_gb"]["cuda"], "cuda": 0}
    assert on_gpu["peak_gb"] - on_host["peak_gb"] == pytest.approx(on_gpu["reward_models_gb"]["cuda"])
    assert "Reward models take 6.1 GB of each runner's host memory" in planned("auto").out


def test_training_raises_the_models_score(model, scorer, build):
    config = tiny.config(model, env="lmrl/Dataset-v0").environment(env_config={"data": DATA, "reward": scorer})
    algorithm = build(config.env_runners(group_size=8, max_response_tokens=4))
    rewards = [algorithm.train()["reward_mean"] for _ in range(12)]
    assert min(rewards[-3:]) > max(rewards[:2])
