"""What can be said about data without a model: scores of responses made elsewhere, and overlap."""

from collections.abc import Sequence
from typing import Any

import PIL.Image

from lmrl import plugins
from lmrl.env_api.factory import make_env, problem_set, remarks
from lmrl.errors.messages import logger
from lmrl.files.jsonl import Record
from lmrl.files.pictures import as_text
from lmrl.types import Problem, Response


def score(env_id: str, env_config: dict[str, Any], source: str) -> list[Record]:
    with make_env(env_id, env_config | {"data": source, "with_responses": True}) as env:
        for line in remarks(env):
            logger.warning(line)
        problems = problem_set(env) or ()
        start = env.get_wrapper_attr("start_reward")
        started = [[start(problem, Response(text)) for text in problem.responses] for problem in problems]
        records = []
        for problem, futures in zip(problems, started, strict=True):
            rewards, infos = zip(*(future.result() for future in futures), strict=True)
            records.append({"responses": problem.responses, "rewards": rewards, "infos": infos})
    return records


def keys_in(sources: Sequence[str], problem_column: str | None = None) -> set[str]:
    """The keys of these files' problems. Each is read from `problem_column` if its file has that."""
    read = plugins.load("readers", "statements")
    keys: set[str] = set()
    for source in sources:
        found = {problem.key for problem in read(source, problem_column)}
        if not found:
            logger.warning(f"Warning: {source} holds no problem, so none can overlap with it.")
        keys |= found
    return keys


def problem_row(problem: Problem) -> Record:
    """The problem as a row that reads back the same."""
    original = problem.original or problem.prompt
    if isinstance(original, str):
        return {"problem": original, "answers": problem.answer}
    return {"problem": Problem(original).text, "answers": problem.answer, "prompt": original}


def with_pictures(row: Record, problem: Problem) -> Record:
    """A row for a JSON file in any folder, with the problem's pictures under `images`."""
    if not problem.images:
        return row
    others = {name: value for name, value in row.items() if not _holds_a_picture(value)}
    return others | {"images": [as_text(image) for image in problem.images]}


def _holds_a_picture(value: object) -> bool:
    if isinstance(value, dict | list | tuple):
        return any(map(_holds_a_picture, value.values() if isinstance(value, dict) else value))
    return isinstance(value, bytes | PIL.Image.Image)
