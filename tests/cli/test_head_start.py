"""`lmrl train` starts Ray while it is still importing. That must change nothing but the time."""

import json

import pytest

from tests.processes import all_end, finish, start, wait_until, write_recipe

USER_CODE = """
import json, os, pathlib, time
import lmrl, psutil
from lmrl.models.hub_access import in_worker

HERE = pathlib.Path(__file__).parent
if not in_worker():
    (HERE / "imported_at").write_text(str(time.time()))
    os.environ.update(json.loads((HERE / "variables.json").read_text()))


class Witness(lmrl.TextEnv):
    def problems(self):
        return [lmrl.Problem("say a")]

    def reward(self, problem, response):
        is_older = psutil.Process().create_time() < float((HERE / "imported_at").read_text())
        (HERE / "seen.json").write_text(json.dumps([is_older, os.environ.get("COLOUR")]))
        return len(set(response))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("variables", "seen"), [({}, [True, None]), ({"COLOUR": "red"}, [False, "red"])])
def test_the_trial_takes_the_early_worker_unless_that_lacks_a_variable(model, tmp_path, variables, seen):
    (tmp_path / "witness.py").write_text(USER_CODE)
    (tmp_path / "variables.json").write_text(json.dumps(variables))
    write_recipe(tmp_path, model, "witness:Witness", run={"iterations": 1})
    output = finish(start(tmp_path, "train", "recipe.yaml", "--out", "my run", CUDA_VISIBLE_DEVICES=""))
    assert json.loads((tmp_path / "seen.json").read_text()) == seen
    assert output.endswith(f"lmrl chat --model '{tmp_path}/my run/model'\n")
    assert "<html" in (tmp_path / "my run/report.html").read_text()


@pytest.mark.slow
def test_bad_input_gets_its_one_message_and_leaves_no_process(model, tmp_path):
    write_recipe(tmp_path, model, training={"prompts_per_bach": 2})
    process, children = start(tmp_path, "train", "recipe.yaml", "--out", "run"), set()
    wait_until(lambda: children.update(process.children(recursive=True)) or process.poll() is not None)
    (line,) = finish(process, status=2).splitlines()
    assert "prompts_per_batch" in line and children and all_end(children)
