"""`lmrl audit`."""

import argparse
from contextlib import closing

from lmrl.cli import options
from lmrl.cli.console import table
from lmrl.errors import excerpt, printable
from lmrl.errors.messages import logger
from lmrl.files import jsonl
from lmrl.files.jsonl import Record


def add_commands(commands: "argparse._SubParsersAction") -> None:
    audit = commands.add_parser(
        "audit",
        help="check whether lazy responses earn your reward",
        **options.described(
            "Check whether a config's reward can be earned without solving the task. The audit scores lazy responses, "
            "such as an empty one or a copy of the prompt, and flags those that earn too much. It does not load the "
            "model that you train.",
            example="lmrl audit my.yaml --problems 50",
        ),
    )
    options.add_config(audit)
    text = "the number of training problems to try the lazy responses on (default: %(default)s)"
    audit.add_argument("--problems", type=options.count, default=100, help=text)
    text = (
        "the most responses to give to the reward; the audit then uses fewer problems "
        "(default: 2000 for a slow reward of your own, and no limit for any other)"
    )
    audit.add_argument("--max-calls", type=options.count, metavar="N", help=text)
    audit.add_argument("--json", action="store_true", help=options.JSON_HELP)
    audit.set_defaults(run=_audit)


def _audit(arguments: argparse.Namespace) -> None:
    from lmrl.audit.run import audit
    from lmrl.config.recipe import load_recipe
    from lmrl.config.tasks import TRAIN, tasks_of
    from lmrl.env_api.factory import remarks
    from lmrl.rewards.runner import RewardRunner

    # No model is loaded, so a config that names none yet will do.
    config = load_recipe(arguments.config, arguments.overrides, needs_model=False).config
    with closing(RewardRunner(tasks_of(config)[TRAIN], config.env_timeout_s)) as reward_runner:
        for line in remarks(reward_runner.env):
            logger.warning(line)
        result = audit(reward_runner, arguments.problems, arguments.max_calls, checks_all=True)
    print(jsonl.line(result).rstrip() if arguments.json else describe(result), file=arguments.stdout)


def describe(result: Record) -> str:
    if "parts" in result:
        return "\n\n".join(f"{printable(name)}: {describe(part)}" for name, part in result["parts"].items())
    rows = [["lazy response", "mean reward", "", "example prompt", "example response", "its reward"]]
    for name, reward in result["rewards"].items():
        example = result["examples"][name]
        shown = [excerpt(example["prompt"], 40), excerpt(example["response"], 40), f"{example['reward']:.3g}"]
        flag = "FLAGGED" if name in result["flagged"] else ""
        rows.append([name, f"{reward:.3f}", flag, *shown])
    if result["gold_reward"] is None:
        gold = ""
    else:
        gold = f" The right answer (the gold) earns {result['gold_reward']:.3f}."
    chance = f"Guessing in the rewarded format would earn about {result['chance']:.3f}."
    lines = [f"Audit of {result['problems']} problems. {chance}{gold}", table(rows)]
    if result["left_out"]:
        lines.append(
            f"{result['left_out']} of the {result['checked']} problems that were checked are never posed. "
            f"{result['first_left_out']}"
        )
    lines += [f"Not tested: {gap}" for gap in result["not_tested"]]
    if result["failures"]:
        lines.append(f"{result['failures']} responses got no reward and are left out. First: {result['first_failure']}")
    flagged = ", ".join(result["flagged"])
    if flagged:
        lines.append(f"Flagged: {flagged}. A model may learn these in place of the task.")
    if result["failures"]:
        lines.append("The audit is incomplete, since a failure can hide a hole. Mend the reward, and audit it again.")
    elif not flagged and result["not_tested"]:
        lines.append("None of the responses that were tried pays, but the audit is incomplete.")
    elif not flagged:
        lines.append("Nothing is flagged.")
    return printable("\n".join(lines))
