"""`lmrl/Math-v0`: problems from a data set, graded by Math-Verify."""

from lmrl import Problem, UserError

from .data import Entry, ReadOptions, read_entries
from .graded import GradedEnv
from .instructions import DEFAULT_INSTRUCTION, says_how_to_answer, without_instruction


class MathEnv(GradedEnv):
    defaults = {"data": None, "instruction": DEFAULT_INSTRUCTION, "system_prompt": "", **vars(ReadOptions())}

    def problems(self) -> list[Problem]:
        if self.config["data"] is None:
            raise UserError("lmrl/Math-v0 needs env_config.data: a file, folder, glob, hub id or list of rows.")
        options = ReadOptions(**{key: self.config[key] for key in vars(ReadOptions())})
        return [self._problem_for(entry) for entry in read_entries(self.config["data"], options, self.remarks.append)]

    def _problem_for(self, entry: Entry) -> Problem:
        context, text = list(entry.context), entry.text
        if system_prompt := self.config["system_prompt"]:
            context = [{"role": "system", "content": system_prompt}, *(m for m in context if m["role"] != "system")]
        instructed = says_how_to_answer(text)
        statement = without_instruction(text) if instructed else text
        if self.config["instruction"] and not instructed and not any(says_how_to_answer(m["content"]) for m in context):
            text = f"{text}\n\n{self.config['instruction']}"
        prompt = [*context, {"role": "user", "content": text}] if context else text
        return Problem(prompt, entry.answers, statement, entry.responses)
