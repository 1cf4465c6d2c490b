"""How many short programs `lmrl/Code-v0` grades in a second: python -m benchmarks.code_speed."""

import time
from concurrent.futures import ThreadPoolExecutor

from lmrl import Response
from lmrl.envs import CodeEnv

ROW = {"text": "Add two numbers.", "test_list": [f"assert add({n}, 1) == {n + 1}" for n in range(3)]}
PROGRAMS = [Response(f"```python\ndef add(a, b):\n    return a + b + {n % 2}\n```") for n in range(200)]


def programs_per_second(sandbox: bool) -> float:
    with CodeEnv(data=[ROW], sandbox=sandbox) as env, ThreadPoolExecutor(env.config["reward_concurrency"]) as threads:
        (problem,) = env.problems()
        start = time.perf_counter()
        rewards = list(threads.map(lambda program: env.reward(problem, program)[0], PROGRAMS))
        seconds = time.perf_counter() - start
    assert rewards == [1, 0] * (len(PROGRAMS) // 2)
    return len(PROGRAMS) / seconds


if __name__ == "__main__":
    print(f"{programs_per_second(True):.1f} a second in bubblewrap, and {programs_per_second(False):.1f} without it.")
