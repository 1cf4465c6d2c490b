"""Checks a run of the recipe `agent` with code that the reward does not share, and then serves its model. RUN"""

import operator
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import fmean

import openai

from lmrl.envs.calculator_agent import solve
from lmrl.files import jsonl
from lmrl.files.jsonl import Record

_CALL = re.compile(r'<tool_call>\{"name": "calc", "arguments": \{"expression": "[^"]*"\}\}</tool_call>')
_OPERATION = re.compile(r"(\d+) ?([-+*/]) ?([1-9]\d*)")
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


def is_right(response: str, record: Record) -> bool:
    return re.findall(r"-?\d+(?:\.\d+)?", response)[-1:] == record["answers"]


def chooses_the_operation(turn: str, record: Record) -> bool:
    """Whether the first operation that the model wrote gives the gold, in a well-formed call or not."""
    found = _OPERATION.search(turn)
    if not found:
        return False
    return _OPERATORS[found[2]](int(found[1]), int(found[3])) == int(record["answers"][0])


def check(records: list[Record]) -> dict[str, float]:
    first_turns = [record["dialogues"][0][0]["response"] for record in records]
    return {
        "reward": fmean(record["rewards"][0] for record in records),
        "right": fmean(is_right(record["responses"][0], record) for record in records),
        "well-formed call": fmean(bool(_CALL.fullmatch(turn)) for turn in first_turns),
        "right operation": fmean(map(chooses_the_operation, first_turns, records)),
    }


def answers_when_served(model: Path, records: list[Record]) -> list[str]:
    command = [sys.executable, "-m", "lmrl", "serve", "--model", str(model), "--port", "0", "--temperature", "0"]
    with subprocess.Popen([*command, "--max-prompt-tokens", "800"], stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            client = openai.OpenAI(base_url=server.stdout.readline().strip(), api_key="any")

            def answer(record: Record) -> str:
                try:
                    return solve(client, "any", record["problem"])
                except openai.BadRequestError:  # It has called the tool until its context was full.
                    return ""

            with ThreadPoolExecutor(64) as pool:
                return list(pool.map(answer, records))
        finally:
            server.terminate()


def main(run: str) -> None:
    files = sorted(Path(run, "evaluation", "held_out").glob("*.jsonl"))
    before, after = (list(jsonl.read(file)) for file in (files[0], files[-1]))
    for name, records in (("before", before), ("after", after)):
        print(name, {key: f"{share:.1%}" for key, share in check(records).items()}, flush=True)
    served = answers_when_served(Path(run, "model"), after)
    same = sum(answer == record["responses"][0] for answer, record in zip(served, after, strict=True))
    print(f"served: {fmean(map(is_right, served, after)):.1%} right, and {same} of {len(after)} answers are the same")


if __name__ == "__main__":
    main(*sys.argv[1:])
