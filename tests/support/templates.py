"""Chat templates and tokenizers of the kinds that real models have."""

import importlib.util
from pathlib import Path

import tokenizers
import transformers

from lmrl.models.codec import Codec
from tests import tiny

R1_TEMPLATE = (
    "<s>{% for m in messages %}{% if m.role == 'user' %}u:{{ m.content }}{% else %}"
    "a:{{ m.content.split('</think>')[-1] }}</s>{% endif %}{% endfor %}"
    "{% if add_generation_prompt %}a:<think>{% endif %}"
)


LOOP, END = "{% for m in messages %}", "{% endfor %}{% if add_generation_prompt %}"


CHATML = LOOP + "<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n" + END + "<|im_start|>assistant\n{% endif %}"


SPECIAL = [
    "<s>",
    "<|im_start|>",
    "<|im_end|>",
    "<|start_header_id|>",
    "<|end_header_id|>",
    "<|eot_id|>",
    "<start_of_turn>",
    "<end_of_turn>",
]


def codec_with(folder, template, end):
    alphabet = sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())
    core = tokenizers.Tokenizer(tokenizers.models.BPE({token: n for n, token in enumerate(alphabet)}, []))
    core.pre_tokenizer, core.decoder = (
        tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False),
        tokenizers.decoders.ByteLevel(),
    )
    core.add_special_tokens(SPECIAL)
    transformers.PreTrainedTokenizerFast(
        tokenizer_object=core, chat_template=template, bos_token="<s>", eos_token=end
    ).save_pretrained(folder)
    tiny.model(vocab_size=300, eos_token_id=core.token_to_id(end)).config.save_pretrained(folder)
    return Codec(str(folder))


REAL_SPECIAL = [
    *("<s>", "</s>", "<|im_start|>", "<|im_end|>", "<|endoftext|>", "<|eot_id|>", "<|start_header_id|>"),
    *("<|end_header_id|>", "<|start|>", "<|end|>", "<|message|>", "<|channel|>", "<|call|>", "<|return|>", "<|turn>"),
    *("<turn|>", "<|tool_call>", "<tool_call|>", "<|tool_response>", "<tool_response|>", '<|"|>', "<|channel>"),
    *("<channel|>", "<|tool_call_start|>", "<|tool_call_end|>", "<|user|>", "<|assistant|>", "<|observation|>"),
    *("<｜User｜>", "<｜Assistant｜>", "<｜end▁of▁sentence｜>"),
]


def real_template(name):
    """A published model's template, from the copies that TRL installs."""
    (folder,) = importlib.util.find_spec("trl").submodule_search_locations
    return Path(folder, "chat_templates", f"{name}.jinja").read_text(encoding="utf-8")


def save_with_real_template(folder, name, end="</s>"):
    """A tiny model that reads bytes, and whose config names `end` as its only end token, as a base model's does."""
    alphabet = sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())
    core = tokenizers.Tokenizer(tokenizers.models.BPE({token: n for n, token in enumerate(alphabet)}, []))
    core.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = tokenizers.decoders.ByteLevel()
    core.add_special_tokens(REAL_SPECIAL)
    transformers.PreTrainedTokenizerFast(
        tokenizer_object=core, chat_template=real_template(name), bos_token="<s>", eos_token=end
    ).save_pretrained(folder)
    sizes = {"vocab_size": 320, "max_position_embeddings": 4096}
    tiny.model(eos_token_id=core.token_to_id(end), **sizes).save_pretrained(folder)
    return str(folder)
