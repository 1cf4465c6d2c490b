"""How a model is shown pictures: its processor expands the placeholders, and its frozen tower gives their features."""

import contextlib
import inspect
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import PIL.Image
import torch
import transformers
from transformers import BatchFeature, PreTrainedConfig, PreTrainedModel
from transformers.utils import ModelOutput

from lmrl.errors import UserError, first_line, suggest
from lmrl.files.pictures import BadPicture, decode_picture, read_picture
from lmrl.models.source import check_tower_is_whole, has_tower, loadable, model_config
from lmrl.types import ModelSource
from lmrl.types.pictures import Image, PromptPictures, digest_images

FAMILIES = ("idefics3", "smolvlm", "gemma3", "qwen2_5_vl", "qwen3_vl", "qwen3_5")
"""Others may need further inputs, and would compute something else without them."""
_CACHE_BYTES = 2 * 2**30


def check_sees(source: ModelSource) -> None:
    """Raises unless lmrl can show this model pictures."""
    config = model_config(source)
    if not has_tower(config):
        raise UserError(
            f"The model {source.path} cannot see pictures. Choose a vision model, or leave them out. For those of a "
            "data file, set `image_column` to false."
        )
    if config.model_type not in FAMILIES:
        raise UserError(
            f"lmrl cannot show pictures to a model of the type {config.model_type!r}, only to {', '.join(FAMILIES)}."
        )


class PictureProcessor:
    """The model's own processor, with the user's `processor_kwargs`."""

    def __init__(self, source: ModelSource) -> None:
        check_sees(source)
        self._arguments = source.processor_kwargs
        self._placeholder = model_config(source).image_token_id
        try:
            self._processor = transformers.AutoProcessor.from_pretrained(loadable(source), **source.hub_arguments)
            known = self._processor.image_processor.valid_kwargs.__annotations__
        except Exception as error:
            cause = " ".join(str(error).split())[:300]
            raise UserError(f"Cannot load the image processor of {source.path}: {cause}") from error
        for name in self._arguments.keys() - known.keys():  # transformers would ignore it.
            raise UserError(f"processor_kwargs: the model's processor has no setting {name!r}. {suggest(name, known)}")

    @property
    def placeholder_text(self) -> str:
        """What a chat template writes for a picture."""
        return self._processor.image_token

    def expand(self, text: str, images: Sequence[Image]) -> PromptPictures:
        """Reads the pictures of a rendered prompt, and gives each as many placeholders as it has features."""
        if self.placeholder_text not in text:
            raise UserError("The chat template leaves pictures out. Use the vision model's own template.")
        files = [read_picture(image) for image in images]
        decoded = [decode_picture(file, image) for file, image in zip(files, images, strict=True)]
        ids = self._process(text, decoded)["input_ids"][0].numpy().astype(np.int32)
        return PromptPictures(files, digest_images(images), text, ids, np.flatnonzero(ids == self._placeholder))

    def inputs_for(self, pictures: PromptPictures) -> BatchFeature:
        return self._process(pictures.text, [decode_picture(file) for file in pictures.files])

    def _process(self, text: str, images: list[Any]) -> BatchFeature:
        try:
            return self._processor(
                text=[text], images=[images], add_special_tokens=False, return_tensors="pt", **self._arguments
            )
        except Exception as error:
            raise BadPicture(f"The model's processor refuses the prompt: {first_line(error)}") from error


class _Features(NamedTuple):
    """What the tower makes of one prompt's pictures, in host memory."""

    levels: torch.Tensor
    """[levels, placeholders, width]. The first level replaces the embeddings, and any others are added to layers."""
    is_split: bool
    """Whether the model takes features as a tuple with an entry for each picture."""
    grid: torch.Tensor | None
    """The pictures' sizes, for a model that gives their tokens positions in rows and columns."""
    marks_tokens: bool
    """Whether the model takes `token_type_ids`, to let the tokens of a picture attend to each other."""


