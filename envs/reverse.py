"""`lmrl/Reverse-v0`: the ten-line example."""

from difflib import SequenceMatcher

import lmrl


class ReverseEnv(lmrl.TextEnv):
    """Asks for each of `words` spelled backwards. It is the shortest example of an environment."""

    def problems(self) -> list[lmrl.Problem]:
        words = self.config.get("words", ["stone", "river", "cloud", "apple", "tiger", "lemon"])
        return [lmrl.Problem(f"Spell '{word}' backwards.", answer=word[::-1]) for word in words]

    def reward(self, problem: lmrl.Problem, response: str) -> float:
        return SequenceMatcher(None, problem.answer, response.strip().lower()).ratio()
