"""The study's protocol: what is run, what is measured, and what counts as a claim having held."""

from typing import Any, NamedTuple

SEEDS, PILOT_SEEDS = list(range(10)), [100, 101]
SFT_STEPS, SFT_BATCH, SFT_LR = 900, 64, 6e-3
ITERATIONS, PROMPTS, GROUP = 30, 16, 8
TEMPERATURE, MAX_RESPONSE_TOKENS = 0.6, 64
EVAL_PROBLEMS, EVAL_SAMPLES = 128, 16
WINDOW = 6
"""KL, entropy and training accuracy are means over so many batches."""
EQUAL_ACCURACY = 0.6
"""KL at equal accuracy is that of the first window whose training accuracy reaches this."""


class Arm(NamedTuple):
    algorithm: str
    settings: dict[str, Any] = {}
    iterations: int = ITERATIONS


_OFF_POLICY = {"prompts_per_minibatch": PROMPTS // 2, "entropy_coeff": 0.001}
ON, OFF_STEPS, OFF_RESPONSES = "GRPO", "GRPO off-policy, equal steps", "GRPO off-policy, equal responses"
ARMS = {
    "OPO": Arm("OPO"),
    ON: Arm("GRPO"),
    OFF_STEPS: Arm("GRPO", _OFF_POLICY, ITERATIONS // 2),
    OFF_RESPONSES: Arm("GRPO", _OFF_POLICY),
    "Reinforce++": Arm("ReinforcePP", {"baseline": "whitened"}),
    "Reinforce++ optimal": Arm("ReinforcePP", {"baseline": "length_weighted"}),
    "RLOO": Arm("RLOO"),  # Dr. GRPO's gradient is this one times a constant, which Adam ignores.
    "OTB": Arm("OTB"),
}

PILOT_RATES = [2.5e-4, 5e-4, 1e-3]
"""Each arm tries all of them on each pilot seed, and takes the one with the best held-out pass@1."""
RATES = dict.fromkeys(ARMS, 5e-4)
DETECTABLE = {
    "pass@1": 0.03,
    "pass@16": 0.011,
    "Rep-5": 0.0013,
    "Self-BLEU": 0.016,
    "KL": 0.042,
    "entropy": 0.064,
    "KL at equal accuracy": 0.0058,
    "pass@16 − pass@1": 0.024,
}
"""The smallest differences that SEEDS would detect four times in five, by the pilots' spread."""


class Claim(NamedTuple):
    """Judged by the t interval of `first` − `second`, paired by seed, at 95% for all claims together (Bonferroni).

    "lower" or "higher" held if the interval is wholly on that side of 0, and failed if it is wholly on the other.
    "same" held if it is within ±SAME_WITHIN of `second`, and failed if it is wholly outside.
    Otherwise the difference is smaller than the interval's farther end.
    """

    first: str
    second: str
    measure: str
    expected: str


SAME_WITHIN = 0.05
_ON_POLICY = {"pass@1": "higher", "KL": "lower", "entropy": "higher", "Rep-5": "lower", "Self-BLEU": "lower"}
_BASELINE = {"pass@1": "higher", "KL": "lower", "KL at equal accuracy": "lower", "entropy": "same"}
_BASELINE |= {"pass@16": "higher", "pass@16 − pass@1": "higher"}
_COMPARISONS = [
    (ON, OFF_STEPS, _ON_POLICY),
    (ON, OFF_RESPONSES, _ON_POLICY | {"KL at equal accuracy": "lower"}),
    ("OPO", ON, _BASELINE),
    ("Reinforce++ optimal", "Reinforce++", _BASELINE),
    ("OPO", "RLOO", {"pass@1": "higher", "KL at equal accuracy": "lower"}),
    ("OTB", "OPO", {"pass@1": "higher", "KL at equal accuracy": "lower"}),
]
CLAIMS = [Claim(first, second, *each) for first, second, claims in _COMPARISONS for each in claims.items()]
