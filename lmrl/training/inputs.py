"""The checks of a run's model, data and environments that `prepare` makes, and what it learns from them."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from lmrl.config.base import LMConfig
from lmrl.config.tasks import READING_SETTINGS, TRAIN, Task, tasks_of
from lmrl.env_api.factory import make_env, problem_set, remarks
from lmrl.env_api.held_models import ModelSizes, sizes_of
from lmrl.errors import InvalidReward, RewardRefused, UserError, excerpt, suggest
from lmrl.errors.messages import logger
from lmrl.evaluation import origin
from lmrl.evaluation.held_out import TrainingData, check_prompts_fit
from lmrl.files.pictures import naming_place
from lmrl.learning import lora
from lmrl.learning.optimizers import check_optimizer
from lmrl.models import adapters
from lmrl.models.codec import Codec
from lmrl.models.dialogue import DialogueEncoder
from lmrl.models.hardware import compute_dtype, default_device
from lmrl.models.source import check_has_weights, has_tower, local_folder, model_config, structure_of
from lmrl.models.support import check_trainable
from lmrl.models.vision import PictureProcessor
from lmrl.rewards.failures import EnvFailure, guarding
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.call_parser import CallParser
from lmrl.storage import fingerprints
from lmrl.training.problem_sampler import ProblemSet, find_sampler_class
from lmrl.types import Messages, Problem, Response

_TEST_STEP_SECONDS = 10
_SAMPLE_TEXT = "The teacher's answer is 1,234.5 (naïvely):\n\n  so  x² = −7."


@dataclass(frozen=True)
class Inputs:
    """What reading a run's data has shown."""

    set_sizes: Mapping[str, int | None] = field(default_factory=dict)
    """Each task's number of problems, or None if they are generated."""
    training_sets: Sequence[ProblemSet] = ()
    """The finite sets from which a problem sampler would choose. A mix has one for each part."""
    fingerprints: Mapping[str, str] = field(default_factory=dict)
    origins: Mapping[str, origin.Origin] = field(default_factory=dict)
    """For each evaluation set, the origin of its figures, apart from the weights."""
    held_out: frozenset[str] | None = frozenset()
    """The problems that training leaves out. It is None for a run that an earlier release began."""
    opening: Messages = field(default_factory=list)
    """The messages with which all training problems begin, such as a system prompt and worked examples."""
    first_prompt_ids: Sequence[int] | None = ()
    """It is empty if posing has failed, and None if an agent writes the prompts."""
    reward_model_sizes: ModelSizes = ()
    reward_may_be_costly: bool = False
    has_pictures: bool = False


def check_model(config: LMConfig) -> None:
    """Raises if the model cannot be trained with this engine, optimizer and teacher."""
    engine = config.layout.engine
    _describe_adapter(config)
    check_optimizer(config)
    if engine != "vllm" and (config.tensor_parallel_size > 1 or config.engine_options):
        logger.warning("tensor_parallel_size and engine_options apply to vLLM only, so this run's engine ignores them.")
    dtype = compute_dtype(config.precision, default_device())
    check_trainable(structure_of(config.source).config, engine, dtype, config.longest_sequence)
    local_folder(config.source)  # Fetches all that a checkpoint will copy.


def examine_tasks(config: LMConfig, tries_a_step: bool, earlier: Mapping[str, Any] | None) -> Inputs:
    """Creates the environments of training and evaluation, and raises for what is wrong with them or their data.

    `earlier` is the manifest of the checkpoint from which the run goes on.
    """
    with contextlib.ExitStack() as stack:
        reward_runners = {}
        for name, task in tasks_of(config).items():
            reward_runner = stack.enter_context(contextlib.closing(_open_task(task, config)))
            reward_runners[name] = reward_runner
            for line in remarks(reward_runner.env):
                logger.warning(line)
            _report_other_reading(reward_runner, config)
            if tries_a_step:
                _try_a_step(reward_runner, skips_errors=config.on_env_error == "skip")

        training = reward_runners[TRAIN]
        problems = problem_set(training.env)
        set_sizes = {TRAIN: None if problems is None else len(problems)}
        set_sizes |= {name: each.count() for name, each in reward_runners.items() if name != TRAIN}
        training_sets = _finite_sets(training)
        find_sampler_class(config, training_sets)

        codec = Codec(config.source)
        _check_teacher(config, codec)
        if not codec.end_tokens:
            logger.warning("The model has no end token (EOS), so every response will run to max_response_tokens.")
        has_pictures = _check_pictures_are_seen(config, reward_runners)
        origins, held_out = _examine_sets(config, reward_runners, codec, earlier)
        reward_models = [model for each in reward_runners.values() for model in each.reward_models]
        return Inputs(
            set_sizes=set_sizes,
            training_sets=training_sets,
            first_prompt_ids=_encode_first_prompt(training, codec),
            fingerprints=fingerprints.of_inputs(config, training),
            origins=origins,
            held_out=held_out,
            opening=_shared_opening(problems or []),
            reward_model_sizes=sizes_of(reward_models, config.longest_sequence),
            reward_may_be_costly=training.may_be_costly,
            has_pictures=has_pictures,
        )


