"""Finds what is wrong with a run's data, environments and model before anything slow starts."""

import contextlib
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from lmrl.config.base import LMConfig
from lmrl.config.context import Findings
from lmrl.config.tasks import READING_SETTINGS, TRAIN, Task, tasks_of
from lmrl.env_api.factory import make_env, problem_set, remarks
from lmrl.errors import InvalidReward, RewardRefused, UserError, excerpt, suggest
from lmrl.learning import lora
from lmrl.learning.optimizers import check_optimizer
from lmrl.models import adapters
from lmrl.models.codec import Codec
from lmrl.models.dialogue import DialogueEncoder
from lmrl.models.hardware import compute_dtype, default_device
from lmrl.models.model_files import cached_folder
from lmrl.models.source import check_has_weights, hub_commit, local_folder, structure_of
from lmrl.models.support import check_trainable
from lmrl.rewards.adapters import adapter_of, sizes_of
from lmrl.rewards.runner import EnvFailure, RewardRunner
from lmrl.sampling.call_parser import CallParser
from lmrl.sampling.engines.base import engine_of
from lmrl.storage import checkpoints
from lmrl.storage.export import export
from lmrl.storage.fingerprints import of_inputs
from lmrl.training.problem_sampler import sampler_class
from lmrl.types import Messages, ModelSource, Problem, Response

_TEST_STEP_SECONDS = 10
_SAMPLE_TEXT = "The teacher's answer is 1,234.5 (naïvely):\n\n  so  x² = −7."


def pinned(config: LMConfig) -> LMConfig:
    """A copy that knows the commits of its hub models. What is wrong with a model is left for `examine` to say."""

    def commit_of(source: ModelSource) -> str | None:
        with contextlib.suppress(UserError):
            return None if Path(source.path).exists() else hub_commit(source)
        return None

    return config.with_commits(commit_of)


def examine(config: LMConfig, remark: Callable[[str], None], try_a_step: bool) -> Findings:
    """Checks the data, the environments and the model."""
    for warning in config.secret_warnings():
        remark(warning)
    describe_adapter(config, remark)
    check_optimizer(config, remark)
    if engine_of(config) != "vllm" and (config.tensor_parallel_size > 1 or config.engine_options):
        remark("tensor_parallel_size and engine_options apply to vLLM only, so this run's engine ignores them.")
    with contextlib.ExitStack() as stack:
        reward_runners = {}
        for name, task in tasks_of(config).items():
            reward_runners[name] = reward_runner = _opened(task, config)
            stack.callback(reward_runner.close)
            for line in remarks(reward_runner.env):
                remark(line)
            _report_other_reading(reward_runner, config, remark)
            if try_a_step:
                _try_a_step(reward_runner, skips_errors=config.on_env_error == "skip")
        reward_models = [model for each in reward_runners.values() for model in each.reward_models]
        model_sizes = sizes_of(reward_models, config.longest_sequence)
        _report_overlap(reward_runners, remark)
        training = problem_set(reward_runners[TRAIN].env)
        if config.problem_sampler and adapter_of(reward_runners[TRAIN].env).has_weighted_parts:
            raise UserError(
                "training.problem_sampler chooses the problems itself, so the weights of the environment's parts would "
                "have no effect. Leave the weights out, or set training.problem_sampler=null."
            )
        sizes = {name: reward_runner.count() for name, reward_runner in reward_runners.items() if name != TRAIN}
        dtype = compute_dtype(config.precision, default_device())
        model = structure_of(config.source).config
        check_trainable(model, engine_of(config), dtype, config.longest_sequence, remark)
        codec = Codec(config.source)
        local_folder(config.source)  # Fetches all that a checkpoint will copy.
        config = with_teacher_exported(config, remark)
        _check_teacher(config, codec)
        with contextlib.suppress(EnvFailure):
            _, (prompt, messages, tools) = reward_runners[TRAIN].first_opening()
            DialogueEncoder(codec).opening(messages or prompt, tools)  # A template that refuses it is found now.
            if tools:
                CallParser(codec).check()
        fingerprints = of_inputs(config, reward_runners[TRAIN])
    if not codec.end_tokens:
        remark("The model has no end token (EOS), so every response will run to max_response_tokens.")
    set_sizes = {TRAIN: None if training is None else len(training), **sizes}
    sampler_class(config, set_sizes[TRAIN])
    teacher = config.run_context.findings.exported_teacher
    return Findings(set_sizes, fingerprints, _shared_opening(training or []), teacher, model_sizes)


