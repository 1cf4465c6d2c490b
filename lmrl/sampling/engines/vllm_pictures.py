"""What the vLLM engine needs for pictures: their requests, and the tower's weights."""

from typing import Any

import torch
from transformers.core_model_loading import revert_weight_conversion

from lmrl.errors import RunError
from lmrl.files.pictures import decode_picture
from lmrl.models.source import check_tower_is_whole, load_model, tower_tensors
from lmrl.sampling.engines.base import Job
from lmrl.types import ModelSource, WeightBucket


def load_tower(source: ModelSource, dtype: torch.dtype) -> WeightBucket:
    """The tower's weights, in host memory. vLLM discards them when it sleeps, and no learner sends them."""
    model = load_model(source, dtype)
    check_tower_is_whole(model, source)
    names = tower_tensors(model)
    tensors = {name: tensor.clone() for name, tensor in model.state_dict().items() if name in names}
    return revert_weight_conversion(model, tensors)  # vLLM reads the names that the model's files have.


def render_prompt(llm: Any, job: Job) -> Any:
    """Has vLLM process a job's pictures, once for all its responses."""
    pictures = job.pictures
    assert pictures
    later_turns = job.prompt_ids[len(pictures.ids) :]
    ids = llm.get_tokenizer().encode(pictures.text, add_special_tokens=False) + later_turns
    images = [decode_picture(file) for file in pictures.files]
    (prompt,) = llm.renderer.render_cmpl([{"prompt_token_ids": ids, "multi_modal_data": {"image": images}}])
    if list(prompt["prompt_token_ids"]) != job.prompt_ids:
        raise RunError(
            "vLLM expands the placeholders of pictures otherwise than the model's processor, so it would sample from "
            "another prompt than the one that is trained. Set env_runners.engine=transformers."
        )
    return prompt
