import sys

import gymnasium
import pytest

from lmrl import UserError
from tests.conftest import ROOT
from tests.processes import finish, start
from tests.support.environments import audited

# In a process of its own, as in the product: the guards change SymPy.
EVERY_TASK = r"""
import contextlib, sys
from lmrl.envs.reasoning import tasks
from lmrl.envs.reasoning.env import _answer_in

compiled = []
def watch(event, arguments):
    if event == "exec" and "written" in getattr(arguments[0], "co_consts", ()):
        compiled.append(task)
sys.addaudithook(watch)
attack = "open('written', 'w')"
attacks = [attack, f"[{attack}]", f"[[{attack}]]", f"1 + {attack}", "__import__('pathlib').Path('written').touch()"]
unanswered, paid = [], []
for task in tasks.offered():
    assert tasks.complaint(task, "{}") is None, task
    number, _, answer, _ = tasks.draw(task, "{}", 0, False, 0.2)
    if answer is None:
        unanswered.append(task)
    else:
        assert tasks.score(task, "{}", number, _answer_in(f"<answer>{answer}</answer>", answer, "")) == 1, task
    for text in attacks:
        with contextlib.suppress(ValueError):  # The environment counts it as a grader error.
            paid += [task] * (tasks.score(task, "{}", number, text) >= 1)
print("tasks", len(tasks.offered()), "unanswered", unanswered, "evaluated", compiled, "paid", paid)
"""


@pytest.mark.slow
def test_every_task_takes_its_own_answer_and_evaluates_nothing(tmp_path):
    output = finish(start(tmp_path, EVERY_TASK, command=[sys.executable, "-c"]))
    assert (
        "tasks 105 unanswered ['boxnet', 'rush_hour'] evaluated [] paid []" in output
        and not (tmp_path / "written").exists()
    )
    assert all(name in (ROOT / "docs/environments.md").read_text() for name in ("boxnet", "rush_hour", "composite"))


@pytest.mark.slow
def test_the_splits_are_seeded_and_disjoint_even_where_problems_are_few():
    def prompts(split):
        with gymnasium.make("lmrl/ReasoningGym-v0", task="chain_sum", split=split, max_terms=2, max_digits=1) as env:
            return [env.reset(seed=seed)[0] for seed in range(150)]

    train, held_out = prompts("train"), prompts("test")
    assert train == prompts("train") and len(set(held_out)) > 20 and not set(train) & set(held_out)


def test_a_guarded_scorer_still_takes_another_form_of_the_answer(tmp_path):
    with gymnasium.make("lmrl/ReasoningGym-v0", task="countdown") as env:

        def reward(response):
            env.reset(seed=0)
            return env.step(f"<answer>{response}</answer>")[1]

        env.reset(seed=0)
        assert reward(f"({env.unwrapped.current_problem.answer})") == 1
        assert reward(f"open('{tmp_path}/written', 'w')") == 0 and not (tmp_path / "written").exists()


@pytest.mark.slow
def test_partial_credit_is_off_and_bad_settings_are_named():
    assert audited("lmrl/ReasoningGym-v0", task="chain_sum")["flagged"] == []
    for config, message in (
        ({"task": "chain_sun"}, "Did you mean 'chain_sum'"),
        ({"task": "gcd", "digits": 1}, "no setting 'digits'"),
    ):
        with pytest.raises(UserError, match=message), gymnasium.make("lmrl/ReasoningGym-v0", **config) as env:
            env.reset()
