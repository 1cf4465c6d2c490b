"""Reads problems with their golds, and reports every row that it leaves out.

`_prompts` is the one loop over rows. Each reader gives it a function that chooses a table's `_Columns`.
"""

import dataclasses
import json
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, groupby, islice
from typing import Any, NamedTuple

from lmrl import Problem, UserError
from lmrl.errors import counted, excerpt
from lmrl.errors.messages import logger
from lmrl.types import Messages
from lmrl.types.pictures import Image, digest_images

from ..text.instructions import without_instruction
from .conversation import conversation, is_filled, messages_in, prefill, split_at_problem, split_last_turn
from .golds import as_one_list, golds_in_answer, golds_in_solution, holds_an_object, is_placeholder, same_golds
from .layouts import Layout, field
from .multiple_choice import Choices, choices_in, gold_letters
from .options import ReadOptions, Row, checked
from .pictures import picture_columns, take_pictures
from .sources import tables

_ROWS_THAT_DECIDE_THE_LAYOUT = 200
_DISPUTED = "of problems that are repeated with different golds"
_REPEATED = "repeating an earlier problem"
_ROLES = {"system", "developer", "user", "assistant", "tool"}
_DECIMAL_COMMA = re.compile(r"-?(?:\d+|\d{1,3}(?:\.\d{3})+),\d+")
_THOUSANDS_COMMA = re.compile(r"-?[1-9]\d{0,2},\d{3}")


@dataclass(slots=True)
class Entry:
    """One problem as the reader understood it: its text, its gold answers and what came with them."""

    text: str
    answers: list[str]
    context: Sequence[dict[str, str]] = ()
    """Chat messages that come before the problem."""
    responses: Sequence[str] = ()
    prefill: str = ""
    """The beginning of the assistant's message, which the model is to continue."""
    row: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    tool_turns: Sequence[dict[str, str]] = ()
    """Tool calls and their results that follow the problem in the prompt."""
    structured_gold: Any = None
    """The gold's cell as it is, if it holds an object. Only a reward of the user's can know what that means."""
    images: Sequence[Image] = ()
    place: str | None = None
    """Its row, if it has pictures."""


@dataclass(frozen=True, eq=False)
class _Columns:
    """Which of one table's columns hold what."""

    problem: Sequence[str]
    """Empty where each row is a whole conversation."""
    choices: Sequence[str] = ()
    gold: str = ""
    gold_is_solution: bool = False
    response: str | None = None
    is_for_training: bool = False


class _Prompt(NamedTuple):
    """A row that has a problem."""

    row: Row
    columns: _Columns
    messages: Messages
    choices: Choices | None
    images: Sequence[Image]

    def entry(self, golds: list[str]) -> Entry:
        context, text, tool_turns = split_at_problem(self.messages)
        start = prefill(self.row, self.columns.problem)
        cell = field(self.row.fields, self.columns.gold)
        structured = cell if holds_an_object(cell) else None
        entry = Entry(text, golds, context or (), (), start, self.row.fields, tool_turns or (), structured)
        if self.images:
            entry.images = self.images
            entry.place = self.row.place
        return entry


def _prompts(
    source: object,
    options: ReadOptions,
    columns_of: Callable[[Layout], _Columns],
    left_out: "_LeftOut",
    warns_of_unused_text: bool = True,
) -> Iterator[_Prompt]:
    for table in tables(source, options):
        rows = (row for row in map(checked, table) if any(map(is_filled, row.fields.values())))
        sample = list(islice(rows, _ROWS_THAT_DECIDE_THE_LAYOUT))
        if not sample:
            continue
        layout = Layout(sample, options)
        columns = columns_of(layout)
        if warns_of_unused_text and columns.problem:
            _warn_of_unused_text(layout, columns)
        with_pictures = picture_columns(sample, options)
        if isinstance(options.image_column, str):
            layout.require(options.image_column)
        for row in chain(sample, rows):
            if options.difficulty and not columns.is_for_training and not _is_within(row, options.difficulty):
                left_out.add("outside the difficulty range", row)
                continue
            problem = columns.problem or ["messages" if field(row.fields, "messages") else "conversations"]
            choices = choices_in(row, columns.choices, problem)
            messages = conversation(row, problem, choices, for_training=_is_dialogue(row, columns))
            if messages:
                for role in {message["role"] for message in messages} - _ROLES:
                    hint = (
                        "It goes to the chat template as it is, and is never learned. Rename it if it is a known one."
                    )
                    left_out.note(f"The role {excerpt(role)} is unknown", row, hint)
                yield _Prompt(row, columns, messages, choices, take_pictures(row, with_pictures, messages))
            else:
                left_out.add("with an empty problem", row)


