"""The `info` keys of the shipped environments that lmrl counts or warns about."""

from lmrl.env_api.info import AGENT_ERRORS, InfoKey

KEYS = [
    InfoKey(
        "grader_timeout",
        figure="grader_timeouts",
        failure="grader timeout",
        warning="Some responses scored 0 because of a grader timeout",
        time_limit="environment.env_config.grader_timeout_s",
    ),
    InfoKey(
        "grader_error",
        figure="grader_errors",
        failure="grader error",
        warning="Some responses scored 0 because of a grader error",
    ),
    InfoKey(
        "reward_model_cut_off",
        figure="reward_model_cut_off_share",
        warning="Some texts were longer than a reward model's context, so it saw only their end",
    ),
    InfoKey(
        AGENT_ERRORS,
        figure="agent_errors",
        failure="agent error",
        warning="Some episodes failed because the agent raised an error or hung",
    ),
    InfoKey("work_undone", figure="work_undone_share"),
    InfoKey("unscored", warning="No reward function applied to some responses, which scored 0"),
]
