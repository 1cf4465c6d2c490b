"""Tiny random models, and configs that train them in a fraction of a second."""

import string

import tokenizers
import torch
import transformers

import lmrl

SPECIAL = ["<s>", "</s>", "<unk>", "<think>", "</think>"]
CHARACTERS = string.ascii_lowercase + string.digits + " \n?+-.:W"
START, END = 0, 1
VOCABULARY = 64
"""Larger than the tokenizer, as in real models."""
TEMPLATE = (
    "<s>{% for m in messages %}{{ m.role[0] }}:{{ m.content }}\n{% endfor %}{% if add_generation_prompt %}a:{% endif %}"
)


def tokenizer(template=TEMPLATE):
    tokens = SPECIAL + list(CHARACTERS)
    core = tokenizers.Tokenizer(tokenizers.models.WordLevel({token: n for n, token in enumerate(tokens)}, "<unk>"))
    core.pre_tokenizer = tokenizers.pre_tokenizers.Split(tokenizers.Regex(r"[\s\S]"), "isolated")
    core.post_processor = tokenizers.processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", START)])
    core.decoder = tokenizers.decoders.Fuse()
    core.add_special_tokens(SPECIAL)
    names = {"bos_token": "<s>", "eos_token": "</s>", "pad_token": "</s>", "unk_token": "<unk>"}
    return transformers.PreTrainedTokenizerFast(tokenizer_object=core, chat_template=template, **names)


def model(kind="llama", seed=0, **settings):
    sizes = {"hidden_size": 64, "num_hidden_layers": 2, "num_attention_heads": 2, "max_position_embeddings": 1024}
    if kind != "gpt2":
        sizes |= {"intermediate_size": 96, "num_key_value_heads": 1, "head_dim": 32}
    ids = {"vocab_size": VOCABULARY, "bos_token_id": START, "eos_token_id": END, "pad_token_id": None}
    config = transformers.AutoConfig.for_model(kind, **sizes | ids | {"initializer_range": 0.08} | settings)
    torch.manual_seed(seed)
    made = transformers.AutoModelForCausalLM.from_config(config).eval()
    for parameter in made.parameters():
        if parameter.dim() == 1:  # At their usual ones and zeros, norm weights and biases would hide mistakes.
            parameter.data += 0.1 * torch.randn_like(parameter)
    return made


def save(folder, kind="llama", template=TEMPLATE, **settings):
    model(kind, **settings).save_pretrained(folder)
    tokenizer(template).save_pretrained(folder)
    return str(folder)


class Vowels(lmrl.TextEnv):
    """The reward is the share of vowels, which a random model learns in a few steps."""

    def problems(self):
        return [lmrl.Problem(f"say {'x' * (n % 3)}{n}") for n in range(self.config.get("size", 12))]

    def reward(self, problem, response):
        return sum(map(response.count, "aeiou")) / max(1, len(response)), {"characters": len(response)}


def config(path, config_class=None, env=Vowels):
    from lmrl.learners import OPOConfig

    return (
        (config_class or OPOConfig)()
        .environment(env)
        .language_model(path, precision="float32")
        .env_runners(engine="transformers", group_size=4, temperature=0.8, max_response_tokens=12)
        .env_runners(num_gpus_per_env_runner=0)
        .learners(num_gpus_per_learner=0)
        .resources(cpu_threads=1)
        .training(lr=3e-3, prompts_per_batch=4)
    )
