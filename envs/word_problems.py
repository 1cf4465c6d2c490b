"""`lmrl/WordProblems-v0`: generated arithmetic word problems, in splits that share no wording."""

from lmrl import UserError

from .data import Entry
from .math_env import MathEnv, MathSettings
from .stories.generator import SPLITS, StoryOptions, stories

_WORKED_EXAMPLES = [
    {"problem": "Eva shares 18 figs among 3 boys. How many figs does each boy get?", "response": "18 / 3 = 6"},
    {"problem": "Ann has 4 bags. Each has 5 plums in it. How many plums does she have?", "response": "4 * 5 = 20"},
    {"problem": "Sam had 12 nuts. He ate 5 of them. How many nuts are left?", "response": "12 - 5 = 7"},
    {"problem": "Tom has 6 kites. He gets 3 more. How many kites does he have?", "response": "6 + 3 = 9"},
]
_TWO_STEP_EXAMPLES = [
    {"problem": "Tom has 6 kites, gets 3 more and loses 2. How many has he now?", "response": "6 + 3 = 9, 9 - 2 = 7"},
    {"problem": "Ann has 4 bags of 5 plums, and 3 more plums. How many in all?", "response": "4 * 5 = 20, 20 + 3 = 23"},
    {"problem": "Eva eats 2 of 20 figs. 3 boys share the rest. How many each?", "response": "20 - 2 = 18, 18 / 3 = 6"},
]


class WordProblemSettings(MathSettings, StoryOptions):
    """The `env_config` of `WordProblemsEnv`."""

    instruction: str | None = ""


class WordProblemsEnv(MathEnv):
    """Poses generated word problems after a few worked examples, and rewards a right final answer with 1.

    `split` is train, validation or test, and the splits share no wording. `operations` has any of `+-*/`, `kinds` any
    of plain, comparison, unknown_start and distractor, and `steps` is 1 or 2. `max_term` and `max_factor` bound the
    numbers, and `size` is the number of problems. With `data`, that file's problems are posed in the same way instead.
    All other settings are those of `MathEnv`.

    Example:
        config.environment("lmrl/WordProblems-v0", env_config={"kinds": ["plain", "comparison"], "max_term": 50})
    """

    settings_class = WordProblemSettings

    def entries(self) -> list[Entry]:
        if self.config["data"] is not None:
            return super().entries()
        split = self.config["split"] or "train"
        if split not in SPLITS:
            raise UserError(f"env_config.split must be 'train', 'validation' or 'test', not {split!r}.")
        entries = []
        for text, answer, solution, wording in stories(split, self.settings):
            row = {"problem": text, "answer": answer, "solution": solution, "wording": wording.text}
            row |= {"kind": wording.kind, "operations": wording.operations}
            entries.append(Entry(text, [str(answer)], row=row))
        return entries

    def default_examples(self) -> list[dict[str, str]]:
        if self.config["steps"] == 1:
            return _WORKED_EXAMPLES
        return _TWO_STEP_EXAMPLES
