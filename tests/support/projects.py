"""Files that a user of verl or TRL would bring."""

import pyarrow.parquet

from tests.processes import write_recipe

VERL = """
def compute_score(data_source, solution_str, ground_truth, extra_info=None):
    assert data_source == "letters" and extra_info["index"] >= 0
    hits = sum(map(solution_str.count, ground_truth["letters"]))
    return {"score": hits / 8, "hits": hits}
"""
SCHEDULE = """
from helper_beside import HUNDRED
def schedule(completions, trainer_state, **kwargs):
    return [HUNDRED * trainer_state.max_steps + trainer_state.global_step] * len(completions)
"""


def verl_job(folder, model, settings=None, **sections):
    truth = {"style": "rule", "ground_truth": {"letters": list("aeiou"), "target": 3}}
    rows = [
        {
            "data_source": "letters",
            "prompt": [{"role": "user", "content": f"say {n}"}],
            "reward_model": truth,
            "extra_info": {"index": n},
        }
        for n in range(8)
    ]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), folder / "train.parquet")
    (folder / "verl_reward.py").write_text(VERL)
    environment = {"env_config": {"data": "train.parquet", "reward": "verl_reward:compute_score"} | (settings or {})}
    return write_recipe(folder, model, "lmrl/Dataset-v0", environment=environment, **sections)


def write_schedule(folder):
    (folder / "my rewards").mkdir()
    (folder / "my rewards/math.py").write_text(SCHEDULE)
    (folder / "my rewards/helper_beside.py").write_text("HUNDRED = 100")
    return "my rewards/math.py:schedule"
