"""Which settings may change when a run is resumed, and how a refusal shows the others."""

import pytest

from lmrl import UserError
from lmrl.storage.resuming import schedule_changes

PARTS = ["environment.env_config.", "environment.env_config.envs.essays.env_config."]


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
    ],
)
def test_how_a_reward_is_run_may_change(part, key):
    assert schedule_changes({part + key: 1}, {part + key: 2}, "run") == []
    assert schedule_changes({}, {part + key: 2}, "run") == []


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("key", ["judge.model", "judge.prompt", "judge.options.temperature", "timeout_s", "reward"])
def test_what_a_reward_pays_may_not(part, key):
    with pytest.raises(UserError, match=f"{key} was 1, is 2"):
        schedule_changes({part + key: 1}, {part + key: 2}, "run")


def test_a_refusal_shows_where_long_values_differ():
    before, now = (
        {"environment.env_config.instruction": f"{'Think. ' * 90}Be {word}. " * 2} for word in ("kind", "rude")
    )
    with pytest.raises(UserError, match=r"was ….*Be kind\..*…, is ….*Be rude\..*…\. To go on") as refusal:
        schedule_changes(before, now, "run")
    assert len(str(refusal.value)) < 400
