"""The check at start-up that an engine samples with a patch as it does without."""

from lmrl.errors import first_line
from lmrl.errors.messages import logger
from lmrl.patches.switch import Patch
from lmrl.sampling.engines.base import Completion, Engine, Job

_PROMPTS = ([3, 5, 4, 6], [3, 5, 7])
"""Two that begin alike. Every vocabulary has these ids."""
_NEW_TOKENS = 3


class PatchCheck:
    """Records an idle engine's greedy responses to a small example, to compare with them once a patch is on."""

    def __init__(self, engine: Engine, max_length: int | None, precision: str) -> None:
        self._engine = engine
        self.remarks: list[str] = []
        """For the user, why a patch has failed."""
        self._tolerance = 0.2 if "16" in precision else 1e-3
        self._fits = max_length is None or max_length >= len(_PROMPTS[0]) + _NEW_TOKENS
        self._expected = self._sample() if self._fits else []

    def passes(self, patch: Patch) -> bool:
        """Whether the engine still gives those log-probabilities. If not, the caller must take the patch off."""
        if not self._fits:
            return False
        try:
            if all(self._agree(*pair) for pair in zip(self._expected, self._sample(), strict=True)):
                return True
            reason = "it gave other log-probabilities"
        except Exception as error:  # Whatever the patched library raises, its own code is still there.
            self._engine.abort()
            reason = f"it raised {type(error).__name__}: {first_line(error)}"
        self.remarks.append(f"The patch {patch.name} is off: it failed its self-check, since {reason}.")
        logger.warning(self.remarks[-1])
        return False

    def _sample(self) -> list[Completion]:
        for key, prompt in enumerate(_PROMPTS):
            # One prompt's responses end earlier, so that rows also leave a running batch.
            self._engine.add(Job(key, prompt, 2, temperature=0.0, top_p=1.0, max_tokens=_NEW_TOKENS - key, seed=0))
        completions = []
        while self._engine.busy:
            completions += self._engine.step()
        return sorted(completions)

    def _agree(self, expected: Completion, found: Completion) -> bool:
        for place, logprob in enumerate(expected.logprobs):
            if not abs(found.logprobs[place] - logprob) <= self._tolerance:
                return False
            if found.token_ids[place] != expected.token_ids[place]:
                break  # Rounding has decided a tie otherwise, so the rest cannot be compared.
        return True
