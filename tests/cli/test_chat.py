"""`lmrl chat`, model cards, `--version` and progress."""

import io
import shutil
from importlib.metadata import version

import pytest
import torch
import transformers
import yaml

from lmrl.concurrency import progress
from lmrl.errors import printable
from lmrl.files import jsonl
from lmrl.storage.model_card import PROMPTING
from tests import tiny
from tests.processes import wait_until

TEMPLATE = "<s>{% for m in messages %}{{ mark }}{{ m.content }}{% endfor %}?"


def greedy(folder, prompt, tokens):
    tokenizer, model = tiny.tokenizer(), transformers.AutoModelForCausalLM.from_pretrained(folder)
    ids = torch.tensor([tokenizer(prompt, add_special_tokens=False).input_ids])
    new = model.generate(ids, do_sample=False, max_new_tokens=tokens)[0, ids.shape[1] :].tolist()
    return tokenizer.decode([token for token in new if tiny.END < token < len(tokenizer)])


def test_a_checkpoint_and_an_export_are_prompted_and_stopped_as_in_training(model, build, cli, tmp_path):
    whole = greedy(model, "<s>+hello?", 30)
    stop = whole[len(whole) // 2]
    expected = whole[: whole.index(stop) + 1]
    assert expected != whole
    config = tiny.config(model).language_model(chat_template=TEMPLATE, chat_template_kwargs={"mark": "+"})
    algorithm = build(config.env_runners(stop=[stop]))
    algorithm.save_to_path(tmp_path / "run/checkpoint_000000")
    for source in ("run", "run/checkpoint_000000", algorithm.export(tmp_path / "exported")):
        words = ["--prompt", "hello", "--max-tokens", 30, "--temperature", 0, "--precision", "float32"]
        assert cli("chat", "--model", source, *words).out == expected + "\n"


def test_a_conversation_remembers_earlier_turns(model, cli, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("one\ntwo\n/new\none\n"))
    first = greedy(model, "<s>u:one\na:", 5)
    second = greedy(model, f"<s>u:one\na:{first}\nu:two\na:", 5)
    result = cli("chat", "--model", model, "--max-tokens", 5, "--temperature", 0, "--precision", "float32")
    assert result.out == f"{first}\n{second}\n{first}\n" and "cut off" in result.err


def test_a_conversation_begins_as_all_training_problems_did(model, build, cli, tmp_path):
    settings = {
        "data": [{"problem": "1+1", "answer": "2"}, {"problem": "1+2", "answer": "3"}],
        "instruction": "",
        "system_prompt": "add",
        "worked_examples": [{"problem": "2+2", "response": "4"}],
    }
    config = tiny.config(model).environment("lmrl/Math-v0", env_config=settings)
    exported = build(config).export(tmp_path / "exported")
    words = ["--model", exported, "--prompt", "3+4", "--max-tokens", 20, "--temperature", 0, "--precision", "float32"]
    expected = {system: greedy(model, f"<s>s:{system}\nu:2+2\na:4\nu:3+4\na:", 20) + "\n" for system in ("add", "no")}
    assert len({*expected.values(), greedy(model, "<s>u:3+4\na:", 20) + "\n"}) == 3
    assert cli("chat", *words).out == expected["add"]
    assert cli("chat", *words, "--system", "no").out == expected["no"]


def test_the_model_card(model, build, tmp_path):
    rows = tmp_path / "my `sums`.jsonl"
    rows.write_text('{"problem": "1+1?", "answer": 2}\n')
    config = tiny.config(model).environment("lmrl/Math-v0", env_config={"data": str(rows)})
    algorithm = build(config.evaluation(evaluation_interval=2, sets={"held_out": {}}))
    file = tmp_path / "out/README.md"
    for words in ("was not evaluated", "measured on these weights", "are from iteration 2"):
        algorithm.train()
        algorithm.export(tmp_path / "out")
        assert words in file.read_text()
    card = file.read_text()
    assert yaml.safe_load(card.split("---")[1])["pipeline_tag"] == "text-generation"
    assert "`OPO`" in card and "`my 'sums'.jsonl`" in card and "| `held_out` (training data) | pass@1 | 0.0% |" in card
    assert str(tmp_path.parent) not in card
    file.write_text(card.replace("fine-tuned", "splendid"))
    for _ in range(2):
        algorithm.export(tmp_path / "out")
        assert "splendid" in file.read_text()


def test_version(cli, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli("--version")
    assert capsys.readouterr().out == f"lmrl {version('lmrl')}\n"


def test_progress_is_plain_lines_outside_a_terminal_and_crosses_processes(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_LINE_SECONDS", 0.05)
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0.05)
    trial, command = (progress.Relay(tmp_path / "progress.json") for _ in range(2))
    with trial.reporting("Evaluating \x1b[2J", 8) as show_done:
        show_done(3)
        command.poll()
        parts = []
        assert wait_until(lambda: parts.append(capsys.readouterr().err) or "3 of 8 problems" in "".join(parts), 30)
    command.poll()
    shown = "".join(parts)
    assert "\x1b" not in shown and "\r" not in shown and not list(tmp_path.iterdir())


def test_progress_is_a_bar_in_a_terminal(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    with progress.showing("[bold]set", 8) as show_done:
        show_done(3)
    assert "[bold]set" in terminal.getvalue() and "3/8" in terminal.getvalue()


def test_ordinary_text_is_shown_as_it_is():
    text = "10\u00a0km \u0645\u06cc\u200c\u0631\u0648\u0645 \U0001f469\u200d\U0001f4bb\n"
    assert printable(text + "\x1b[2J\u202e") == text + "\\x1b[2J\\u202e"


def test_eval_stops_where_the_model_was_trained_to(cli, tmp_path, model):
    jsonl.replace(shutil.copytree(model, tmp_path / "trained") / PROMPTING, [{"stop": list("abcdefgh")}])
    command = ["eval", "--model", "trained", "--env", "lmrl/Reverse-v0", "--engine", "transformers", "--limit", 4]
    command += ["--max-response-tokens", 60, "--temperature", 1, "--json"]
    assert cli(*command).json()["truncated_share"] == 0 < cli(*command, "--stop", "").json()["truncated_share"]
