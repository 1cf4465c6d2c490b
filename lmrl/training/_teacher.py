"""Checks before start-up that the teacher can score the student's tokens, and makes a model of a checkpoint."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from lmrl.config.base import LMConfig
from lmrl.errors import UserError, excerpt
from lmrl.models._cache import cached_folder
from lmrl.models.codec import Codec
from lmrl.models.source import check_has_weights, structure_of
from lmrl.storage import checkpoints
from lmrl.storage.export import export

_SAMPLE_TEXT = "The teacher's answer is 1,234.5 (naïvely):\n\n  so  x² = −7."


def export_teacher(config: LMConfig, remark: Callable[[str], None]) -> None:
    """If the teacher is a checkpoint or a run, exports it once into the cache, and notes that folder in the config."""
    config.exported_teacher = None
    path = Path(config.teacher_to_load or "")
    if config.teacher_to_load and (checkpoints.listed(path) or (path / checkpoints.MANIFEST).exists()):
        checkpoint, _ = checkpoints.newest_whole(path, remark)
        digest = hashlib.sha256((checkpoint / checkpoints.MANIFEST).read_bytes()).hexdigest()[:16]
        folder = cached_folder(f"checkpoint-{digest}", lambda out: export(checkpoint, out, remark=remark))
        config.exported_teacher = str(folder)


def check_teacher(config: LMConfig, student: Codec) -> None:
    """The teacher reads the student's token ids, so each id must mean the same to both. Padding may differ."""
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
    if differing := sorted(token for token in ours | theirs if ours.get(token) != theirs.get(token)):
        return f"{len(differing)} tokens are missing or have other ids, such as {excerpt(differing[0])}"
    if student.encode(_SAMPLE_TEXT) != teacher.encode(_SAMPLE_TEXT):
        return "it splits the same text into other tokens"
    return None
