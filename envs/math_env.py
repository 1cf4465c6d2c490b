"""`lmrl/Math-v0`: problems from a data set, graded by Math-Verify."""

from collections.abc import Sequence

from lmrl import Problem, UserError
from lmrl.vocabulary import Messages

from .choices import shown_choices
from .data import Entry, ReadOptions, read_entries
from .graded import GradedEnv
from .instructions import DEFAULT_INSTRUCTION, looks_templated, says_how_to_answer, without_instruction


class MathEnv(GradedEnv):
    defaults = {"data": None, "instruction": DEFAULT_INSTRUCTION, "system_prompt": "", **vars(ReadOptions())}

    def problems(self) -> list[Problem]:
        if self.config["data"] is None:
            raise UserError("lmrl/Math-v0 needs env_config.data: a file, folder, glob, hub id or list of rows.")
        options = ReadOptions(**{key: self.config[key] for key in vars(ReadOptions())})
        return [self._problem_for(entry) for entry in read_entries(self.config["data"], options, self.remarks.append)]

    def _problem_for(self, entry: Entry) -> Problem:
        context, text = list(entry.context), entry.text
        if looks_templated(text) and not context:
            return Problem(text, entry.answers, responses=entry.responses)
        if system_prompt := self.config["system_prompt"]:
            context = [{"role": "system", "content": system_prompt}, *(m for m in context if m["role"] != "system")]
        instruction = self.config["instruction"]
        if instruction and not any(
            instruction in part or says_how_to_answer(part) for part in (text, *(m["content"] for m in context))
        ):
            if (
                instruction == DEFAULT_INSTRUCTION
                and entry.answers[0].isupper()
                and entry.answers[0] in shown_choices(text)
            ):
                instruction = f"Answer with the letter of your choice. {instruction}"
            text = f"{text}\n\n{instruction}"
        original = _prompt(entry.context, entry.text, entry.prefill)
        return Problem(
            _prompt(context, text, entry.prefill),
            entry.answers,
            original,
            without_instruction(entry.text),
            entry.responses,
        )


def _prompt(context: Sequence[dict[str, str]], text: str, prefill: str) -> str | Messages:
    begun = [{"role": "assistant", "content": prefill}] if prefill else []
    return [*context, {"role": "user", "content": text}, *begun] if context or begun else text
