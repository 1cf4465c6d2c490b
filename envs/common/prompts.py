"""From an entry of a data file to the problem that is posed."""

from collections.abc import Sequence

from lmrl import Problem
from lmrl.types import Messages

from ..data import Entry
from ..text.choices import shown_choices
from ..text.instructions import DEFAULT_INSTRUCTION, looks_templated, says_how_to_answer, without_instruction


def problem_for(entry: Entry, instruction: str | None, system_prompt: str | None) -> Problem:
    context, text, gold = list(entry.context), entry.text, entry.answers or None
    if looks_templated(text) and not context and not entry.tool_turns:
        return Problem(text, gold, responses=entry.responses, data=entry.row)
    if system_prompt:
        context = [{"role": "system", "content": system_prompt}, *(m for m in context if m["role"] != "system")]
    parts = [text, *(message["content"] for message in context)]
    if instruction and not any(instruction in part or says_how_to_answer(part) for part in parts):
        if instruction == DEFAULT_INSTRUCTION and gold and gold[0].isupper() and gold[0] in shown_choices(text):
            instruction = f"Answer with the letter of your choice. {instruction}"
        text = f"{text.rstrip()}\n\n{instruction}"
    prompt, original = _prompt(context, text, entry), _prompt(entry.context, entry.text, entry)
    return Problem(prompt, gold, original, without_instruction(entry.text.strip()), entry.responses, entry.row)


def _prompt(context: Sequence[dict[str, str]], text: str, entry: Entry) -> str | Messages:
    following = list(entry.tool_turns)
    if entry.prefill:
        following.append({"role": "assistant", "content": entry.prefill})
    return [*context, {"role": "user", "content": text}, *following] if context or following else text


def identifying_text(prompt: str | Messages) -> str | Messages:
    """The prompt without white space around its messages, as the fingerprints in checkpoints have always had it."""
    if isinstance(prompt, str):
        return prompt if looks_templated(prompt) else prompt.strip()
    return [
        message if message["role"] == "assistant" else message | {"content": str(identifying_text(message["content"]))}
        for message in prompt
    ]
