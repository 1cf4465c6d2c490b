"""Each warning fires, once, on a small real run that is made to have its fault."""

import time

import pytest

import lmrl
from lmrl.files import jsonl
from lmrl.report.page import write_report
from lmrl.training.health import HealthMonitor
from tests import tiny


class Paying(tiny.Vowels):
    def reward(self, problem, response):
        return self.config["pay"](response)


def share_of_a(response):
    return response.count("a") / 12


def warnings_of(algorithm, iterations):
    notices = [line for _ in range(iterations) for line in algorithm.train()["notices"].splitlines()]
    return [line for line in notices if line.startswith("Warning: ")]


def once(warnings, words):
    (found,) = [warning for warning in warnings if words in warning]
    return found


def paying(model, pay):
    return tiny.config(model).environment(Paying, env_config={"pay": pay})


@pytest.mark.parametrize(("reward", "advice"), [(0.0, "max_response_tokens"), (1.0, "too easy")])
def test_equal_rewards(model, build, tmp_path, reward, advice):
    algorithm = build(paying(model, lambda response: reward))
    assert not any("no gradient" in warning for warning in warnings_of(algorithm, 2))
    warning = once(warnings_of(algorithm, 4), "no gradient")
    assert advice in warning and "iterations 1 to 3" in warning
    algorithm.restore_from_path(algorithm.save_to_path(tmp_path / "saved"))
    assert not any("no gradient" in warning for warning in warnings_of(algorithm, 1))
    write_report([algorithm.folder], tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.index("no gradient in iterations 1 to 3") < page.index("<h2>Training")


def test_responses_that_are_cut_off(model, build):
    algorithm = build(tiny.config(model).env_runners(max_response_tokens=2))
    assert "env_runners.max_response_tokens" in once(warnings_of(algorithm, 8), "cut off")


def test_entropy_that_collapses_and_responses_that_become_identical(model, build):
    warnings = warnings_of(build(paying(model, share_of_a).training(lr=2e-2)), 25)
    assert "training.lr" in once(warnings, "Entropy has collapsed")
    assert "env_runners.temperature" in once(warnings, "identical")


@pytest.mark.parametrize(("entropies", "warns"), [([2, 0.1, 0.1, 0.1], False), ([2, 0.03, 0.03, 0.03], True)])
def test_settling_on_a_format_is_no_collapse(entropies, warns):
    rows = [{"iteration": number, "entropy": entropy} for number, entropy in enumerate(entropies, 1)]
    assert bool(HealthMonitor.after(rows, []).findings) == warns


def test_a_reward_that_rises_while_accuracy_falls(model, build):
    config = paying(model, share_of_a).training(lr=1e-2)
    held_out = {"env_config": {"pay": lambda response: float(response.count("a") < 3)}, "samples": 2}
    algorithm = build(config.evaluation(at_start=True, evaluation_interval=4, sets={"held_out": held_out}))
    assert "run.keep_best" in once(warnings_of(algorithm, 12), "held-out accuracy falls")


def test_a_grader_that_times_out(model, build):
    algorithm = build(paying(model, lambda response: (0.0, {"grader_timeout": len(response) % 2})))
    assert "grader_timeout_s" in once(warnings_of(algorithm, 3), "The grader times out")


def test_an_environment_that_times_out(model, build):
    class Slow(tiny.Vowels):
        def reward(self, problem, response):
            time.sleep(5 if "xx" in problem.prompt else 0)
            return super().reward(problem, response)

    algorithm = build(tiny.config(model, env=Slow).fault_tolerance(on_env_error="skip", env_timeout_s=0.3))
    assert "env_timeout_s" in once(warnings_of(algorithm, 3), "The environment times out")


def test_tools_that_time_out(model, build):
    def wait() -> None:
        time.sleep(1)

    class Waiting(lmrl.ToolEnv):
        tools, tool_timeout_s = [wait], 0.01

        def problems(self):
            return [lmrl.Problem("go")]

        def reward(self, problem, response):
            return 0.0

        def step(self, action):  # A random model would never write a call.
            return super().step('<tool_call>{"name": "wait", "arguments": {}}</tool_call>')

    config = tiny.config(model, env=Waiting).env_runners(max_turns=2, max_turn_tokens=2, max_response_tokens=100)
    algorithm = build(config)
    assert "tool_timeout_s" in once(warnings_of(algorithm, 2), "Tools time out")


def test_a_run_that_learns_gets_no_warning(model, build):
    algorithm = build(tiny.config(model).env_runners(stop=list("0123456789")))
    assert warnings_of(algorithm, 10) == []
    rows = list(jsonl.read(algorithm.folder / "metrics.jsonl"))
    assert HealthMonitor.after(rows, []).findings == {}


def test_a_fall_within_chance_is_no_warning():
    rows = [{"iteration": n, "reward_mean": n / 10} for n in range(1, 9)]

    def findings(accuracy):
        evaluations = [
            {"iteration": iteration, "set": "a", "pass@1": value, "intervals": {"pass@1": [value - 0.1, value + 0.1]}}
            for iteration, value in ((0, 0.5), (8, accuracy))
        ]
        return HealthMonitor.after(rows, evaluations).findings

    assert not findings(0.4) and findings(0.3)


def findings_in(rows):
    return " ".join(
        HealthMonitor.after([row | {"iteration": n} for n, row in enumerate(rows, 1)], []).findings.values()
    )


def test_a_sudden_lasting_change_is_blamed_on_the_learning_rate_and_not_on_the_token_limit():
    wrecked = {"reward_mean": 0.0, "truncated_share": 1.0, "zero_advantage_share": 1.0}
    found = findings_in([{"reward_mean": 0.4, "truncated_share": 0.1}, *[wrecked] * 10])
    assert "iteration 1 seems to have wrecked" in found and "training.lr" in found and "max_response" not in found
    found = findings_in([wrecked] * 10)
    assert "max_response_tokens" in found and "wrecked" not in found


@pytest.mark.parametrize(("key", "words"), [("tool_errors", "raised an error"), ("malformed_calls", "were malformed")])
def test_tools_that_always_fail(key, words):
    row = {"responses": 8, "env/tool_calls": 2.0}
    assert "48 of 48 " in (found := findings_in([row | {f"env/{key}": 2.0}] * 3)) and words in found
    assert not findings_in([row | {f"env/{key}": 1.0}] * 3)


def test_an_agent_that_nearly_always_fails():
    assert "57 of 60 runs of the agent failed" in findings_in([{"responses": 20, "env/agent_errors": 0.95}] * 3)
    assert not findings_in([{"responses": 20, "env/agent_errors": 0.5}] * 3)