def _opened(task: Task, config: LMConfig) -> RewardRunner:
    try:
        return RewardRunner(task, min(config.env_timeout_s or 1e9, _TEST_STEP_SECONDS))
    except UserError as error:
        if (settings := _not_inherited(task, config)) and _problems_with(task, settings):
            raise UserError(f"{error} {_advice_to_repeat(task, settings)}") from None
        raise


def _report_other_reading(reward_runner: RewardRunner, config: LMConfig, remark: Callable[[str], None]) -> None:
    """Warns if an evaluation set would have other prompts or golds with a setting by which training reads its file."""
    task = reward_runner.task
    for key, value in _not_inherited(task, config).items():
        problems = _problems_with(task, {key: value})
        if problems and problems != _prompts_and_golds(problem_set(reward_runner.env)):
            remark(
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


def describe_adapter(config: LMConfig, remark: Callable[[str], None]) -> None:
    """If the model is a peft adapter, says what becomes of it."""
    if lora.continues_adapter(config.source, config.module_settings()):
        remark(f"The adapter {config.model_path} is trained further.")
    elif adapters.is_adapter(config.model_path):
        rank = adapters.settings_of(config.model_path).get("r")
        remark(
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
    """Only a broken contract is an error here; a failure on one problem is for `on_env_error` to decide."""
    try:
        prompt, _ = reward_runner.pose(0)
        response = Response("The answer is 1.")
        if reward_runner.posed_a_dialogue:
            reward_runner.replay(0, prompt, [response])
        else:
            reward_runner.try_rewards(0, prompt, response)
    except EnvFailure as failure:
        if isinstance(failure.__cause__, RewardRefused):
            raise
        if isinstance(failure.__cause__, InvalidReward) and not skips_errors:  # Most likely a missing `return`.
            raise
    except UserError as error:
        raise UserError(
            f"{error} (evaluation set {reward_runner.task.name!r})" if reward_runner.task.name else str(error)
        ) from None


def _report_overlap(reward_runners: dict[str, RewardRunner], remark: Callable[[str], None]) -> None:
    training = problem_set(reward_runners[TRAIN].env)
    if training is None or len(reward_runners) == 1:
        return
    keys = {problem.key for problem in training}
    for name, reward_runner in reward_runners.items():
        problems = () if name == TRAIN else problem_set(reward_runner.env) or ()
        if shared := sum(problem.key in keys for problem in problems):
            remark(f"Overlap: {shared} of the {len(problems)} problems in {name!r} are also in the training data.")


def with_teacher_exported(config: LMConfig, remark: Callable[[str], None]) -> LMConfig:
    """If the teacher is a checkpoint or a run, exports it once into the cache, and returns a config that knows it."""
    path = Path(config.teacher_to_load or "")
    if not config.teacher_to_load or not (checkpoints.listed(path) or (path / checkpoints.MANIFEST).exists()):
        return config.with_context(findings=Findings()) if config.run_context.findings.exported_teacher else config
    checkpoint, _ = checkpoints.newest_whole(path, remark)
    digest = hashlib.sha256((checkpoint / checkpoints.MANIFEST).read_bytes()).hexdigest()[:16]
    folder = cached_folder(f"checkpoint-{digest}", lambda out: export(checkpoint, out, remark=remark))
    return config.with_context(findings=Findings(exported_teacher=str(folder)))


def _check_teacher(config: LMConfig, student: Codec) -> None:
    """The teacher reads the student's token ids, so each id must mean the same to both. The teacher may have more."""
    if not (source := config.teacher_source):
        return
    try:
        structure_of(source)
        check_has_weights(source)
        teacher = Codec(replace(source, chat_template=False))
    except UserError as error:
        raise UserError(f"training.teacher: {error}") from None
    if difference := _difference(student, teacher):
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
    ours, theirs = student.tokenizer.get_vocab(), teacher.tokenizer.get_vocab()
    if differing := sorted(token for token in ours if ours[token] != theirs.get(token)):
        return f"{len(differing)} tokens are missing or have other ids, such as {excerpt(differing[0])}"
    if student.encode(_SAMPLE_TEXT) != teacher.encode(_SAMPLE_TEXT):
        return "it splits the same text into other tokens"
    return None
