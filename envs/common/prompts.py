"""From an entry of a data file to the problem that is posed."""

from collections.abc import Sequence

from lmrl import Problem
from lmrl.types import Messages

from ..data import Entry
from ..text.choices import shown_choices
from ..text.instructions import DEFAULT_INSTRUCTION, looks_templated, says_how_to_answer, without_instruction


def problem_for(entry: Entry, instruction: str | None, system_prompt: str | None) -> Problem:
    context, text, gold = list(entry.context), entry.text, entry.answers or None
    if looks_templated(text) and not context:
        return Problem(text, gold, responses=entry.responses, data=entry.row)
    if system_prompt:
        context = [{"role": "system", "content": system_prompt}, *(m for m in context if m["role"] != "system")]
    parts = [text, *(message["content"] for message in context)]
    if instruction and not any(instruction in part or says_how_to_answer(part) for part in parts):
        if instruction == DEFAULT_INSTRUCTION and gold and gold[0].isupper() and gold[0] in shown_choices(text):
            instruction = f"Answer with the letter of your choice. {instruction}"
        text = f"{text}\n\n{instruction}"
    prompt, original = _prompt(context, text, entry.prefill), _prompt(entry.context, entry.text, entry.prefill)
    return Problem(prompt, gold, original, without_instruction(entry.text), entry.responses, entry.row)


def _prompt(context: Sequence[dict[str, str]], text: str, prefill: str) -> str | Messages:
    begun = [{"role": "assistant", "content": prefill}] if prefill else []
    return [*context, {"role": "user", "content": text}, *begun] if context or begun else text