def _check_pictures_are_seen(config: LMConfig, reward_runners: dict[str, RewardRunner]) -> bool:
    """Returns whether any task has pictures. It raises if the model or its teacher cannot be shown them."""
    models = [source for source in (config.source, config.teacher_source) if source]
    # Posing problems may be slow. A text model refuses a generated picture when it first meets one.
    if has_tower(model_config(config.source)):
        has_pictures = any(each.has_pictures for each in reward_runners.values())
    else:
        has_pictures = any(each.lists_pictures for each in reward_runners.values())
    for source in models if has_pictures else ():
        PictureProcessor(source)
    return has_pictures


def _finite_sets(reward_runner: RewardRunner) -> list[ProblemSet]:
    """Returns the set of each part of the environment, or none if any part generates its problems."""
    sets = []
    for leaf in reward_runner.leaves:
        problems = problem_set(leaf.env)
        if problems is None:
            return []
        sets.append(ProblemSet(leaf.names, leaf.share, len(problems)))
    return sets


def _encode_first_prompt(reward_runner: RewardRunner, codec: Codec) -> list[int] | None:
    """Raises now if the chat template refuses the prompt, or if the model's tool calls cannot be parsed."""
    try:
        posed = reward_runner.pose_first()
    except EnvFailure:  # That is for `on_env_error` to decide.
        return []
    opening = posed.opening
    if opening.run_agent:  # Only the agent knows what it will ask.
        return None
    with naming_place(posed.source_row):
        ids, _, _ = DialogueEncoder(codec).opening_with_pictures(opening.asked, opening.tools, opening.images)
    if opening.tools:
        CallParser(codec).check()
    return ids


def _open_task(task: Task, config: LMConfig) -> RewardRunner:
    try:
        return RewardRunner(task, min(config.env_timeout_s or 1e9, _TEST_STEP_SECONDS))
    except UserError as error:
        settings = _not_inherited(task, config)
        if settings and _problems_with(task, settings):
            raise UserError(f"{error} {_advice_to_repeat(task, settings)}") from None
        raise


def _report_other_reading(reward_runner: RewardRunner, config: LMConfig) -> None:
    """Warns if an evaluation set would have other prompts or golds with a setting by which training reads its file."""
    task = reward_runner.task
    for key, value in _not_inherited(task, config).items():
        problems = _problems_with(task, {key: value})
        if problems and problems != _prompts_and_golds(problem_set(reward_runner.env)):
            logger.warning(
                f"Warning: the evaluation set {task.name!r} is read differently from the training data. "
                f"{_advice_to_repeat(task, {key: value})} If it is meant to differ, set {key} to null there."
            )


def _not_inherited(task: Task, config: LMConfig) -> dict[str, object]:
    missing = [key for key in READING_SETTINGS if "data" in task.env_config and key not in task.env_config]
    return {key: config.env_config[key] for key in missing if config.env_config.get(key) is not None}


def _problems_with(task: Task, settings: dict[str, object]) -> list[tuple]:
    """The task's prompts and golds with these further settings, or none if its data cannot be read with them."""
    try:
        with make_env(task.env, task.env_config | settings, needs_reward=task.needs_reward) as env:
            return _prompts_and_golds(problem_set(env))
    except UserError:
        return []


def _prompts_and_golds(problems: Sequence[Problem] | None) -> list[tuple]:
    return [(problem.prompt, problem.answer) for problem in problems or ()]


def _advice_to_repeat(task: Task, settings: dict[str, object]) -> str:
    listed = " and ".join(f"{key}={value!r}" for key, value in settings.items())
    return f"A set with its own data does not inherit {listed}. Repeat that in evaluation.sets.{task.name}.env_config."


def _shared_opening(problems: Sequence[Problem]) -> Messages:
    chats = [[] if isinstance(problem.prompt, str) else problem.prompt[:-1] for problem in problems]
    opening: Messages = []
    for messages in zip(*chats, strict=False):
        if any(message != messages[0] for message in messages):
            break
        opening.append(messages[0])
    while opening and opening[-1]["role"] not in ("system", "assistant"):  # A user's message must be able to follow.
        opening.pop()
    return opening


def _describe_adapter(config: LMConfig) -> None:
    """If the model is a peft adapter, says what becomes of it."""
    if lora.continues_adapter(config.source, config.module_settings()):
        logger.warning(f"The adapter {config.model_path} is trained further.")
    elif adapters.is_adapter(config.model_path):
        rank = adapters.settings_of(config.model_path).get("r")
        logger.warning(
            f"The adapter {config.model_path} is merged into its base model before training. To continue training a "
            f"plain LoRA adapter instead, set language_model.lora_rank to the adapter's rank ({rank})."
        )


