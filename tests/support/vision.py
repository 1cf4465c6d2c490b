"""Tiny random vision models with real processors and templates, and the obvious way to score them."""

import numpy as np
import PIL.Image
import safetensors.torch
import tokenizers
import torch
import transformers

import lmrl
from tests import families, tiny
from tests.support.templates import real_template

CHATML = ["<|im_start|>", "<|im_end|>"]
QWEN = {
    "image_token": "<|image_pad|>",
    "video_token": "<|video_pad|>",
    "vision_start_token": "<|vision_start|>",
    "vision_end_token": "<|vision_end|>",
}
IDEFICS = {
    "image_token": "<image>",
    "fake_image_token": "<fake_token_around_image>",
    "global_image_token": "<global-img>",
    "end_of_utterance_token": "<end_of_utterance>",
}
TILES = [f"<row_{row}_col_{column}>" for row in range(1, 7) for column in range(1, 7)]
GEMMA = {"image_token": "<image_soft_token>", "boi_token": "<start_of_image>", "eoi_token": "<end_of_image>"}
TOWER = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 1}
VOCABULARY = 320
FAMILIES = ["idefics3", "smolvlm", "gemma3", "qwen3_vl", "qwen3_5", "qwen2_5_vl"]


def tokenizer_with(template, named, others):
    vocabulary = [*sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())]
    core = tokenizers.Tokenizer(tokenizers.models.BPE({token: n for n, token in enumerate(vocabulary)}, []))
    core.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = tokenizers.decoders.ByteLevel()
    core.add_special_tokens(["<s>", "</s>", *named.values(), *others])
    if named is GEMMA:  # vLLM looks these up.
        core.add_tokens(["\n" * count for count in range(1, 5)])
    ends = {"bos_token": "<s>", "eos_token": "</s>", "pad_token": "</s>"}
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=core, chat_template=real_template(template), extra_special_tokens=named, **ends
    )


def save(folder, family):
    """The model samples its picture's placeholder often."""
    if family in ("idefics3", "smolvlm"):
        tokenizer, text = tokenizer_with("smolvlm", IDEFICS, [*CHATML, *TILES]), ("llama", {})
        settings = {"vision_config": TOWER | {"image_size": 32, "patch_size": 8}, "scale_factor": 2}
        sizes = {"size": {"longest_edge": 64}, "max_image_size": {"longest_edge": 32}}
        if family == "idefics3":
            processor = transformers.Idefics3Processor(transformers.Idefics3ImageProcessor(**sizes), tokenizer, 4)
        else:
            pictures, videos = transformers.SmolVLMImageProcessor(**sizes), transformers.SmolVLMVideoProcessor()
            processor = transformers.SmolVLMProcessor(pictures, tokenizer, videos, 4)
    elif family == "gemma3":
        tokenizer = tokenizer_with("gemma3", GEMMA, ["<start_of_turn>", "<end_of_turn>"])
        text = ("gemma3_text", families.MIXED)
        settings = {"vision_config": TOWER | {"image_size": 48, "patch_size": 8}, "mm_tokens_per_image": 9}
        settings |= {"boi_token_index": tokenizer.boi_token_id, "eoi_token_index": tokenizer.eoi_token_id}
        pictures = transformers.Gemma3ImageProcessor(size={"height": 48, "width": 48})
        processor = transformers.Gemma3Processor(pictures, tokenizer, image_seq_length=9)
    else:
        tokenizer, text, settings, processor = _qwen(family)
    ids = {"vocab_size": VOCABULARY, "bos_token_id": tokenizer.bos_token_id, "eos_token_id": tokenizer.eos_token_id}
    text_config = tiny.model(
        "llama" if family in ("qwen3_vl", "qwen2_5_vl") else text[0], **ids | text[1]
    ).config.to_dict()
    text_config |= text[1] | {"model_type": text[0]}
    config = transformers.AutoConfig.for_model(family, text_config=text_config, initializer_range=0.08, **settings)
    config.image_token_id = tokenizer.image_token_id
    config.tie_word_embeddings = config.text_config.tie_word_embeddings = family == "gemma3"
    torch.manual_seed(0)
    model = transformers.AutoModelForImageTextToText.from_config(config)
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            if parameter.dim() == 1 or "mm_input_projection" in name:  # These begin at 0 or 1.
                parameter += 0.1 * torch.randn_like(parameter)
        model.get_input_embeddings().weight[:, 0] = 0.3
        model.lm_head.weight[tokenizer.image_token_id, 0] = 1.5 if family != "qwen2_5_vl" else 3
    model.save_pretrained(folder)
    if family == "gemma3":  # As it was published, which is the only way in which vLLM reads it.
        tensors = safetensors.torch.load_file(folder / "model.safetensors")
        renamed = {name.replace("vision_tower.", "vision_tower.vision_model."): each for name, each in tensors.items()}
        safetensors.torch.save_file(renamed, folder / "model.safetensors", {"format": "pt"})
    processor.chat_template = tokenizer.chat_template
    processor.save_pretrained(folder)
    return str(folder)


