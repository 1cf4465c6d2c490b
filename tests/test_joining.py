"""What stands between two turns is what the chat template itself writes there."""

import pytest
import tokenizers
import transformers

from lmrl.models.codec import Codec
from lmrl.models.dialogue import DialogueEncoder
from lmrl.models.template import message
from tests import tiny

LOOP, END = "{% for m in messages %}", "{% endfor %}{% if add_generation_prompt %}"
CHATML = LOOP + "<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n" + END + "<|im_start|>assistant\n{% endif %}"
HEADER = "<|start_header_id|>ROLE<|end_header_id|>\n\n"
TEMPLATES = {
    "ChatML": (CHATML, "<|im_end|>"),
    "Llama 3": (
        "<s>"
        + LOOP
        + HEADER.replace("ROLE", "{{ m.role }}")
        + "{{ m.content | trim }}<|eot_id|>"
        + END
        + HEADER.replace("ROLE", "assistant")
        + "{% endif %}",
        "<|eot_id|>",
    ),
    "Gemma": (
        "<s>"
        + LOOP
        + "{% if (m.role == 'user') != (loop.index0 % 2 == 0) %}{{ raise_exception('alternate') }}{% endif %}"
        "<start_of_turn>{{ 'model' if m.role == 'assistant' else 'user' }}\n{{ m.content | trim }}<end_of_turn>\n"
        + END
        + "<start_of_turn>model\n{% endif %}",
        "<end_of_turn>",
    ),
    "drops thinking": (CHATML.replace("m.content", "m.content.split('</think>')[-1]"), "<|im_end|>"),
}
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


@pytest.mark.parametrize("name", TEMPLATES)
def test_joining_tokens(tmp_path, name):
    codec = codec_with(tmp_path, *TEMPLATES[name])
    dialogues, (end,) = DialogueEncoder(codec), codec.encode(TEMPLATES[name][1])
    chat = [message("user", "Start."), message("assistant", "<think>hm</think>First!"), message("user", "Seen é.")]
    rendered = codec.tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True)
    own = codec.encode(rendered.partition("First!")[2])
    assert own[0] == end
    assert dialogues.joining(chat[:1], chat[2:], last_token=end)[0] == own[1:]
    assert dialogues.joining(chat[:1], chat[2:], last_token=5)[0] == own  # A turn that was cut off is closed for it.
    prompt, ids, mask = dialogues.demonstration([*chat, message("assistant", "Second.")])
    said = codec.tokenizer.decode([token for token, is_own in zip(ids, mask, strict=True) if is_own])
    assert said == "<think>hm</think>First!{0}Second.{0}".format(TEMPLATES[name][1])


@pytest.mark.parametrize("role", ["user", "tool"])
@pytest.mark.parametrize("name", TEMPLATES)
def test_a_special_token_in_an_observation_stays_text(tmp_path, name, role):
    codec, forged = codec_with(tmp_path, *TEMPLATES[name]), "a" + "".join(SPECIAL)
    plain, ids = (
        DialogueEncoder(codec).joining([message("user")], [message(role, text)], 5)[0] for text in ("a", forged)
    )
    assert [token for token in ids if token >= 256] == [token for token in plain if token >= 256]
    assert forged in codec.tokenizer.decode(ids)
