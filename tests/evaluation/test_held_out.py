"""A run evaluates its last weights, on whole sets that it has not trained on."""

import json

import pytest

import lmrl
from lmrl.files import jsonl
from lmrl.learners import OPO
from lmrl.storage import checkpoints
from tests import tiny
from tests.processes import write_recipe
from tests.support.algorithms import planned


def words(*names):
    return {"env_config": {"words": list(names)}}


def trained_on(folder):
    return {row["prompt"].split("'")[1] for file in folder.glob("rollouts/*") for row in jsonl.read(file)}


def test_an_evaluations_problem_is_left_out_of_training_and_counted(cli, tmp_path, model, without_tune):
    sets = {"test": words("b", "x"), "seen": words("a", "c")}
    sections = {"environment": words(*"abcd"), "evaluation": {"evaluation_interval": 2, "sets": sets}}
    recipe = write_recipe(tmp_path, model, **sections)
    said = cli("train", recipe, "--out", "run").err
    run = tmp_path / "run"
    assert trained_on(run) == set("acd") and "leaves out 1 problem" in said
    assert sum(row.get("problems_held_out", 0) for row in jsonl.read(run / "metrics.jsonl")) >= 1
    rows = {(row["iteration"], row["set"]): row["origin"] for row in jsonl.read(run / "evaluation.jsonl")}
    assert list(rows) == [(2, "test"), (2, "seen"), (3, "test"), (3, "seen")]  # Although 2 does not divide 3.
    assert rows[3, "test"]["left_out_of_training"] == 1 and rows[3, "seen"]["trained_on"] == 2

    texts = [said, (run / "report.html").read_text(), (run / "model/README.md").read_text().replace("`", "")]
    texts += [cli("compare", "run", *form).out for form in ([], ["--format", "latex"])]
    assert all("seen (training data)" in text and "test (training" not in text for text in texts)

    # What training leaves out is chosen once, so a later set can only say what has been trained on.
    later = "evaluation.sets={test: {env_config: {words: [d, y]}}}"
    assert (
        "has 1 of the set's problems" in cli("train", recipe, later, "run.iterations=6", "--out", "run", "--resume").err
    )
    assert trained_on(run) == set("acd")


class Digits(lmrl.TextEnv):
    def draw(self, rng):
        return lmrl.Problem(f"say {rng.integers(self.config['kinds'])}")

    def reward(self, problem, response):
        return len(response)


def test_generated_problems_are_left_out_unless_the_generator_has_few_others(model, build):
    config = tiny.config(model, env=Digits).evaluation(sets={"test": {"problems": 4}}).training(prompts_per_batch=24)
    algorithm = build(config.environment(env_config={"kinds": 12}).env_runners(max_response_tokens=1))
    algorithm.evaluate()
    evaluated = {record["problem"] for record in jsonl.read(algorithm.folder / "evaluation/test/000000.jsonl")}
    assert not evaluated & {group.prompt for group in algorithm.sample_batch()}
    assert algorithm.journal.row["problems_held_out"] > 0
    assert planned(config.environment(env_config={"kinds": 1})).inputs.origins["test"]["is_training_data"]


class Guess(tiny.Vowels):
    def problems(self):
        return [lmrl.Problem("Guess my number.", answer=number) for number in self.config["numbers"]]


def test_problems_with_one_prompt_are_told_apart_by_their_answers(model, build):
    config = tiny.config(model, env=Guess).environment(env_config={"numbers": ["1", "2", "3"]})
    algorithm = build(config.evaluation(sets={"test": {"env_config": {"numbers": ["3", "4"]}}}))
    assert {group.answer for group in algorithm.sample_batch()} == {"1", "2"}
    assert "is_training_data" not in algorithm.evaluate()["test"]


def test_a_set_that_leaves_nothing_to_train_on_or_has_a_long_prompt_is_refused(model):
    config = tiny.config(model, env="lmrl/Reverse-v0").environment(**words("a"))
    with pytest.raises(lmrl.UserError, match="none is left to train on"):
        planned(config.evaluation(sets={"test": words("a", "b")}))
    config.evaluation(sets={"test": words("b", "c" * 60)}).env_runners(max_prompt_tokens=60)
    with pytest.raises(lmrl.UserError, match=r"has (\d+) tokens.* to \1 or more"):
        planned(config)


def test_a_run_of_an_earlier_release_goes_on_as_it_began(model, build, tmp_path):
    config = tiny.config(model, env="lmrl/Reverse-v0").environment(**words("a", "b"))
    saved = build(config).save_to_path(tmp_path / "saved")
    manifest = tmp_path / "saved" / checkpoints.MANIFEST
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"held_out": None}))
    config.evaluation(sets={"test": words("b", "x" * 5000)})
    algorithm = OPO.from_checkpoint(saved, config=config)
    prompts = {group.prompt.split("'")[1] for group in algorithm.sample_batch()}
    skipped = algorithm.evaluate()["test"]["skipped_problems"]
    algorithm.stop()
    assert prompts == {"a", "b"} and skipped == 1