class Vision:
    """Puts pictures into a model's forward pass. The tower is frozen, so the latest features are kept."""

    def __init__(self, model: PreTrainedModel, source: ModelSource) -> None:
        self._model = model
        self._source = source
        self.cache: OrderedDict[tuple[str, torch.dtype], _Features] = OrderedDict()

    @cached_property
    def processor(self) -> PictureProcessor:
        return PictureProcessor(self._source)

    @contextlib.contextmanager
    def showing(
        self, ids: torch.Tensor, depths: np.ndarray, owners: np.ndarray, pictures: Sequence[PromptPictures | None]
    ) -> Iterator[dict[str, Any]]:
        """Yields the arguments for one forward pass, in which tokens may be padded or packed in any way.

        Args:
            ids: [rows, width].
            depths: [rows, width], each token's index in its own sequence.
            owners: [rows, width], each token's sequence as an index into `pictures`, or −1 for padding.
            pictures: Those of each sequence.
        """
        tables, picks, positions = self._lay_out(depths, owners, pictures)
        is_picture = torch.from_numpy(picks >= 0).to(ids.device)
        all_levels = torch.cat([each.levels for each in tables], dim=1)
        first, *deeper = all_levels[:, picks[picks >= 0]].to(ids.device)
        kind = tables[0]
        # Each feature is given as a tile of its own, since a model may demand that every row holds whole tiles.
        tower_output = ModelOutput(
            pooler_output=(first,) if kind.is_split else first[:, None], deepstack_features=[(each,) for each in deeper]
        )
        # The model finds the placeholders by their id, which a response may have sampled too. Such a token is hidden
        # from that search, and the embeddings are given the true ids.
        is_sampled_placeholder = (ids == self._model.config.image_token_id) & ~is_picture
        arguments = {
            "input_ids": ids.masked_fill(is_sampled_placeholder, 0),
            "position_ids": torch.from_numpy(depths if kind.grid is None else positions).to(ids.device),
            "mm_encoder_outputs": {"image": tower_output},
        }
        if kind.marks_tokens:
            arguments["token_type_ids"] = is_picture.long()
        embedded = ids.masked_fill(is_picture, 0)
        with self._model.get_input_embeddings().register_forward_pre_hook(lambda *_: (embedded,)):
            yield arguments

    def _lay_out(
        self, depths: np.ndarray, owners: np.ndarray, pictures: Sequence[PromptPictures | None]
    ) -> tuple[list[_Features], np.ndarray, np.ndarray]:
        """Returns the prompts' features, each token's index in all of them or else −1, and its three positions."""
        tables: list[_Features] = []
        picks = np.full(depths.shape, -1)
        positions = np.stack([depths] * 3)
        features_so_far = 0
        for own in dict.fromkeys(filter(None, pictures)):
            tables.append(self._features(own))
            is_own = np.isin(owners, [number for number, each in enumerate(pictures) if each is own])
            own_depths = depths[is_own]
            length = max(len(own.ids), own_depths.max(initial=0) + 1)
            picks_by_depth = np.full(length, -1)
            picks_by_depth[own.places] = features_so_far + np.arange(len(own.places))
            picks[is_own] = picks_by_depth[own_depths]
            positions[:, is_own] = self._positions(own, length)[:, own_depths]
            features_so_far += len(own.places)
        return tables, picks, positions

    def example(self, colour: str) -> PromptPictures:
        """A short prompt with one picture. That is flat, so that a processor cuts it into few tiles."""
        picture = PIL.Image.new("RGB", (192, 48), "white")
        picture.paste(colour, (16, 8, 120, 40))
        return self.processor.expand(f"a {self.processor.placeholder_text}b", [picture])

    def position_shift(self, pictures: PromptPictures) -> int:
        """The position of a token after this prompt, less its index."""
        length = len(pictures.ids)
        return int(self._positions(pictures, length + 1)[0, -1]) - length

    def _positions(self, pictures: PromptPictures, length: int) -> np.ndarray:
        """[3, length]: in time, rows and columns, for the prompt and the text that follows it."""
        grid = self._features(pictures).grid
        if grid is None:
            return np.stack([np.arange(length)] * 3)
        is_picture = torch.zeros(1, length, dtype=torch.long)
        is_picture[0, pictures.places] = 1
        positions, _ = self._model.base_model.get_rope_index(
            torch.zeros_like(is_picture), mm_token_type_ids=is_picture, image_grid_thw=grid
        )
        return positions[:, 0].numpy()

    def _features(self, pictures: PromptPictures) -> _Features:
        key = (pictures.digest, self._model.get_input_embeddings().weight.dtype)
        if key not in self.cache:
            while sum(each.levels.nbytes for each in self.cache.values()) > _CACHE_BYTES:
                self.cache.popitem(last=False)
            self.cache[key] = self._run_tower(pictures)
        self.cache.move_to_end(key)
        return self.cache[key]

    @torch.no_grad()
    def _run_tower(self, pictures: PromptPictures) -> _Features:
        check_tower_is_whole(self._model, self._source)
        inputs = self.processor.inputs_for(pictures)
        if not np.array_equal(inputs["input_ids"][0], pictures.ids):
            raise UserError(f"{self._source.path} gives pictures other placeholders than the model that has sampled.")
        grid = inputs.get("image_grid_thw")
        weight = self._model.get_input_embeddings().weight
        inputs = inputs.to(device=weight.device, dtype=weight.dtype)
        run = self._model.base_model.get_image_features
        output = run(**{name: inputs[name] for name in inspect.signature(run).parameters if name in inputs})
        levels = [output.pooler_output, *(output.get("deepstack_features") or ())]
        flat = torch.stack([torch.cat(list(level)) for level in levels]).cpu()
        return _Features(flat, isinstance(output.pooler_output, tuple), grid, "token_type_ids" in inputs)


def tower_activation_bytes(config: PreTrainedConfig, prompt_tokens: int, bytes_per_number: int) -> int:
    """An estimate of what one layer of the tower holds, if the whole of a prompt is pictures."""
    tower = config.vision_config
    if hasattr(config, "mm_tokens_per_image"):
        patches_per_token = (tower.image_size // tower.patch_size) ** 2 / config.mm_tokens_per_image
    else:
        patches_per_token = (getattr(config, "scale_factor", None) or tower.spatial_merge_size) ** 2
    numbers_per_patch = 2 * tower.intermediate_size + 6 * tower.hidden_size
    return int(prompt_tokens * patches_per_token * numbers_per_patch * bytes_per_number)
