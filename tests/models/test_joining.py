"""What stands between two turns is what the chat template itself writes there."""

import pytest

from lmrl.models.dialogue import DialogueEncoder
from lmrl.models.template import message
from tests.support.templates import CHATML, END, LOOP, SPECIAL, codec_with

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
