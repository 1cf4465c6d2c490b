"""The keys of a reward's `info` that mean more to lmrl than a metric `env/<key>`."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import entry_points

ANSWER = "answer"
"""Any reward may report the answer that it found in the response, or None. It is logged, and counts as a vote."""
ANSWER_KEY = "answer_key"
"""Equal for answers that are the same in value. Where a reward gives it, the majority vote uses it."""
CORRECT = "correct"
"""Whether the response is right. None says that the reward cannot tell."""
RIGHT = 1.0
"""Unless its `info` has `correct`, a response is right if its reward is at least this."""
RULE = "rule"
"""The name of the rule that decided the reward. It is logged with the response."""
REFUSED = "refused/"
"""Begins a key that is left out where it is 0, such as "refused/no_answer". Its metric is a share of all responses."""
RETRIED = "retried/"
"""The same, for the reward calls that failed and were repeated."""
REWARDS_CUT_OFF = "rewards_cut_off"
"""In the `info` of `step`: if lmrl cuts the episode off here, it first steps with an empty, truncated response."""
CONTEXT = "context"
"""In the `info` of a `step` that goes on: chat messages that replace the dialogue so far."""
IMAGES = "images"
"""In the `info` of `reset`: the prompt's pictures, as in `Problem.images`."""
RUN_AGENT = "run_agent"
"""In the `info` of an `AgentEnv`'s `reset`: a function that takes an endpoint, and runs the agent on the problem."""
AGENT_ERRORS = "agent_errors"
"""It is 1 if the agent has raised or hung after it called the model, and otherwise 0."""
AGENT_ERROR = "agent_error"
"""What happened then. It is logged with the response."""
LEFT_OUT = "left_out"
"""In the `info` of `reset`: why the problem that was asked for has been replaced. lmrl counts it, and skips both."""


@dataclass(frozen=True)
class InfoKey:
    """A number in `info` that evaluations summarise or training warns about.

    A package declares a list of these under the entry-point group `lmrl.info_keys`.
    """

    name: str
    figure: str | None = None
    """The name under which an evaluation reports it: the total for a failure, and otherwise the mean."""
    failure: str | None = None
    """If it counts responses that scored 0 because the reward failed, what happened, as in "grader error"."""
    warning: str | None = None
    """What training says when the number is not 0."""
    time_limit: str | None = None
    """If it counts timeouts, the setting that holds the limit. Training names it when they are frequent."""


@functools.cache
def declared_keys() -> list[InfoKey]:
    """The keys of all installed packages."""
    by_name = {key.name: key for entry in entry_points(group="lmrl.info_keys") for key in entry.load()}
    return list(by_name.values())


def failures_in(info: Mapping[str, object]) -> list[str]:
    """The ways in which the reward failed on one response."""
    return [key.failure for key in declared_keys() if key.failure and info.get(key.name)]
