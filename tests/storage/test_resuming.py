"""Which settings may change when a run is resumed, and how a refusal shows the others."""

import pytest

from lmrl import UserError
from lmrl.config.settings import POSITIVE, setting
from lmrl.learners import OPOConfig
from lmrl.storage import resuming

PARTS = ["environment.env_config.", "environment.env_config.envs.essays.env_config."]


class MineConfig(OPOConfig):
    margin: float = setting("training", 1, POSITIVE)
    patience_s: float = setting("training", 1, POSITIVE, on_resume="free")
    bonus: float = setting("training", 1, POSITIVE, on_resume="recorded")


def find_changes(before, now):
    return resuming.find_changes(before, now, MineConfig, "run")


def test_a_setting_says_itself_whether_it_may_change():
    assert find_changes({"training.patience_s": 1}, {"training.patience_s": 2}) == []
    assert find_changes({"training.bonus": 1}, {"training.bonus": 2}) == [
        {"setting": "training.bonus", "before": 1, "after": 2}
    ]
    with pytest.raises(UserError, match="training.margin was 1, is 2"):
        find_changes({"training.margin": 1}, {"training.margin": 2})


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize(
    "key",
    [
        "judge.base_url",
        "judge.timeout_s",
        "judge.max_retries",
        "reward_concurrency",
        "reward_runs_in",
        "grader_workers",
        "encoding",
    ],
)
def test_how_a_reward_is_run_may_change(part, key):
    assert find_changes({part + key: 1}, {part + key: 2}) == []
    assert find_changes({}, {part + key: 2}) == []


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("key", ["judge.model", "judge.prompt", "judge.options.temperature", "timeout_s", "reward"])
def test_what_a_reward_pays_may_not(part, key):
    with pytest.raises(UserError, match=f"{key} was 1, is 2"):
        find_changes({part + key: 1}, {part + key: 2})


def test_a_refusal_shows_where_long_values_differ():
    before, now = (
        {"environment.env_config.instruction": f"{'Think. ' * 90}Be {word}. " * 2} for word in ("kind", "rude")
    )
    with pytest.raises(UserError, match=r"was ….*Be kind\..*…, is ….*Be rude\..*…\. To go on") as refusal:
        find_changes(before, now)
    assert len(str(refusal.value)) < 400