def read_entries(source: object, options: ReadOptions) -> list[Entry]:
    """Each distinct problem that has a usable gold."""

    def columns_of(layout: Layout) -> _Columns:
        found = _Columns(layout.problem_columns(), layout.choice_columns(), *layout.gold_column())
        if options.with_responses:
            return dataclasses.replace(found, response=layout.response_column(False))
        return found

    entries: dict[str, Entry] = {}
    disputed: dict[str, Row] = {}
    left_out = _LeftOut()
    prompts = _prompts(source, options, columns_of, left_out, warns_of_unused_text=not options.with_responses)
    for _, table in groupby(prompts, lambda prompt: prompt.columns):
        with_golds = filter(None, (_with_golds(prompt, options, left_out) for prompt in table))
        for row, entry in _with_letters(with_golds, options, left_out):
            _add_unless_repeated(entries, disputed, row, entry, left_out)
    for key, row in disputed.items():
        del entries[key]
        left_out.add(_DISPUTED, row)
    left_out.report(None if entries else _no_problems(source))
    if options.with_responses and left_out.has(_REPEATED):
        logger.warning("The further responses of repeated problems were kept.")
    return list(entries.values())


def read_rows(source: object, options: ReadOptions, warns_of_unused_text: bool = True) -> list[Entry]:
    """Every row that has a problem, repeats too. Its gold is given where one can be told, and is never asked for."""

    def columns_of(layout: Layout) -> _Columns:
        problem = layout.problem_columns(prefers_prompt=True)
        choices = layout.choice_columns() if options.choices_column else []
        try:
            return _Columns(problem, choices, *layout.gold_column())
        except UserError:
            if options.answer_column:
                raise
            return _Columns(problem, choices)

    left_out = _LeftOut()
    entries = [
        prompt.entry(_golds(prompt, options, left_out))
        for prompt in _prompts(source, options, columns_of, left_out, warns_of_unused_text)
    ]
    left_out.report(None if entries else _no_problems(source))
    return entries


def read_demonstrations(source: object, **settings: Any) -> list[tuple[Messages, str]]:
    """Prompts, each with a response to imitate. No gold is needed."""
    options = ReadOptions.read(settings)

    def columns_of(layout: Layout) -> _Columns:
        response = layout.response_column(for_training=True)
        problem = layout.problem_columns() if response or options.problem_column else ()
        return _Columns(problem, layout.choice_columns() if response else (), response=response, is_for_training=True)

    demonstrations = []
    left_out = _LeftOut()
    for prompt in _prompts(source, options, columns_of, left_out):
        if prompt.images:
            raise UserError(
                f"{prompt.row.place} has a picture, and demonstrations cannot have any. To use the text alone, set "
                "`image_column` to false."
            )
        found = _demonstrations(prompt)
        if found:
            demonstrations += found
        else:
            left_out.add("with no response", prompt.row)
    left_out.report(None if demonstrations else f"There are no responses to learn from in {source}.")
    return demonstrations


def read_statements(source: object, problem_column: str | list[str] | None = None) -> Iterator[Problem]:
    """Each row's problem without its instruction, to find overlap by. `problem_column` counts where a table has it."""

    def columns_of(layout: Layout) -> _Columns:
        return _Columns(layout.present(problem_column) or layout.problem_columns(), layout.choice_columns())

    for prompt in _prompts(source, ReadOptions(), columns_of, _LeftOut(), warns_of_unused_text=False):
        yield Problem(without_instruction(split_at_problem(prompt.messages)[1].strip()), images=prompt.images)


def _no_problems(source: object) -> str:
    return f"There are no usable problems in {source if isinstance(source, str) else 'the data'}."


