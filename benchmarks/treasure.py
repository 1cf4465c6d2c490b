"""`make demo-turns`: a tiny model learns a hunt that it cannot win without reading what it finds."""

import itertools
import json
import subprocess
import sys
import zlib
from pathlib import Path
from statistics import fmean
from typing import Any

import gymnasium
import numpy as np

from lmrl.env_api.spaces import UnicodeText
from lmrl.files import jsonl

BOXES, CARE = 16, 0.6
WORDS = [*map(str, range(BOXES)), *["user", "assistant", "start", "open", "note", "gold", "answer"]]
TEMPLATE = (
    "{% for m in messages %}{{ m.role }} {{ m.content }} </s> {% endfor %}{{ 'assistant' if add_generation_prompt }}"
)


class Treasure(gymnasium.Env):
    """The first box holds the number of a second, which holds the gold. Each episode has other contents."""

    observation_space = action_space = UnicodeText()

    def __init__(self, config: dict[str, Any]) -> None:
        self._held_out, self._scrambled = config.get("held_out", False), config.get("scrambled", False)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[str, dict]:
        super().reset(seed=seed)
        while True:
            start, self._contents = int(self.np_random.integers(BOXES)), self.np_random.integers(BOXES, size=BOXES)
            self._hunt = [start, int(self._contents[start]), int(self._contents[self._contents[start]])]
            if len(set(self._hunt)) == 3 and (zlib.crc32(bytes(self._hunt)) % 5 == 0) == self._held_out:
                self._labels = ["gold", "note"]
                return f"start {start}", {}

    def step(self, action: str) -> tuple[str, float, bool, bool, dict]:
        verb, _, number = action.strip().partition(" ")
        if verb != "open" or number not in WORDS[:BOXES] or not self._labels:
            return "", float([verb, number] == ["answer", str(self._hunt[2])]), True, False, {}
        found = self.np_random.integers(BOXES) if self._scrambled else self._contents[int(number)]
        return f"{self._labels.pop()} {found}", 0.0, False, False, {}


def careless_dialogue(seed: int) -> dict[str, Any]:
    """At each turn it takes the number that it was shown with the probability CARE, and otherwise any."""
    env, rng, messages = Treasure({}), np.random.default_rng([1, seed]), []
    seen, _ = env.reset(seed=seed)
    for verb in ("open", "open", "answer"):
        said = f"{verb} {seen.split()[1] if rng.random() < CARE else rng.integers(BOXES)}"
        messages += [{"role": "user", "content": seen}, {"role": "assistant", "content": said}]
        seen = env.step(said)[0]
    return {"messages": messages}


def follows_the_trail(problem: str, dialogue: list[dict]) -> bool:
    """A check that shares no code with the reward."""
    shown = [problem, *(each["content"] for turn in dialogue for each in turn["observation"])]
    wanted = [[verb, text.split()[-1]] for verb, text in zip(("open", "open", "answer"), shown, strict=False)]
    return len(dialogue) == 3 and [turn["response"].split() for turn in dialogue] == wanted


def lmrl(*words: object) -> str:
    return subprocess.check_output([sys.executable, "-m", "lmrl", *map(str, words)], text=True)


def main(folder: Path) -> None:
    from benchmarks.small_models import save_untrained_model

    save_untrained_model(folder / "untrained", WORDS, TEMPLATE)
    jsonl.replace(folder / "dialogues.jsonl", [careless_dialogue(seed) for seed in range(12_800)])
    start = ["--data", folder / "dialogues.jsonl", "--lr", 4e-3, "--out", folder / "start", "--overwrite"]
    lmrl("sft", "--model", folder / "untrained", *start)
    recipe = Path(__file__).with_suffix(".yaml")
    print(lmrl("train", recipe, f"language_model.path={folder / 'start'}", "--out", folder / "run", "--overwrite"))
    for name in ("held_out", "scrambled"):
        before, after = (list(jsonl.read(file)) for file in sorted(folder.glob(f"run/evaluation/{name}/*.jsonl")))
        scores = [fmean(itertools.chain(*(row["rewards"] for row in rows))) for rows in (before, after)]
        trail = [
            fmean(follows_the_trail(r["problem"], d) for r in rows for d in r["dialogues"]) for rows in (before, after)
        ]
        print(f"{name}: won {scores[0]:.1%} → {scores[1]:.1%}; followed the trail {trail[0]:.1%} → {trail[1]:.1%}")
        turns = [
            [turn["response"], *(each["content"] for each in turn["observation"])] for turn in after[0]["dialogues"][0]
        ]
        print(f"  such as {json.dumps([after[0]['problem'], *itertools.chain(*turns)])}")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
