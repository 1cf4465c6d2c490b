"""Grades programs with `lmrl/Code-v0`."""

from lmrl.envs import CodeEnv


def rules_for(row, programs, **settings):
    with CodeEnv(data=[row], **{"timeout_s": 5, "memory_mb": 256} | settings) as env:
        rules = []
        for code in programs:
            env.reset(seed=0)
            _, reward, _, _, info = env.step(f"Here:\n```python\n{code}\n```\nIt prints:\n```text\n6\n```")
            assert reward == (info["rule"] == "passed") == (f"refused/{info['rule']}" not in info)
            rules.append(info["rule"])
    return rules


def rule_for(row, code, **settings):
    return rules_for(row, [code], **settings)[0]
