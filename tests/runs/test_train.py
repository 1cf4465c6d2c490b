"""`lmrl.train`, what a subclass can add to a checkpoint, and that a config stays as the user gave it."""

import os
import signal

import pytest
from ray.rllib.algorithms.algorithm import Algorithm

import lmrl
from lmrl.files import jsonl
from lmrl.learners import OPO, OPOConfig, OPOLearner
from lmrl.planning import placement
from lmrl.storage import checkpoints
from tests import tiny
from tests.conftest import ROOT
from tests.processes import finish, start, wait_until, write_recipe
from tests.support.algorithms import planned


class Counting(OPO):
    stopped = 0

    def __init__(self, *arguments, **settings):
        super().__init__(*arguments, **settings)
        self.steps = set()  # Which JSON could not hold.

    def training_step(self):
        super().training_step()
        self.steps.add(self.iteration)
        self.journal.row["steps"] = len(self.steps)

    def get_state(self):
        return super().get_state() | {"steps": set(self.steps)}

    def set_state(self, state):
        super().set_state(state)
        self.steps = state["steps"]

    def cleanup(self):
        Counting.stopped += 1
        super().cleanup()


class Idle(OPOLearner):
    def advantages(self, rewards, lengths):
        return 0 * rewards


class IdleConfig(OPOConfig):
    default_learner = Idle


def counting(model, config_class=None):
    config = tiny.config(model, config_class)
    config.algo_class = Counting
    return config


@pytest.mark.slow
def test_a_run_from_python_resumes_with_its_own_state_and_leaves_the_process_as_it_was(model, cluster, tmp_path):
    config, variables = counting(model, IdleConfig), set(os.environ)
    before = config.to_dict()
    folder = lmrl.train(config, tmp_path / "run", iterations=2)
    with pytest.raises(lmrl.UserError, match="already holds a run"):
        lmrl.train(config, folder, iterations=3)
    assert lmrl.train(config, str(folder), resume=True, iterations=3) == folder
    rows = list(jsonl.read(folder / "metrics.jsonl"))
    assert [(row["steps"], row["grad_norm"]) for row in rows] == [(1, 0), (2, 0), (3, 0)]
    assert (folder / "model/model.safetensors").exists() and (folder / "report.html").exists()
    assert config.to_dict() == before and not any(name.startswith("TUNE_") for name in os.environ.keys() - variables)


READS = []


class CountsReads(tiny.Vowels):
    def problems(self):
        READS.append(self)
        return super().problems()


def test_only_the_plan_and_the_runner_read_the_data(model, without_tune, tmp_path):
    lmrl.train(tiny.config(model, env=CountsReads), tmp_path / "run", iterations=1)
    assert len(READS) == 2


def test_train_refuses_bad_arguments_before_it_writes(model, tmp_path):
    recipe = write_recipe(tmp_path, model)
    for config, out, run, message in [
        (recipe, tmp_path / "run", {"iteration": 2}, "Did you mean 'iterations'"),
        (tiny.config(model), tmp_path / "run", {"iterations": 0}, "run.iterations must be"),
        ({"lr": 1}, tmp_path / "run", {}, "must be that of an algorithm"),
        (recipe, "s3://bucket/run", {}, "local path"),
    ]:
        with pytest.raises(lmrl.UserError, match=message):
            lmrl.train(config, out, **run)
    assert not (tmp_path / "run").exists()


def test_what_a_subclass_adds_comes_back_by_every_way_of_restoring(model, build, tmp_path):
    original, other = build(counting(model)), build(counting(model))
    original.train()
    path, saved, state = original.save_to_path(tmp_path / "a"), original.save(str(tmp_path / "b")), original.get_state()
    for restore, source in [
        (other.restore_from_path, path),
        (other.load_checkpoint, path),
        (other.restore, saved),
        (other.set_state, state),
    ]:
        other.steps = None
        restore(source)
        assert other.steps == {0}
    for kind in (OPO, Algorithm):
        restored = kind.from_checkpoint(path)
        restored.stop()
        assert restored.steps == {0}


def test_from_checkpoint_heeds_this_process_and_stops_what_it_cannot_restore(model, build, tmp_path, monkeypatch):
    path = build(counting(model).resources(cpu_threads="auto")).save_to_path(tmp_path / "saved")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    restored = OPO.from_checkpoint(path)
    restored.stop()
    assert restored.config.layout.threads_for_one_of(1) == 1
    manifest = tmp_path / "saved" / checkpoints.MANIFEST
    manifest.write_text(manifest.read_text().replace('"tensor_bytes": {', '"tensor_bytes": {"model/other": 4,'))
    stopped = Counting.stopped
    with pytest.raises(lmrl.UserError, match="another model"):
        OPO.from_checkpoint(path)
    assert Counting.stopped == stopped + 1


def test_no_call_changes_a_config(model, build):
    config = tiny.config(model).resources(cpu_threads="auto").learners(num_gpus_per_learner="auto")
    before = config.to_dict()
    planned(config)
    placed = placement.place(config.with_changes(num_gpus_per_env_runner="auto"), False, [{"CPU": 8, "GPU": 1}])
    config.build_learner()
    algorithm = build(config)
    assert config.to_dict() == before and algorithm.plan.recipe.config.as_sections() == config.as_sections()
    assert placed.layout.learner_bytes_beside_engine > config.layout.learner_bytes_beside_engine == 0
    assert (algorithm.config.cpu_threads, algorithm.config.overlap, config.planned) == ("auto", "auto", None)


@pytest.mark.parametrize(("sent", "afterwards"), [(signal.SIGUSR1, ["requeue 7"]), (signal.SIGTERM, [])])
def test_the_slurm_script_waits_for_the_save_and_queues_again_only_at_the_time_limit(tmp_path, sent, afterwards):
    programs = {
        "lmrl": "trap 'sleep 0.3; echo saved $*; exit 143' TERM; touch started; while true; do sleep 0.05; done",
        "scontrol": "echo $*",
    }
    for name, code in programs.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{code}\n")
        (tmp_path / name).chmod(0o755)
    variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    job = start(tmp_path, ROOT / "examples/slurm.sh", "my.yaml", "run", command=["bash"], **variables)
    assert wait_until((tmp_path / "started").exists)
    job.send_signal(sent)
    assert finish(job, 143).splitlines() == ["saved train my.yaml --out run --resume", *afterwards]
