"""`lmrl train` when things die. The user's algorithm stalls on cue, so that each kill lands where it is meant to."""

import contextlib
import os
import shutil
import signal

import psutil
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lmrl.files import jsonl
from lmrl.storage import checkpoints
from tests.processes import all_end, finish, start, wait_until, write_recipe

USER_CODE = """
import os, pathlib, signal, time
import safetensors.torch
from lmrl.learners import OPO, OPOLearner

HERE = pathlib.Path(__file__).parent


def stall_if_asked(cue):
    if (HERE / cue).exists():
        (HERE / "stalled").touch()
        while (HERE / cue).exists():
            time.sleep(0.05)


class Mortal(OPOLearner):
    def update(self, groups):
        if self.state.version == 3 and (HERE / "kill-learner").exists():
            (HERE / "kill-learner").unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        return super().update(groups)


class Stalling(OPO):
    def training_step(self):
        stall_if_asked(f"step-{self.iteration + 1}")
        super().training_step()

    def save_to_path(self, path):
        save = safetensors.torch.save_file
        safetensors.torch.save_file = lambda *arguments: (save(*arguments), stall_if_asked(f"save-{self.iteration}"))
        super().save_to_path(path)
        safetensors.torch.save_file = save
"""
ITERATIONS = 12

pytestmark = pytest.mark.slow


def prepare(folder, model):
    """Three iterations are one epoch. The code is beside the recipe, not in the working directory."""
    (folder / "code").mkdir()
    (folder / "code" / "stalling.py").write_text(USER_CODE)
    settings = {"run": {"iterations": ITERATIONS, "checkpoint_every": 2}, "learners": {"weight_piece_mb": 0.2}}
    recipe = write_recipe(folder / "code", model, resources={"cpu_threads": 1}, **settings)
    return ["train", recipe, "algorithm=stalling:Stalling", "--out", folder / "run"]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory, model):
    folder = tmp_path_factory.mktemp("uninterrupted")
    output = finish(start(folder, *prepare(folder, model)))
    lines = [line for line in output.splitlines() if not line.startswith(("Loading", "Warning: ", "  "))]
    assert "transformers engine" in output and len(lines) == ITERATIONS + 4, output
    return folder / "run"


def assert_same_run(run, expected):
    for name in ["model/model.safetensors", *(f"rollouts/{n:06d}.jsonl" for n in range(1, ITERATIONS + 1))]:
        assert (run / name).read_bytes() == (expected / name).read_bytes(), name
    logged = [
        [(row["iteration"], row["grad_norm"]) for row in jsonl.read(r / "metrics.jsonl")] for r in (run, expected)
    ]
    assert logged[0] == logged[1]
    events = EventAccumulator(str(run / "tensorboard")).Reload()
    assert [event.step for event in events.Scalars("reward_mean")] == list(range(1, ITERATIONS + 1))


def test_killed_and_resumed_ends_bit_identical(tmp_path, model, uninterrupted):
    command, code = prepare(tmp_path, model), tmp_path / "code"
    stops = [
        ("step-4", signal.SIGKILL, 2),  # Resumes mid-epoch.
        ("step-7", signal.SIGKILL, 6),  # Resumes at an epoch's edge.
        ("save-8", signal.SIGKILL, 6),
        ("step-9", signal.SIGTERM, 9),
        ("step-11", signal.SIGINT, 11),
    ]
    for cue, number, saved in stops:
        (code / cue).touch()
        process = start(tmp_path, *command, "--resume")
        assert wait_until(lambda process=process: (code / "stalled").exists() or process.poll() is not None)
        assert process.poll() is None, finish(process)
        family = process.children(recursive=True)
        # After a SIGKILL, Ray's agents try for a minute to report it before they end.
        agents = [child for child in family if number == signal.SIGKILL and "Agent" in child.name()]
        os.killpg(process.pid, number)  # As a terminal and `timeout` do.
        for agent in agents:
            with contextlib.suppress(psutil.NoSuchProcess):
                agent.kill()
        if number != signal.SIGKILL:
            (code / cue).unlink()
        assert "Traceback" not in finish(process, -number if number == signal.SIGKILL else 128 + number)
        assert all_end(family)
        (code / cue).unlink(missing_ok=True)
        (code / "stalled").unlink()
        assert checkpoints.verified(checkpoints.listed(tmp_path / "run")[-1])["iteration"] == saved
    (tmp_path / "run" / checkpoints.name_for(11) / "state-00002.safetensors").write_bytes(b"")
    assert "checkpoint_000011 is damaged" in finish(start(tmp_path, *command, "--resume"))
    assert_same_run(tmp_path / "run", uninterrupted)


