"""`lmrl train` when things die. The user's algorithm stalls on cue, so that each kill lands where it is meant to."""

import contextlib
import itertools
import os
import shutil
import signal
import time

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
STOPS = [
    # The signal, who gets it, whether the output's reader has gone, the cue, and the iteration that is then saved.
    (signal.SIGKILL, "group", False, "step-4", 2),  # Resumes mid-epoch.
    (signal.SIGKILL, "group", False, "save-8", 6),  # Resumes at an epoch's edge.
    (signal.SIGINT, "group", True, "step-8", 8),
    (signal.SIGHUP, "job", True, "step-10", 10),
    (signal.SIGTERM, "job", False, "step-12", 12),
    (signal.SIGTERM, "command", True, "step-14", 14),
]
if os.environ.get("LMRL_EVERY_SIGNAL"):  # Each takes a start of the command.
    cases = itertools.product([signal.SIGINT, signal.SIGTERM, signal.SIGHUP], ["command", "group"], [False, True])
    STOPS += [(*case, f"step-{16 + 2 * number}", 16 + 2 * number) for number, case in enumerate(cases)]
ITERATIONS = STOPS[-1][-1] + 1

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


def test_stopped_moved_and_resumed_ends_bit_identical(tmp_path, model, uninterrupted):
    command, code = prepare(tmp_path, model), tmp_path / "code"
    for number, receiver, is_unread, cue, saved in STOPS:
        (code / cue).touch()
        process = start(tmp_path, *command, "--resume")
        assert wait_until(lambda process=process: (code / "stalled").exists() or process.poll() is not None)
        assert process.poll() is None, finish(process)
        iteration = int(cue.partition("-")[2])
        assert wait_until(lambda n=iteration: f'"iteration": {n - 1},' in (tmp_path / "run/metrics.jsonl").read_text())
        time.sleep(1)  # Until the command has heard of that iteration.
        family = process.children(recursive=True)
        if is_unread:
            process.stdout.close()
        # After a SIGKILL, Ray's agents try for a minute to report it before they end.
        agents = [child for child in family if number == signal.SIGKILL and "Agent" in child.name()]
        os.killpg(process.pid, number) if receiver == "group" else process.send_signal(number)
        for member in family if receiver == "job" else agents:  # SLURM signals each process, whatever its group.
            with contextlib.suppress(psutil.NoSuchProcess):
                member.send_signal(number)
        if number != signal.SIGKILL:
            (code / cue).unlink()
        output = "" if is_unread else process.communicate(timeout=200)[0]
        assert process.wait(200) == (-number if number == signal.SIGKILL else 128 + number), output
        assert "Traceback" not in output and all_end(family)
        assert is_unread or number == signal.SIGKILL or f"saved in {checkpoints.name_for(saved)}" in output
        (code / cue).unlink(missing_ok=True)
        (code / "stalled").unlink()
        assert checkpoints.verify(checkpoints.list_in(tmp_path / "run")[-1])["iteration"] == saved

    (checkpoints.list_in(tmp_path / "run")[-1] / "state-00002.safetensors").write_bytes(b"")
    (code / f"step-{saved}").touch()
    process = start(tmp_path, *command, "--resume")
    assert wait_until((code / "stalled").exists)
    (tmp_path / "run").rename(tmp_path / "renamed")
    (code / f"step-{saved}").unlink()
    output = finish(process)
    assert "is damaged" in output and f"Model: {tmp_path}/renamed/model" in output and not (tmp_path / "run").exists()
    assert_same_run(tmp_path / "renamed", uninterrupted)


def test_a_dead_learner_restarts_the_trial(tmp_path, model, uninterrupted):
    command = prepare(tmp_path, model)
    (tmp_path / "code" / "kill-learner").touch()
    output = finish(start(tmp_path, *command, "learners.num_learners=1", "learners.learner_class=stalling:Mortal"))
    assert "A learner died" in output and "Restarting from the last checkpoint" in output
    assert_same_run(tmp_path / "run", uninterrupted)


def test_a_used_folder_is_protected(cli, tmp_path, uninterrupted):
    run = shutil.copytree(uninterrupted, tmp_path / "run")
    assert [path.name for path in checkpoints.list_in(run)] == [checkpoints.name_for(ITERATIONS - n) for n in (1, 0)]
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
    sampling = ["--env", "lmrl/Reverse-v0", "--engine", "transformers", "--max-response-tokens", 8, "--samples", 4]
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