def check_lora_modules(config: LMConfig) -> None:
    """Raises for a name in `lora_modules` that adapts nothing. peft says nothing as long as another name does."""
    names = config.lora_modules or []
    if not names:
        return
    model = structure_of(config.source)
    paths = [path for path, _ in [*model.named_modules(), *model.named_parameters()]]
    for name in names:
        if any(path == name or path.endswith(f".{name}") for path in paths):
            continue
        # peft also takes the names that experts' layers had before transformers fused them.
        if _adapted(config, names) == _adapted(config, [other for other in names if other != name]):
            layers = {path.rpartition(".")[2] for path, module in model.named_modules() if hasattr(module, "weight")}
            raise UserError(f"language_model.lora_modules: the model has no layer {name!r}. {suggest(name, layers)}")


def _adapted(config: LMConfig, names: list[str]) -> set[str]:
    model = structure_of(config.source)
    with contextlib.suppress(UserError):
        if names:
            lora.add_adapters(model, config.module_settings() | {"lora_modules": names})
    return set(lora.adapted_layers(model))


def _try_a_step(reward_runner: RewardRunner, skips_errors: bool) -> None:
    """Scores one response. Only a broken contract is an error here, and `on_env_error` decides about the rest."""
    try:
        posed = reward_runner.pose(0)
        responses = [Response("The answer is 1.")] * reward_runner.smallest_group
        if posed.is_dialogue:
            reward_runner.dialogues.replay(posed, responses[:1])
        elif posed.scorer and posed.problem and posed.scorer.held_models():
            with guarding(posed.place, reward_runner.timeout_s, responses):
                posed.scorer.check_without_models(posed.problem, responses)
        elif not reward_runner.reward_models:
            reward_runner.score(posed, responses)
    except EnvFailure as failure:
        if isinstance(failure.__cause__, RewardRefused):
            raise
        if isinstance(failure.__cause__, InvalidReward) and not skips_errors:  # Most likely a missing `return`.
            raise
    except UserError as error:
        if reward_runner.task.name == TRAIN:
            raise
        raise UserError(f"{error} (evaluation set {reward_runner.task.name!r})") from None


def _examine_sets(
    config: LMConfig, reward_runners: dict[str, RewardRunner], codec: Codec, earlier: Mapping[str, Any] | None
) -> tuple[dict[str, origin.Origin], frozenset[str] | None]:
    """Returns each evaluation set's origin, and the problems that training leaves out. Those are chosen only once."""
    held_out = None
    if earlier and earlier["held_out"] is not None:
        held_out = frozenset(earlier["held_out"])
    previews = {name: each.preview() for name, each in reward_runners.items() if name != TRAIN}
    if not previews:
        return {}, held_out if earlier else frozenset()
    training_data = TrainingData(reward_runners[TRAIN], previews)
    if not earlier:
        held_out = training_data.choose_held_out()

    origins = {}
    for name, of_set in previews.items():
        if held_out is not None:  # An earlier release skipped long prompts, and its runs go on as they began.
            check_prompts_fit(name, of_set, codec, config.max_prompt_tokens)
        reward_runner = reward_runners[name]
        origins[name] = origin.describe_set(reward_runner, of_set)
        origins[name] |= origin.describe_sampling(config, reward_runner.task)
        origins[name] |= training_data.describe_overlap(name, held_out or ())
        for caveat in origin.list_caveats([origins[name]]):
            logger.warning(f"Evaluation set {name!r}: {caveat}")
    return origins, held_out


def _check_teacher(config: LMConfig, student: Codec) -> None:
    """The teacher reads the student's token ids, so each id must mean the same to both. The teacher may have more."""
    source = config.teacher_source
    if not source:
        return
    try:
        structure_of(source)
        check_has_weights(source)
        teacher = Codec(replace(source, chat_template=False))
    except UserError as error:
        raise UserError(f"training.teacher: {error}") from None
    difference = _difference(student, teacher)
    if difference:
        raise UserError(
            f"The teacher {config.teacher_to_load} has another tokenizer than {config.model_path}: {difference}. "
            "Choose a teacher from the same model family as the student."
        )
    longest = min(config.longest_sequence, student.context_length)
    if teacher.context_length < longest:
        raise UserError(
            f"The teacher's context holds {teacher.context_length} tokens, and a prompt with its response may have "
            f"{longest}. Lower env_runners.max_prompt_tokens or max_response_tokens."
        )


def _difference(student: Codec, teacher: Codec) -> str | None:
    ours = student.tokenizer.get_vocab()
    theirs = teacher.tokenizer.get_vocab()
    differing = sorted(token for token in ours if ours[token] != theirs.get(token))
    if differing:
        return f"{len(differing)} tokens are missing or have other ids, such as {excerpt(differing[0])}"
    if student.encode(_SAMPLE_TEXT) != teacher.encode(_SAMPLE_TEXT):
        return "it splits the same text into other tokens"
    return None