def _with_golds(
    prompt: _Prompt, options: ReadOptions, left_out: "_LeftOut"
) -> tuple[Row, Entry, Choices | None] | None:
    row = prompt.row
    choices = prompt.choices
    golds = _golds(prompt, options, left_out)
    if not golds:
        left_out.add("with no usable gold", row)
        return None
    if choices and choices.right:
        golds = [choices.right]
        choices = None
    elif not choices and all(map(is_placeholder, golds)):
        left_out.add("whose gold is only a placeholder", row)
        return None
    entry = prompt.entry(golds if choices else [_with_decimal_point(gold, row, options.decimal) for gold in golds])
    if prompt.columns.response:
        entry.responses = _responses(row, prompt.columns.response)
    return row, entry, choices


def _add_unless_repeated(
    entries: dict[str, Entry], disputed: dict[str, Row], row: Row, entry: Entry, left_out: "_LeftOut"
) -> None:
    """If a repeat has another gold, either may be wrong, so the problem is `disputed`."""
    others = [message["content"] for message in [*entry.context, *entry.tool_turns]]
    key = " ".join(" ".join([*others, entry.text, entry.prefill]).split())
    if entry.images:
        key += digest_images(entry.images)
    first = entries.setdefault(entry.text if key == entry.text else key, entry)  # One copy of equal text.
    if first is not entry:
        if not same_golds(first.answers, entry.answers):
            disputed.setdefault(key, row)
        left_out.add(_DISPUTED if key in disputed else _REPEATED, row)
        # A row of one response is another sample; a row with the same list again is only a copy.
        is_copy = len(entry.responses) > 1 and first.responses[: len(entry.responses)] == entry.responses
        if isinstance(first.responses, list) and not is_copy:
            first.responses.extend(entry.responses)


def _is_dialogue(row: Row, columns: _Columns) -> bool:
    """Whether the response to imitate is the last turn of a conversation."""
    return columns.is_for_training and (not columns.response or _completion_messages(row, columns.response) is not None)


def _demonstrations(prompt: _Prompt) -> list[tuple[Messages, str]]:
    row = prompt.row
    column = prompt.columns.response
    messages = prompt.messages
    if column:  # Only that column is to be learned.
        unlearned: dict[str, Any] = {"weight": 0}
        messages = [each | unlearned if each["role"] == "assistant" else each for each in messages]
    if column and not _is_dialogue(row, prompt.columns):
        responses = _responses(row, column)
    else:
        completion = _completion_messages(row, column) if column else None
        messages, responses = split_last_turn(messages + (completion or []))
        if messages and not responses:  # The last turn is a tool call.
            return [(messages, "")]
    return [(messages, response) for response in responses if messages and response.strip()]


def _golds(prompt: _Prompt, options: ReadOptions, left_out: "_LeftOut") -> list[str]:
    """In a conversation, the solution is the assistant's last message."""
    value = field(prompt.row.fields, prompt.columns.gold)
    if not prompt.columns.gold_is_solution:
        if isinstance(value, list) and len(value) > 1 and not prompt.choices:
            if options.list_golds is None:
                is_one = _is_one_list(value, prompt)
            else:
                is_one = options.list_golds == "one"
            if options.list_golds is None:
                read_as, other = ("one answer", "alternatives") if is_one else ("alternatives", "one")
                hint = f"To change that, set `list_golds` to {other}."
                if not is_one:
                    hint += " Where a problem asks for all solutions, different numbers are all needed."
                left_out.note(f"A gold that is a list was read as {read_as}", prompt.row, hint)
            if is_one:
                return [as_one_list(value)]
        return golds_in_answer(value)
    is_chat = isinstance(value, str) or (isinstance(value, list) and all(isinstance(item, dict) for item in value))
    if is_chat and (messages := messages_in(prompt.row, value)):
        value = messages[-1]["content"] if messages[-1]["role"] == "assistant" else ""
    return golds_in_solution(value)


def _is_one_list(value: list[Any], prompt: _Prompt) -> bool:
    """Alternatives are different ways to write an answer, so they are texts, or stand in a column such as `answers`."""
    kind = field(prompt.row.fields, "answer_type")
    if kind:
        return "list" in str(kind).lower() or not any(isinstance(item, str) for item in value)
    return not any(isinstance(item, str | dict) for item in value) and not prompt.columns.gold.lower().endswith("s")


