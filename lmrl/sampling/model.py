"""The model as sampling sees it."""

from dataclasses import dataclass

from lmrl.errors import excerpt
from lmrl.files.pictures import BadPicture, naming_place
from lmrl.models.codec import Codec
from lmrl.models.dialogue import DialogueEncoder
from lmrl.rewards.contract import Posed
from lmrl.rewards.failures import PromptTooLong, guarding
from lmrl.sampling.call_parser import CallParser
from lmrl.sampling.engines.base import Engine
from lmrl.types.pictures import PromptPictures


@dataclass(frozen=True)
class SampledModel:
    """An engine, and what turns its model's tokens into text and back."""

    engine: Engine
    codec: Codec
    encoder: DialogueEncoder
    call_parser: CallParser
    max_prompt_tokens: int

    def encode_opening(self, posed: Posed) -> tuple[list[int], bool, PromptPictures | None]:
        """As `DialogueEncoder.opening_with_pictures`. A picture that cannot be decoded is the environment's failure."""
        opening = posed.opening
        try:
            with naming_place(posed.source_row):
                return self.encoder.opening_with_pictures(opening.asked, opening.tools, opening.images)
        except BadPicture:
            with guarding(posed.place, None):
                raise

    def check_fits(self, prompt: str, ids: list[int]) -> None:
        """Raises if an episode cannot begin with these ids."""
        if not 0 < len(ids) <= self.max_prompt_tokens:
            raise PromptTooLong(
                f"The prompt {excerpt(prompt)} has {len(ids)} tokens and does not fit: max_prompt_tokens and the "
                f"model's context of {self.codec.context_length} allow 1 to {self.max_prompt_tokens}."
            )
