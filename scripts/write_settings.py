"""`make generated`: writes docs/settings.md from the declarations of the settings, so that the two cannot differ."""

import dataclasses
from importlib.metadata import entry_points
from pathlib import Path

from lmrl import LMConfig
from lmrl.config.recipe import RunSettings
from lmrl.config.settings import Rule, declared
from lmrl.config.signatures import _attribute_docstrings, _description

PAGE = Path(__file__).parent.parent / "docs" / "settings.md"
_HEAD = """<!-- `make generated` writes this page from lmrl/config/fields.py, recipe.py and learners/. Edit those. -->

# All settings

To change a setting, give it to the builder method of its section, put it under that section in a YAML file, or add
`section.key=value` to the command:

```sh
lmrl train my.yaml training.lr=3e-6 --dry-run    # in Python: config.training(lr=3e-6)
```

[Configuration](configuration.md) explains YAML files, paths and secrets. Null is `None` in Python. A setting with °
may change when a run is [resumed](runs.md#resuming). With °°, the run records that in `changes.jsonl`.
"""
_FURTHER_READING = {
    "environment": "[Environments](environments.md)",
    "language_model": "[Models and prompts](models.md)",
    "env_runners": "[Models](models.md), [Environments](environments.md) and [GPUs and clusters](cluster.md)",
    "training": "[Algorithms](learners.md) and [GPUs and clusters](cluster.md)",
    "learners": "[GPUs and clusters](cluster.md)",
    "resources": "[CPU threads](configuration.md#cpu-threads)",
    "evaluation": "[Experiments](experiments.md#during-training)",
    "reporting": "[Metrics](metrics.md)",
    "fault_tolerance": "[Runs](runs.md)",
    "debugging": "[Patches](code.md#patches)",
}
_MARKS = {"fixed": "", "free": " °", "recorded": " °°"}
_TABLE_HEAD = ["| Key | Default | Takes | Meaning |", "|---|---|---|---|"]


def spelled(value: object) -> str:
    """As it is written in YAML."""
    if value is None or isinstance(value, bool):
        return f"`{'null' if value is None else str(value).lower()}`"
    return f"`{getattr(value, '__name__', value)}`".replace("e-0", "e-")


def row(key: str, default: object, rule: Rule, meaning: str) -> str:
    shown = "required" if default is None and not rule.holds(None) else spelled(default)
    takes = rule.expected.replace("'", "`")
    return f"| {key} | {shown} | {takes} | {meaning} |"


def rows_of(config_class: type, names: list[str]) -> list[str]:
    settings = declared(config_class)
    rows = []
    for name in names:
        each = settings[name]
        key = f"`{each.key or name}`{_MARKS[each.on_resume]}"
        rows.append(row(key, each.default, each.rule, _description(config_class, name)))
    return rows


def shared_sections() -> list[str]:
    lines = []
    for section, keys in LMConfig.sections().items():
        purpose = getattr(LMConfig, section).__doc__.partition("\n")[0]
        see = f" See {_FURTHER_READING[section]}." if section in _FURTHER_READING else ""
        lines += ["", f"## {section}", "", f"{purpose}{see}", "", *_TABLE_HEAD, *rows_of(LMConfig, list(keys.values()))]
    return lines


def run_section() -> list[str]:
    text = "Sets how long `lmrl train` runs, and what it saves. `lmrl.train` takes the same keys."
    meanings, defaults = _attribute_docstrings(RunSettings), RunSettings()
    rows = [
        row(f"`{field.name}` °", getattr(defaults, field.name), field.metadata["rule"], meanings[field.name])
        for field in dataclasses.fields(RunSettings)
    ]
    return ["", "## run", "", f"{text} See [Runs](runs.md).", "", *_TABLE_HEAD, *rows]


def algorithm_sections() -> list[str]:
    lines = ["", "## Settings of single algorithms", "", "These are keys of `training`, or other defaults for them."]
    for entry in sorted(entry_points(group="lmrl.algorithms"), key=lambda entry: entry.name):
        if not entry.module.startswith("lmrl."):
            continue
        config_class = entry.load().config_class
        if own := [name for name in declared(config_class) if name in vars(config_class)]:
            lines += ["", f"### {entry.name}", ""]
            if config_class.__base__ is not LMConfig:
                lines += [f"It also has the settings of {config_class.__base__.__name__.removesuffix('Config')}.", ""]
            lines += [*_TABLE_HEAD, *rows_of(config_class, own)]
    return lines


def page_text() -> str:
    return _HEAD + "\n".join([*shared_sections(), *run_section(), *algorithm_sections(), ""])


if __name__ == "__main__":
    PAGE.write_text(page_text(), encoding="utf-8")