def _warn_of_unused_text(layout: Layout, columns: _Columns) -> None:
    for column in layout.unused_text(columns.problem, [*columns.choices, columns.gold, columns.response]):
        logger.warning(
            f"Warning: the column {column!r} holds long text that is not used in the prompt. If the model needs it, "
            f"set `problem_column` to {'+'.join([column, *columns.problem])!r}."
        )


def _with_letters(
    table: Iterator[tuple[Row, Entry, Choices | None]], options: ReadOptions, left_out: "_LeftOut"
) -> Iterator[tuple[Row, Entry]]:
    """From the first row with choices on, a table is held back: what its golds mean is decided from all of them."""
    held: list[tuple[Row, Entry, Choices | None]] = []
    for row, entry, choices in table:
        if choices or held:
            held.append((row, entry, choices))
        else:
            yield row, entry
    if not held:
        return
    golds = [(entry.answers, choices) for _, entry, choices in held if choices]
    letters = iter(gold_letters(held[0][0].source, golds, options.choice_golds))
    for row, entry, choices in held:
        if choices:
            entry.answers = next(letters)
        if entry.answers:
            yield row, entry
        else:
            left_out.add("whose gold is none of the choices", row)


def _completion_messages(row: Row, column: str) -> Messages | None:
    """The response as messages, where it has TRL's conversational format."""
    value = field(row.fields, column)
    is_list_of_texts = isinstance(value, list) and not any(isinstance(item, dict) for item in value)
    if is_list_of_texts:
        return None
    return messages_in(row, value)


def _responses(row: Row, column: str) -> list[str]:
    messages = _completion_messages(row, column)
    if messages:
        return [message["content"] for message in messages if message["role"] == "assistant"][-1:] or [""]
    value = field(row.fields, column)
    if isinstance(value, str) and value.startswith(('["', "['")):
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            value = [value]
    responses = value if isinstance(value, list) else [value]
    if not responses or not all(isinstance(response, str) for response in responses):
        raise UserError(f"{row.place}: {column!r} must hold text or a list of texts, not {excerpt(value)}.")
    return list(responses)


def _is_within(row: Row, wanted: dict[str, Any]) -> bool:
    levels = field(row.fields, "extra_info.model_difficulty") or field(row.fields, "model_difficulty")
    if not isinstance(levels, dict) or wanted["model"] not in levels:
        if isinstance(levels, dict):
            known = f" It has {excerpt(list(levels), 300)}."
        else:
            known = ""
        raise UserError(f"{row.place}: extra_info.model_difficulty has no entry for {wanted['model']!r}.{known}")
    level = levels[wanted["model"]]
    return isinstance(level, int | float) and wanted.get("min", -math.inf) <= level <= wanted.get("max", math.inf)


def _with_decimal_point(gold: str, row: Row, decimal: str | None) -> str:
    if decimal == "." or "," not in gold or not _DECIMAL_COMMA.fullmatch(gold):
        return gold
    if decimal == ",":
        return gold.replace(".", "").replace(",", ".")
    if row.decimal_comma_possible and not _THOUSANDS_COMMA.fullmatch(gold):
        raise UserError(
            f"{row.place}: in a file with semicolons, the gold {gold!r} may have a decimal comma or be two numbers. "
            "Set `decimal` to ',' or '.'."
        )
    return gold


class _LeftOut:
    def __init__(self) -> None:
        self._counts: dict[str, int] = defaultdict(int)
        self._first: dict[str, str] = {}
        self._notes: dict[str, str] = {}

    def add(self, reason: str, row: Row) -> None:
        self._counts[reason] += 1
        self._first.setdefault(reason, row.place)

    def has(self, reason: str) -> bool:
        return reason in self._counts

    def note(self, what: str, row: Row, hint: str) -> None:
        """For a row that is kept, but may have been misread."""
        self._notes.setdefault(what, f"{what} (first: {row.place}). {hint}")

    def report(self, failure: str | None) -> None:
        if failure:
            raise UserError(" ".join([failure, *self.summary()]))
        for line in self.summary():
            logger.warning(line)

    def summary(self) -> list[str]:
        return [
            f"Left out {counted(count, 'row')} {reason} (first: {self._first[reason]})."
            for reason, count in self._counts.items()
        ] + list(self._notes.values())
