"""`lmrl/Arithmetic-v0`: generated sums, differences and products."""

import operator
import zlib
from itertools import product
from typing import Literal

from lmrl import Problem, UserError

from .graded import GradedEnv
from .grading import GradingOptions

_OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_MAX_OPERANDS = 1000


class ArithmeticSettings(GradingOptions):
    """The `env_config` of `ArithmeticEnv`."""

    split: Literal["train", "test"] = "train"
    low: int = 2
    high: int = 20
    operations: str = "+"
    held_out_share: float = 0.2


class ArithmeticEnv(GradedEnv):
    """Poses generated problems such as "What is 7 + 12?", with a held-out `split`, and rewards 1 or 0.

    `low` and `high` bound the operands, `operations` has any of `+-*`, and `held_out_share` of the problems are in the
    split "test". `3 + 5` and `5 + 3` are in the same split.
    """

    settings_class = ArithmeticSettings

    def problems(self) -> list[Problem]:
        operations = self.settings.operations
        operands = range(self.settings.low, self.settings.high + 1)
        if not operations or not set(operations) <= set(_OPERATIONS):
            raise UserError(f"env_config.operations must be one or more of the characters '+-*', not {operations!r}.")
        if not 0 < len(operands) <= _MAX_OPERANDS:
            raise UserError(f"The range from env_config.low to env_config.high must span 1 to {_MAX_OPERANDS} numbers.")
        return [
            Problem(f"What is {a} {sign} {b}?", [str(_OPERATIONS[sign](a, b))])
            for sign, a, b in product(dict.fromkeys(operations), operands, operands)
            if self._is_held_out(a, b) == (self.settings.split == "test")
        ]

    def _is_held_out(self, a: int, b: int) -> bool:
        # 3 + 5 and 5 + 3 fall on the same side, or training would give the held-out answer away.
        return zlib.crc32(f"{min(a, b)} {max(a, b)}".encode()) % 1000 < 1000 * self.settings.held_out_share
