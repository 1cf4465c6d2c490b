"""A bug in a reward is shown with the user's own frames, the problem and the response."""

import pickle

import pytest

import lmrl
from lmrl.errors import notes_of
from tests import tiny
from tests.support.environments import rewards_of

ROWS = [{"prompt": "What is half of one?", "answer": "0.5"}]


def inverse_length(text):
    return 1 / len(text.strip("!"))


def own_form(problem, response):
    return inverse_length(response)


async def async_form(problem, response):
    return inverse_length(response)


def verl_form(data_source, solution_str, ground_truth, extra_info=None):
    return inverse_length(solution_str)


def trl_form(completions, **columns):
    return [inverse_length(text) for text in completions]


def details(env, **config):
    with pytest.raises(lmrl.UserError) as raised:
        rewards_of(env, ["fine", "!!!"], **config)
    text = notes_of(pickle.loads(pickle.dumps(raised.value)))
    assert 'return 1 / len(text.strip("!"))' in text and "ZeroDivisionError" in text and "'!!!'" in text
    assert all(__file__ in line for line in text.splitlines() if line.startswith("  File"))
    return text


@pytest.mark.parametrize(
    ("reward", "runs_in"),
    [(own_form, None), (own_form, "threads"), (own_form, "processes"), (async_form, None), (verl_form, None)],
)
def test_a_function_of_one_response(reward, runs_in):
    text = details("lmrl/Dataset-v0", data=ROWS, reward=reward, reward_runs_in=runs_in)
    assert f"in {reward.__name__}" in text and "half of one" in text and "'fine'" not in text


def test_a_function_of_the_whole_group_shows_all_responses():
    assert "Response 1 of 2: 'fine'" in details("lmrl/Dataset-v0", data=ROWS, reward=trl_form)


def test_an_environment():
    class Buggy(tiny.Vowels):
        def reward(self, problem, response):
            return inverse_length(response)

    assert "Problem: 'say " in details(Buggy)


def test_a_bug_at_import_is_shown_by_the_command(cli, tmp_path, model):
    (tmp_path / "broken_at_import.py").write_text("x = 1\ny = x.missing\n")
    error = cli("eval", "--model", model, "--env", "broken_at_import:Env", status=2).err
    assert 'broken_at_import.py", line 2' in error and "importlib" not in error and "Traceback" not in error