def _qwen(family):
    tokenizer = tokenizer_with("qwen2_5_vl" if family == "qwen2_5_vl" else "qwen3_vl", QWEN, CHATML)
    tower = {"hidden_size": 32, "intermediate_size": 32, "depth": 2, "num_heads": 1, "out_hidden_size": 64}
    tower |= {"patch_size": 16}
    rope = {"rope_type": "default", "rope_theta": 100.0, "mrope_section": [6, 5, 5]}
    if family == "qwen3_5":
        text = families.WITH_TOWER[family][:2]
    elif family == "qwen3_vl":
        text = ("qwen3_vl_text", {"rope_parameters": rope | {"mrope_interleaved": True}})
        tower["deepstack_visual_indexes"] = [0]
    else:
        text = ("qwen2_5_vl_text", {"rope_parameters": rope})
        tower |= {"fullatt_block_indexes": [1], "window_size": 64}
    settings = {f"{name}_id": tokenizer.convert_tokens_to_ids(token) for name, token in QWEN.items()}
    size = {"shortest_edge": 64 * 64, "longest_edge": 128 * 128}
    pictures = transformers.Qwen2VLImageProcessor(patch_size=16, size=size)
    if family == "qwen2_5_vl":
        processor = transformers.Qwen2_5_VLProcessor(pictures, tokenizer, transformers.Qwen2VLVideoProcessor())
    else:
        processor = transformers.Qwen3VLProcessor(pictures, tokenizer, transformers.Qwen3VLVideoProcessor())
    return tokenizer, text, settings | {"vision_config": tower}, processor


def noise(seed, size=(96, 64)):
    blocks = np.random.default_rng(seed).integers(256, size=(4, 4, 3), dtype=np.uint8)
    return PIL.Image.fromarray(blocks).resize(size, PIL.Image.Resampling.NEAREST)


class Looks(lmrl.TextEnv):
    """Two problems differ only in their picture. A third has two pictures of other sizes, and a fourth has none."""

    def problems(self):
        return [
            lmrl.Problem("say it", 0, images=[noise(0)]),
            lmrl.Problem("say it", 0, images=[noise(1)]),
            lmrl.Problem("is<image>like<image>?", 0, images=[noise(0, (64, 128)), noise(2)]),
            lmrl.Problem("say it", 0),
        ]

    def reward(self, problem, response):
        return sum(response.token_ids) % 11 / 10


def inputs_for(path, problem):
    """By the processor's own chat template."""
    texts = (problem.text if "<image>" in problem.text else "<image>" * len(problem.images) + problem.text).split(
        "<image>"
    )
    parts = [{"type": "text", "text": texts[0]}] if texts[0] else []
    for image, text in zip(problem.images, texts[1:], strict=True):
        parts += [{"type": "image", "image": image}, {"type": "text", "text": text}]
    processor, messages = transformers.AutoProcessor.from_pretrained(path), [{"role": "user", "content": parts}]
    text = processor.apply_chat_template(messages, add_generation_prompt=True)
    return processor(text=[text], images=[problem.images] if problem.images else None, return_tensors="pt")


def logprobs(model, inputs, response, temperature):
    """One pass with the pixels. The placeholder gets an id that nothing else has, since the response may sample it."""
    placeholder = model.config.image_token_id
    spare = max(set(range(VOCABULARY)) - set(response))
    prompt = inputs["input_ids"].masked_fill(inputs["input_ids"] == placeholder, spare)
    whole = {name: values for name, values in inputs.items() if name != "attention_mask"}
    for name in {"token_type_ids", "mm_token_type_ids"} & whole.keys():
        whole[name] = torch.nn.functional.pad(whole[name], (0, len(response)))
    model.config.image_token_id = spare
    logits = model(**whole | {"input_ids": torch.cat([prompt, torch.tensor([response])], 1)}, use_cache=False).logits
    model.config.image_token_id = placeholder
    return (logits[0, prompt.shape[1] - 1 : -1] / temperature).log_softmax(-1)[range(len(response)), response]
