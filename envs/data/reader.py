"""Reads problems with their golds, and reports every row that it leaves out."""

import dataclasses
import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from lmrl import UserError
from lmrl.errors import excerpt
from lmrl.types import Messages

from ..text.instructions import without_instruction
from .conversation import conversation, is_filled, messages_in, prefill, split_at_problem, split_last_turn
from .golds import golds_in_answer, golds_in_solution, is_placeholder
from .layouts import Layout, field
from .multiple_choice import Choices, choices_in, gold_letters
from .options import ReadOptions, Remark, Row, checked
from .sources import tables

_ROWS_THAT_DECIDE_THE_LAYOUT = 200
_NO_PROBLEM = "with an empty problem"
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


def read_entries(source: object, options: ReadOptions, remark: Remark) -> list[Entry]:
    entries: dict[str, Entry] = {}
    left_out = _LeftOut()
    for layout, rows in _laid_out(source, options, remark):
        table = _table_entries(layout, rows, options, left_out, remark)
        for row, entry in _with_letters(table, options, left_out, remark):
            others = [message["content"] for message in [*entry.context, *entry.tool_turns]]
            key = " ".join(" ".join([*others, entry.text, entry.prefill]).split())
            first = entries.setdefault(entry.text if key == entry.text else key, entry)  # One copy of equal text.
            if first is not entry:
                same = first.answers == entry.answers
                left_out.add("repeating an earlier problem" + ("" if same else " with another gold"), row)
                # A row of one response is another sample; a row with the same list again is only a copy.
                is_copy = len(entry.responses) > 1 and first.responses[: len(entry.responses)] == entry.responses
                if isinstance(first.responses, list) and not is_copy:
                    first.responses.extend(entry.responses)
    name = source if isinstance(source, str) else "the data"
    if not entries:
        raise UserError(" ".join([f"There are no usable problems in {name}.", *left_out.summary()]))
    for line in left_out.summary():
        remark(line + (" Their further responses were kept." if options.with_responses and "repeating" in line else ""))
    return list(entries.values())


def _table_entries(
    layout: Layout, rows: Iterator[Row], options: ReadOptions, left_out: "_LeftOut", remark: Remark
) -> Iterator[tuple[Row, Entry, Choices | None]]:
    problem_columns, choice_columns = layout.problem_columns(), layout.choice_columns()
    gold_column, is_solution = layout.gold_column()
    response_column = layout.response_column(for_training=False) if options.with_responses else None
    if not options.with_responses:  # Scoring makes no prompts.
        _remark_on_unused_text(layout, problem_columns, [*choice_columns, gold_column], remark)
    for row in rows:
        if options.difficulty and not _is_within(row, options.difficulty):
            left_out.add("outside the difficulty range", row)
            continue
        choices = choices_in(row, choice_columns, problem_columns)
        if not (messages := conversation(row, problem_columns, choices)):
            left_out.add(_NO_PROBLEM, row)
            continue
        golds = _golds(row, gold_column, is_solution)
        if not golds:
            left_out.add("with no usable gold", row)
            continue
        if choices and choices.right:
            golds, choices = [choices.right], None
        elif not choices and all(map(is_placeholder, golds)):
            left_out.add("whose gold is only a placeholder", row)
            continue
        golds = golds if choices else [_with_decimal_point(gold, row, options.decimal) for gold in golds]
        entry = _entry(row, problem_columns, messages, golds)
        if response_column:
            entry.responses = _responses(row, response_column)
        yield row, entry, choices


def _entry(row: Row, columns: Sequence[str], messages: Messages, golds: list[str]) -> Entry:
    context, text, tool_turns = split_at_problem(messages)
    return Entry(text, golds, context or (), (), prefill(row, columns), row.fields, tool_turns or ())


def _golds(row: Row, column: str, is_solution: bool) -> list[str]:
    """In a conversation, the solution is the assistant's last message."""
    value = field(row.fields, column)
    if not is_solution:
        return golds_in_answer(value)
    is_chat = isinstance(value, str) or (isinstance(value, list) and all(isinstance(item, dict) for item in value))
    if is_chat and (messages := messages_in(row, value)):
        value = messages[-1]["content"] if messages[-1]["role"] == "assistant" else ""
    return golds_in_solution(value)


def _remark_on_unused_text(
    layout: Layout, problem_columns: Sequence[str], others: Sequence[str | None], remark: Remark
) -> None:
    for column in layout.unused_text(problem_columns, others):
        remark(
            f"Warning: the column {column!r} holds long text that is not used in the prompt. If the model needs it, "
            f"set `problem_column` to {'+'.join([column, *problem_columns])!r}."
        )


