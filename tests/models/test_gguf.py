"""GGUF files, written here in llama.cpp's layout, must give the model that went in."""

import gguf
import pytest
import tokenizers
import torch

from lmrl.errors import UserError
from lmrl.models.source import load_model, loadable
from lmrl.models.tokenizer import load_tokenizer
from tests import tiny

TOKENS = ["<s>", "</s>", *sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet()), "ab"]
KINDS = gguf.GGMLQuantizationType


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def write(file, model, kind=KINDS.F32, rope_freqs=None):
    config, writer = model.config, gguf.GGUFWriter(file, "llama")
    writer.add_name("tiny")
    writer.add_file_type(gguf.LlamaFileType.ALL_F32 if kind == KINDS.F32 else gguf.LlamaFileType[f"MOSTLY_{kind.name}"])
    writer.add_block_count(config.num_hidden_layers)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_rope_dimension_count(config.head_dim)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    writer.add_vocab_size(len(TOKENS))
    writer.add_tokenizer_model("gpt2")
    writer.add_token_list(TOKENS)
    writer.add_token_types([gguf.TokenType.CONTROL] * 2 + [gguf.TokenType.NORMAL] * (len(TOKENS) - 2))
    writer.add_token_merges(["a b"])
    writer.add_bos_token_id(tiny.START)
    writer.add_eos_token_id(tiny.END)
    writer.add_chat_template(tiny.TEMPLATE)
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config.num_hidden_layers)
    for name, parameter in model.named_parameters():
        values, stored = parameter.detach().numpy(), kind if parameter.dim() == 2 else KINDS.F32
        if "q_proj" in name or "k_proj" in name:  # llama.cpp rotates neighbours, and transformers a head's halves.
            values = values.reshape(-1, 2, config.head_dim // 2, config.hidden_size).swapaxes(1, 2)
        data = gguf.quantize(values.reshape(parameter.shape), stored)
        writer.add_tensor(names.get_name(name, try_suffixes=[".weight"]), data, raw_dtype=stored)
    if rope_freqs is not None:
        writer.add_tensor("rope_freqs.weight", rope_freqs.numpy())
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return str(file)


@pytest.mark.parametrize(("kind", "tied", "error"), [(KINDS.F32, False, 1e-5), (KINDS.Q8_0, True, 0.03)])
def test_a_file_gives_the_logits_and_the_tokens_of_its_model(tmp_path, kind, tied, error):
    original = tiny.model(vocab_size=len(TOKENS), tie_word_embeddings=tied)
    file = write(tmp_path / "tiny.gguf", original, kind)
    loaded, tokenizer = load_model(file, torch.float32), load_tokenizer(file)
    ids = torch.arange(40)[None]
    expected = original(ids).logits
    assert (loaded(ids).logits - expected).norm() < error * expected.norm()
    assert all(parameter.requires_grad for parameter in loaded.parameters())
    assert tokenizer.encode("cab", add_special_tokens=False) == [TOKENS.index("c"), TOKENS.index("ab")]
    assert (tokenizer.chat_template, tokenizer.eos_token_id) == (tiny.TEMPLATE, tiny.END)


def test_a_file_is_converted_again_only_when_it_has_changed(tmp_path, monkeypatch):
    file = tmp_path / "tiny.gguf"
    first, second = (loadable(write(file, tiny.model(seed=seed, vocab_size=len(TOKENS)))) for seed in (0, 1))
    monkeypatch.delattr("lmrl.models.gguf._convert")
    assert loadable(str(file)) == second != first


@pytest.mark.parametrize(("content", "message"), [(b"<html>", "is not a GGUF file"), (b"GGUF\3\0", "Cannot read")])
def test_a_broken_file_is_named(tmp_path, content, message):
    (file := tmp_path / "broken.gguf").write_bytes(content)
    with pytest.raises(UserError, match=message) as caught:
        loadable(str(file))
    assert str(file) in str(caught.value)


def test_position_scaling_is_honoured_or_refused(tmp_path):
    rope = {"rope_type": "llama3", "rope_theta": 1e4, "factor": 32.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
    rope["original_max_position_embeddings"] = 8192
    original = tiny.model(vocab_size=len(TOKENS), rope_parameters=rope, max_position_embeddings=2**17)
    wanted = original.model.rotary_emb.inv_freq
    divisors = tiny.model().model.rotary_emb.inv_freq / wanted
    loaded = load_model(write(tmp_path / "llama3.gguf", original, rope_freqs=divisors), torch.float32)
    torch.testing.assert_close(loaded.model.rotary_emb.inv_freq, wanted, rtol=1e-4, atol=0)
    with pytest.raises(UserError, match="scales its positions"):
        loadable(write(tmp_path / "other.gguf", original, rope_freqs=divisors.flip(0).contiguous()))
