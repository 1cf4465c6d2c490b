"""What an exported model says about itself: its model card, and the settings with which it was prompted."""

import json
import os
import re
import zlib
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from lmrl.config.recipe import plain
from lmrl.errors import printable
from lmrl.files import jsonl
from lmrl.files.jsonl import Record
from lmrl.types import PROMPT_SETTINGS

PROMPTING = "lmrl_prompting.json"
_CARD = "README.md"
_SAMPLING = ("stop", "temperature", "top_p", "max_response_tokens")
_FIGURES = re.compile(r"eval/([^/]+)/(pass@\d+|reward_mean|problems|skipped_problems|samples)")


def training_facts(algorithm: str, sections: Mapping[str, Any]) -> Record:
    """The part of a config that the card and `lmrl chat` need."""
    environment = sections.get("environment", {})
    data = environment.get("env_config", {}).get("data")
    is_inline = isinstance(data, list) and not all(isinstance(item, str) for item in data)
    facts = {
        "algorithm": algorithm,
        "environment": environment.get("env"),
        "data": f"{len(data)} rows given in the config" if is_inline else data,
        **{key: value for key, value in sections.get("env_runners", {}).items() if key in _SAMPLING},
    }
    return plain(facts, abridged=True)


def prompting(settings: Mapping[str, Any]) -> Record:
    """Picks the settings that a Hugging Face folder has no place for. A Jinja template is stored with the tokenizer."""
    keys = (*PROMPT_SETTINGS, *_SAMPLING, "opening")
    picked = {key: settings.get(key) for key in keys}
    if "{" in str(picked["chat_template"]):
        del picked["chat_template"]
    return {key: value for key, value in picked.items() if value not in (None, {}, [])}


def files_for(manifest: Mapping[str, Any], out: Path, adapter: bool, sees: bool) -> dict[str, str]:
    """By name, the text of the files to add to a model that is exported to `out`."""
    training = manifest["training"]
    files = {PROMPTING: jsonl.line(prompting(manifest["language_model"] | training))}
    existing = out / _CARD
    if not existing.is_file() or _is_as_written(existing.read_text("utf-8", "replace")):
        card = _card(manifest, training, adapter, sees)
        files[_CARD] = card + _signature(card)
    return files


def _signature(card: str) -> str:
    return (
        f"<!-- lmrl replaces this card at the next export, unless it is edited. {zlib.crc32(card.encode()):08x} -->\n"
    )


def _is_as_written(text: str) -> bool:
    card = text[: text.rfind("<!-- lmrl")]
    return text == card + _signature(card)


def _card(manifest: Mapping[str, Any], training: Mapping[str, Any], adapter: bool, sees: bool) -> str:
    settings = manifest["language_model"]
    base = settings["path"]
    task = "image-text-to-text" if sees else "text-generation"
    header = [f"library_name: {'peft' if adapter else 'transformers'}", f"pipeline_tag: {task}", "tags: [lmrl]"]
    if not os.path.isabs(base):
        header.append(f"base_model: {json.dumps(base)}")
    earlier = manifest.get("started_from")
    facts = {
        "Base model": base,
        "Continued from": earlier and "/".join(Path(earlier).parts[-2:]),
        "Algorithm": training.get("algorithm"),
        "Iterations": manifest.get("iteration"),
        "LoRA rank": settings.get("lora_rank"),
        "Environment": training.get("environment"),
        "Data": training.get("data"),
        "Stop strings": training.get("stop") and json.dumps(training["stop"]),
        "Image processor": json.dumps(settings["processor_kwargs"]) if settings.get("processor_kwargs") else None,
    }
    lines = [
        "---",
        *header,
        "---",
        "",
        f"# A fine-tuned {_code(base)}",
        "",
        f"Trained with lmrl {version('lmrl')}.",
        "",
    ]
    lines += [f"- {name}: {_code(value)}" for name, value in facts.items() if value not in (None, [], "")]
    return "\n".join([*lines, "", "## Evaluation", "", *_evaluation(manifest, adapter), "", ""])


def _evaluation(manifest: Mapping[str, Any], adapter: bool) -> list[str]:
    rows = []
    for key, value in manifest.get("evaluation", {}).items():
        match = _FIGURES.fullmatch(key)
        if match and (value or match[2] != "skipped_problems"):
            form = ".1%" if match[2].startswith("pass@") else "g"
            title = _code(match[1])
            if manifest["evaluation"].get(f"eval/{match[1]}/is_training_data"):
                title += " (training data)"
            rows.append(f"| {title} | {match[2]} | {value:{form}} |")
    evaluated_at = manifest.get("evaluated_at")
    if not rows:
        return ["This model was not evaluated during training."]
    if evaluated_at == manifest.get("iteration"):
        origin = "These figures were measured on these weights."
    elif evaluated_at is None:
        origin = "These figures are from the run's latest evaluation, which may have been of earlier weights."
    else:
        origin = f"These weights were not evaluated. The figures are from iteration {evaluated_at}."
    if adapter:
        origin += (
            " The measured model had the adapter merged in, as `lmrl export` writes it without `--adapter`. A server "
            "that applies or merges the adapter in bfloat16 can lose much of a small change."
        )
    return [origin, "", "| Set | Figure | Value |", "|---|---|---|", *rows]


def _code(value: object) -> str:
    """As a code span, so that it stays text. A card may be published, so a local path is cut down to its last part."""
    if isinstance(value, list):
        return ", ".join(map(_code, value))
    if os.path.isabs(str(value)):
        text = os.path.basename(str(value))
    else:
        text = str(value)
    return "`" + printable(text[:300]).replace("`", "'").replace("\n", " ") + "`"
