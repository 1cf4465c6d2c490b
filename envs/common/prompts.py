"""From an entry of a data file to the problem that is posed."""

from collections.abc import Sequence
from dataclasses import replace

from lmrl import Problem, UserError
from lmrl.errors import excerpt
from lmrl.errors.messages import logger
from lmrl.types import Messages

from ..data import Entry, read_demonstrations
from ..text.choices import shown_choices
from ..text.instructions import DEFAULT_INSTRUCTION, looks_templated, says_how_to_answer, without_instruction


def problem_for(entry: Entry, instruction: str | None, system_prompt: str | None) -> Problem:
    context = list(entry.context)
    text = entry.text
    gold = entry.answers or None
    if looks_templated(text) and not context and not entry.tool_turns:
        return Problem(text, gold, responses=entry.responses, data=entry.row, images=entry.images, place=entry.place)
    if system_prompt:
        context = [{"role": "system", "content": system_prompt}, *(m for m in context if m["role"] != "system")]
    parts = [text, *(message["content"] for message in context)]
    if instruction and not any(instruction in part or says_how_to_answer(part) for part in parts):
        if instruction == DEFAULT_INSTRUCTION and gold and gold[0].isupper() and gold[0] in shown_choices(text):
            instruction = f"Answer with the letter of your choice. {instruction}"
        text = f"{text.rstrip()}\n\n{instruction}"
    prompt = _prompt(context, text, entry)
    original = _prompt(entry.context, entry.text, entry)
    statement = without_instruction(entry.text.strip())
    return Problem(prompt, gold, original, statement, entry.responses, entry.row, entry.images, entry.place)


def _prompt(context: Sequence[dict[str, str]], text: str, entry: Entry) -> str | Messages:
    following = list(entry.tool_turns)
    if entry.prefill:
        following.append({"role": "assistant", "content": entry.prefill})
    if context or following:
        return [*context, {"role": "user", "content": text}, *following]
    return text


class WorkedExamples:
    """Solved problems that a prompt shows before its own problem, so that a small or base model knows how to answer.

    Args:
        source: A list of rows or a file, in any layout that `lmrl sft` reads.
        style: "turns" shows them as earlier turns of the chat. "text" puts all into one message, on lines that begin
            with `Q:` and `A:`, which suits a model with no chat template.
        instruction: What the environment adds to its problems. The examples get it too.
    """

    def __init__(self, source: object, style: str, instruction: str | None) -> None:
        self._style = style
        self._turns: Messages = []
        self._keys: set[str] = set()
        try:
            demonstrations = [] if source == [] else read_demonstrations(source)
        except UserError as error:
            raise UserError(f"env_config.worked_examples: {error}") from None
        for messages, response in demonstrations:
            example = problem_for(Entry(messages[-1]["content"], []), instruction, None)
            self._keys.add(example.key)
            self._turns += [{"role": "user", "content": example.text}, {"role": "assistant", "content": response}]

    def shown_before(self, problems: list[Problem]) -> list[Problem]:
        """The same problems, with the examples in their prompts."""
        if not self._turns:
            return problems
        given_away = sum(problem.key in self._keys for problem in problems)
        if given_away:
            logger.warning(f"Warning: the worked examples give away the answer to {given_away} of the problems.")
        return [replace(problem, prompt=self._prompt(problem)) for problem in problems]

    def _prompt(self, problem: Problem) -> str | Messages:
        messages = problem.prompt
        if isinstance(messages, str):
            if looks_templated(messages):
                raise UserError(
                    f"Worked examples cannot be added to a prompt that already has a chat template: {excerpt(messages)}"
                )
            messages = [{"role": "user", "content": messages}]
        system = [message for message in messages if message["role"] == "system"]
        dialogue = self._turns + [message for message in messages if message["role"] != "system"]
        if self._style == "turns":
            return system + dialogue
        text = "".join(f"{message['content']}\n\n" for message in system)
        for message in dialogue:
            text += f" {message['content']}\n\n" if message["role"] == "assistant" else f"Q: {message['content']}\nA:"
        return text.removesuffix("\n\n")  # The model continues an answer that the data has begun.


def identifying_text(prompt: str | Messages) -> str | Messages:
    """The prompt without white space around its messages, as the fingerprints in checkpoints have always had it."""
    if isinstance(prompt, str):
        if looks_templated(prompt):
            return prompt
        return prompt.strip()
    return [
        message if message["role"] == "assistant" else message | {"content": str(identifying_text(message["content"]))}
        for message in prompt
    ]
