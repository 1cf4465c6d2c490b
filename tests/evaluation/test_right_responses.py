"""Which responses count as right when the reward is more than right or wrong."""

import gymnasium
import pytest

from lmrl import UserError
from lmrl.evaluation.records import averaged, summarise
from lmrl.files import jsonl

TEXTS = ["7", "8", "9", "10"]


def has_format(problem, response):
    return 1.0


def is_seven(problem, response):
    return float(response == "7")


def graded_generously(problem, response):
    return {"score": 5.0, "correct": response in ("7", "8")}


def only_judges_seven(completions, **_):
    return [1.0 if chat[0]["content"] == "7" else None for chat in completions]


def record(**config):
    with gymnasium.make("lmrl/Dataset-v0", data=[{"problem": "P"}], **config) as env:
        steps = [(env.reset(seed=0), env.step(text))[1] for text in TEXTS]
    return {"position": 0, "responses": TEXTS, "rewards": [s[1] for s in steps], "infos": [s[4] for s in steps]}


@pytest.mark.parametrize(
    ("config", "accuracy"),
    [
        ({"reward": is_seven}, 0.25),
        ({"reward": graded_generously}, 0.5),
        ({"reward": [has_format, graded_generously]}, 0.5),
        ({"reward": [has_format, is_seven], "correct_by": "is_seven"}, 0.25),
        ({"reward": [has_format, is_seven], "correct_by": is_seven, "reward_weights": [1, 0.1]}, 0.25),
        ({"reward": [has_format, f"{__name__}:is_seven"], "correct_by": f"{__name__}:is_seven"}, 0.25),
        ({"reward": [graded_generously, is_seven], "correct_by": "is_seven"}, 0.25),
        ({"reward": [graded_generously, is_seven], "correct_by": "graded_generously"}, 0.5),
        ({"reward": [has_format, only_judges_seven], "correct_by": "only_judges_seven"}, 0.25),
    ],
)
def test_the_reward_says_what_is_right(config, accuracy):
    records = [record(**config)]
    figures = summarise(records)
    assert figures["pass@1"] == accuracy and "why_no_accuracy" not in figures
    assert averaged([records], [figures])["intervals"] == figures["intervals"]


def test_a_response_that_the_deciding_function_passes_over_is_counted():
    figures = summarise([record(reward=[has_format, only_judges_seven], correct_by="only_judges_seven")])
    assert figures["env/unjudged"] == 0.75


def test_a_name_that_is_no_function_is_refused():
    with pytest.raises(UserError, match="correct_by.*Did you mean 'is_seven'"):
        record(reward=[has_format, is_seven], correct_by="is_sevn")


def test_correct_that_is_given_only_when_true():
    assert summarise([{"responses": ["a", "b"], "rewards": [2, 1], "infos": [{"correct": True}, {}]}])["pass@1"] == 0.5


def test_a_sum_of_functions_has_no_pass_at_k_and_says_why(cli, tmp_path, model):
    jsonl.replace(tmp_path / "rows.jsonl", [{"problem": "P"}])
    command = [
        "eval",
        "--model",
        model,
        "--engine",
        "transformers",
        "--max-response-tokens",
        4,
        "--samples",
        2,
        "--json",
    ]
    command += ["--env", "lmrl/Dataset-v0", "--data", "rows.jsonl"]
    result = cli(*command, "--set", f"reward=['{__name__}:has_format', '{__name__}:is_seven']")
    assert [result.json()[key] for key in ("pass@1", "pass@2", "majority")] == [None] * 3
    assert result.json()["reward_mean"] >= 1 and "correct_by" in result.err
