"""Finds what is wrong with a run's data, environments and model before anything slow starts."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from lmrl.config.tasks import TRAIN, tasks_of
from lmrl.errors import UserError
from lmrl.models.codec import Codec
from lmrl.models.dialogue import Dialogues
from lmrl.models.hardware import compute_dtype, default_device
from lmrl.models.source import structure_of
from lmrl.models.support import check_trainable
from lmrl.problems.factory import problem_set, remarks
from lmrl.sampling.engine import choose_engine
from lmrl.sampling.referee import EnvFailure, Referee
from lmrl.storage.fingerprints import Fingerprints, of_inputs
from lmrl.vocabulary import Response

if TYPE_CHECKING:
    from lmrl.config.base import LMConfig

_TRIAL_STEP_SECONDS = 10


def preflight(config: "LMConfig", remark: Callable[[str], None], try_a_step: bool) -> dict[str, int | None]:
    return inspect_inputs(config, remark, try_a_step)[0]


def inspect_inputs(
    config: "LMConfig", remark: Callable[[str], None], try_a_step: bool
) -> tuple[dict[str, int | None], Fingerprints]:
    """Returns each task's number of problems, None for generated ones, and what identifies the inputs."""
    if choose_engine(config.engine) != "vllm" and (config.tensor_parallel_size > 1 or config.engine_options):
        remark("tensor_parallel_size and engine_options apply to vLLM only.")
    with contextlib.ExitStack() as stack:
        referees = {}
        for name, task in tasks_of(config).items():
            referees[name] = referee = Referee(task, min(config.env_timeout_s or 1e9, _TRIAL_STEP_SECONDS))
            stack.callback(referee.close)
            for line in remarks(referee.env):
                remark(line)
            if try_a_step:
                _try_a_step(referee)
        _report_overlap(referees, remark)
        training = problem_set(referees[TRAIN].env)
        sizes = {name: referee.count() for name, referee in referees.items() if name != TRAIN}
        dtype = compute_dtype(config.precision, default_device())
        model = structure_of(config.source).config
        check_trainable(model, choose_engine(config.engine), dtype, config.longest_sequence, remark)
        codec = Codec(config.source)
        with contextlib.suppress(EnvFailure):
            prompt, messages, tools = referees[TRAIN].opening(0)
            Dialogues(codec).opening(messages or prompt, tools)  # A template that refuses it is found now.
        fingerprints = of_inputs(config, referees[TRAIN])
    if not codec.end_tokens:
        remark("The model names no end token, so every response will run to max_response_tokens.")
    return {TRAIN: None if training is None else len(training), **sizes}, fingerprints


def _try_a_step(referee: Referee) -> None:
    """Only a broken contract is an error here; a failure on one problem is for `on_env_error` to decide."""
    try:
        prompt, _ = referee.pose(0)
        response = Response("The answer is 1.")
        if referee.posed_a_dialogue:
            referee.replay(0, prompt, [response])
        else:
            referee.rewards_of(0, prompt, [response] * (referee.task.samples if referee.rewards_groups else 1))
    except EnvFailure:
        return
    except UserError as error:
        raise UserError(
            f"{error} (evaluation set {referee.task.name!r})" if referee.task.name else str(error)
        ) from None


def _report_overlap(referees: dict[str, Referee], remark: Callable[[str], None]) -> None:
    training = problem_set(referees[TRAIN].env)
    if training is None or len(referees) == 1:
        return
    keys = {problem.key for problem in training}
    for name, referee in referees.items():
        problems = () if name == TRAIN else problem_set(referee.env) or ()
        if shared := sum(problem.key in keys for problem in problems):
            remark(f"Overlap: {shared} of the {len(problems)} problems in {name!r} are also in the training data.")