def test_a_dead_learner_restarts_the_trial(tmp_path, model, uninterrupted):
    command = prepare(tmp_path, model)
    (tmp_path / "code" / "kill-learner").touch()
    output = finish(start(tmp_path, *command, "learners.num_learners=1", "learners.learner_class=stalling:Mortal"))
    assert "A learner died" in output and "Restarting from the last checkpoint" in output
    assert_same_run(tmp_path / "run", uninterrupted)


def test_a_used_folder_is_protected(cli, tmp_path, uninterrupted):
    run = shutil.copytree(uninterrupted, tmp_path / "run")
    assert [path.name for path in checkpoints.listed(run)] == ["checkpoint_000010", "checkpoint_000012"]
    again = ["train", run / "config.yaml", "--out", run]
    assert "already holds a run" in cli(*again, status=2).err
    conflict = cli(*again, "--resume", "env_runners.group_size=6", "debugging.seed=3", status=2).err
    assert "env_runners.group_size was 4, is 6" in conflict and "debugging.seed" in conflict
    assert "not an lmrl run" in cli(*again[:-1], tmp_path, "--overwrite", status=2).err
    cli(*again, "--resume", "learners.num_learners=2")
    assert_same_run(run, uninterrupted)


def test_export_and_the_average_over_checkpoints(cli, tmp_path, uninterrupted):
    cli("export", uninterrupted, "--out", "exported")
    assert (tmp_path / "exported/model.safetensors").read_bytes() == (
        uninterrupted / "model/model.safetensors"
    ).read_bytes()
    assert "already holds a model" in cli("export", uninterrupted, "--out", "exported", status=2).err
    sampling = ["--env", "lmrl/Reverse-v0", "--engine", "transformers", "--max-tokens", 8, "--samples", 4]
    summary = cli("eval", "--model", uninterrupted, "--last", 2, *sampling, "--json").json()
    first, second = (of_model["Reverse-v0"]["reward_mean"] for of_model in summary["models"].values())
    assert first != second and summary["reward_mean"] == pytest.approx((first + second) / 2)


def test_an_error_of_the_users_in_a_remote_runner_exits_2_without_a_restart(tmp_path, model):
    code = "from lmrl.envs import ReverseEnv\nclass Env(ReverseEnv):\n    def reward(self, p, r): return 1 / 0"
    (tmp_path / "fragile.py").write_text(code)
    recipe = write_recipe(tmp_path, model, "fragile:Env", env_runners={"num_env_runners": 1})
    output = finish(start(tmp_path, "train", recipe, "--out", "run"), status=2)
    assert "backwards" in output and "ZeroDivisionError" in output and "Restarting" not in output, output
    assert 'fragile.py", line 3, in reward' in output and output.count('  File "') == 1, output


@pytest.mark.parametrize(("error", "status"), [("lmrl.UserError", 2), ("OSError", 1)])
def test_an_error_while_the_trial_starts_is_named(tmp_path, model, error, status):
    code = f"""
import lmrl
from lmrl.learners import OPOLearner

class Learner(OPOLearner):
    def build(self):
        raise {error}("No room: at all.") from KeyError("inner")
"""
    (tmp_path / "fragile.py").write_text(code)
    settings = {"learners": {"learner_class": "fragile:Learner"}, "run": {"max_failures": 0}}
    output = finish(start(tmp_path, "train", write_recipe(tmp_path, model, **settings), "--out", "run"), status)
    assert "No room: at all." in output.splitlines()[-2] and "ActorDiedError" not in output, output
    assert 'fragile.py", line 7, in build' in (tmp_path / "run/error.txt").read_text()