def _with_letters(
    table: Iterator[tuple[Row, Entry, Choices | None]], options: ReadOptions, left_out: "_LeftOut", remark: Remark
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
    letters = iter(gold_letters(held[0][0].source, golds, options.choice_golds, remark))
    for row, entry, choices in held:
        entry.answers = next(letters) if choices else entry.answers
        if entry.answers:
            yield row, entry
        else:
            left_out.add("whose gold is none of the choices", row)


def read_rows(source: object, options: ReadOptions, remark: Remark) -> list[Entry]:
    """Every row that has a problem, repeats too. Its gold is given where one can be told, and is never asked for."""
    entries, left_out = [], _LeftOut()
    for layout, rows in _laid_out(source, options, remark):
        columns = layout.problem_columns(prefers_prompt=True)
        choice_columns = layout.choice_columns() if options.choices_column else []
        try:
            gold_column, is_solution = layout.gold_column()
        except UserError:
            if options.answer_column:
                raise
            gold_column, is_solution = "", False
        _remark_on_unused_text(layout, columns, [*choice_columns, gold_column], remark)
        for row in rows:
            if options.difficulty and not _is_within(row, options.difficulty):
                left_out.add("outside the difficulty range", row)
            elif messages := conversation(row, columns, choices_in(row, choice_columns, columns)):
                entries.append(_entry(row, columns, messages, _golds(row, gold_column, is_solution)))
            else:
                left_out.add(_NO_PROBLEM, row)
    left_out.report(
        remark,
        None if entries else f"There are no usable problems in {source if isinstance(source, str) else 'the data'}.",
    )
    return entries


def read_demonstrations(source: object, remark: Remark, **settings: Any) -> list[tuple[Messages, str]]:
    """Prompts, each with a response to imitate. No gold is needed."""
    options = ReadOptions(**settings)
    demonstrations = []
    left_out = _LeftOut()
    for layout, rows in _laid_out(source, options, remark):
        column = layout.response_column(for_training=True)
        columns = layout.problem_columns() if column or options.problem_column else None
        choice_columns = layout.choice_columns() if column else []
        if columns:
            _remark_on_unused_text(layout, columns, [*choice_columns, column], remark)
        for row in rows:
            chat = columns or ["messages" if field(row.fields, "messages") else "conversations"]
            completion = _completion_messages(row, column) if column else None
            is_dialogue = completion is not None or not column
            messages = conversation(row, chat, choices_in(row, choice_columns, chat), for_training=is_dialogue)
            if not messages:
                left_out.add(_NO_PROBLEM, row)
                continue
            if column and not is_dialogue:
                responses = _responses(row, column)
            else:
                messages, responses = split_last_turn(messages + (completion or []))
                if messages and not responses:
                    demonstrations.append((messages, ""))
                    continue
            responses = [response for response in responses if response.strip()]
            if not responses or not messages:
                left_out.add("with no response", row)
            demonstrations += [(messages, response) for response in responses if messages]
    left_out.report(remark, None if demonstrations else f"There are no responses to learn from in {source}.")
    return demonstrations


def read_statements(source: object, remark: Remark) -> Iterator[str]:
    """Each row's problem without its instruction, to find overlap by. No gold is needed."""
    for layout, rows in _laid_out(source, ReadOptions(), remark):
        columns, choice_columns = layout.problem_columns(), layout.choice_columns()
        chats = (conversation(row, columns, choices_in(row, choice_columns, columns)) for row in rows)
        yield from (without_instruction(split_at_problem(chat)[1].strip()) for chat in chats if chat)


def _laid_out(source: object, options: ReadOptions, remark: Remark) -> Iterator[tuple[Layout, Iterator[Row]]]:
    for table in tables(source, options, remark):
        rows = (row for row in map(checked, table) if any(map(is_filled, row.fields.values())))
        if sample := list(islice(rows, _ROWS_THAT_DECIDE_THE_LAYOUT)):
            yield Layout(sample, options), chain(sample, rows)


def _completion_messages(row: Row, column: str) -> Messages | None:
    """The response as messages, where it has TRL's conversational format."""
    value = field(row.fields, column)
    is_list_of_texts = isinstance(value, list) and not any(isinstance(item, dict) for item in value)
    return None if is_list_of_texts else messages_in(row, value)


def _responses(row: Row, column: str) -> list[str]:
    if messages := _completion_messages(row, column):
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
        known = f" It has {excerpt(list(levels), 300)}." if isinstance(levels, dict) else ""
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

    def add(self, reason: str, row: Row) -> None:
        self._counts[reason] += 1
        self._first.setdefault(reason, row.place)

    def report(self, remark: Remark, failure: str | None) -> None:
        if failure:
            raise UserError(" ".join([failure, *self.summary()]))
        for line in self.summary():
            remark(line)

    def summary(self) -> list[str]:
        return [
            f"Left out {count} row{'s' * (count > 1)} {reason} (first: {self._first[reason]})."
            for reason, count in self._counts.items()
        ]
