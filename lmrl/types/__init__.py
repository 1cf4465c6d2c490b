"""The types that pass between lmrl's packages.

An environment poses a `Problem`. A `Request` asks a sampler for one `Group`, which has an `Episode` for each
`Response`.
"""

import hashlib
import json
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lmrl.types.pictures import MARK, Image, PromptPictures, digest_images, flatten_messages, has_parts

if TYPE_CHECKING:
    import torch

Messages = list[dict[str, str]]
Reward = float | tuple[float, dict[str, Any]] | dict[str, Any]
"""A number, a number and an `info` dict whose numeric entries become metrics, or one dict with `reward` or `score`."""
CUT_OFF_CAUSES = ("turns", "tokens", "context", "environment")
WeightBucket = dict[str, "torch.Tensor"]
"""Some of a model's tensors, by name. Weights travel a bucket at a time, so that no process needs a second copy."""
PROMPT_SETTINGS = ("chat_template", "chat_template_kwargs", "processor_kwargs")
"""The fields of a `ModelSource` that say how its prompts are written."""


@dataclass(frozen=True)
class ModelSource:
    """Where a model comes from, and how prompts are written for it."""

    path: str
    revision: str | None = None
    trust_remote_code: bool = False
    chat_template: str | bool | None = None
    chat_template_kwargs: dict[str, Any] = field(default_factory=dict)
    processor_kwargs: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, given: object) -> "ModelSource":
        """From a path, or from a config's `language_model` section."""
        if isinstance(given, Mapping):
            return cls(**{key: given[key] for key in cls.__dataclass_fields__ if key in given})
        if isinstance(given, cls):
            return given
        return cls(str(given))

    @property
    def hub_arguments(self) -> dict[str, Any]:
        return {"revision": self.revision, "trust_remote_code": self.trust_remote_code}


@dataclass(frozen=True, slots=True)
class Problem:
    """What an environment asks, and what its reward needs to know.

    Example:
        lmrl.Problem("What is 7 + 12?", answer="19")
    """

    prompt: str | Messages
    """What the model is asked: text, or chat messages with `role` and `content`."""
    answer: Any = None
    """Whatever `reward` needs. The model never sees it."""
    original: str | Messages | None = None
    """The prompt as it stands in the data, if the environment added to it."""
    statement: str | None = None
    """The problem without instructions, by which it is recognised in other data. By default, the prompt."""
    responses: Sequence[str] = ()
    """Responses that came with the data, for `lmrl score`."""
    data: Mapping[str, Any] = field(default_factory=dict, compare=False)
    """The problem's whole row."""
    images: Sequence[Image] = ()
    """Paths, bytes or Pillow images. They stand where the text has `<image>` or a message has an image part, and
    otherwise before the text."""
    place: str | None = field(default=None, compare=False)
    """Where it comes from, such as a file's row, for an error about its pictures."""

    def __post_init__(self) -> None:
        images: Any = self.images
        if not isinstance(images, list | tuple):
            images = () if images is None else [images]
        if isinstance(self.prompt, list) and any(has_parts(message) for message in self.prompt):
            prompt, images = flatten_messages(self.prompt, images)
            object.__setattr__(self, "prompt", prompt)
        object.__setattr__(self, "images", images)

    @property
    def text(self) -> str:
        if isinstance(self.prompt, str):
            return self.prompt
        asking = [message for message in self.prompt if message["role"] != "assistant"]
        return (asking or self.prompt)[-1]["content"]

    @property
    def key(self) -> str:
        """Equal for copies of a problem that differ in case, spacing, `$` or braces, and have the same pictures."""
        text = self.statement or self.text
        if self.images:
            text = text.replace(MARK, "") + digest_images(self.images)
        return re.sub(r"[\s${}]", "", unicodedata.normalize("NFKC", text)).casefold()


class ToolCall(NamedTuple):
    """One call of a tool, as the model wrote it."""

    name: str
    arguments: dict[str, Any]
    error: str | None = None
    """Why it could not be read."""


class Response(str):
    """The action that lmrl passes to `step`: a string that also knows how it was sampled."""

    truncated: bool
    """It reached the token limit before an end token, or its episode was cut off before an answer."""
    starts_in_thinking: bool
    """The chat template opened `<think>`, or its like, in the prompt."""
    token_ids: Sequence[int]
    """As sampled; empty for a response that was not."""
    tool_calls: Sequence[ToolCall] = ()
    """Where the model's tokenizer could parse them."""
    dialogue: Sequence[dict[str, str]] = ()
    """In a `ToolEnv`'s reward, all messages of the episode: the prompt, each turn, and each tool's result."""
    agent_error: str | None = None
    """Why an `AgentEnv`'s `run` has returned nothing. Such a response does not go to `reward`."""
    iterations_done: int = 0
    """The training iterations behind the weights that sampled it, for rewards that follow a schedule."""
    planned_iterations: int | None = 1
    """How many the run will have: `training.planned_iterations`, or else `run.iterations`. It is 1 outside a run."""

    def __new__(
        cls, text: str, truncated: bool = False, starts_in_thinking: bool = False, token_ids: Sequence[int] = ()
    ) -> "Response":
        response = super().__new__(cls, text)
        response.truncated = truncated
        response.starts_in_thinking = starts_in_thinking
        response.token_ids = token_ids
        return response


class Choice(NamedTuple):
    """A problem that a `ProblemSampler` has chosen."""

    number: int
    """Its index in its finite set."""
    part: tuple[str, ...] = ()
    """In a mix, the names that lead to the part which has that set."""


class Request(NamedTuple):
    """Asks for one group. The problem and the sampling seed depend on this alone, never on who samples it."""

    task: str
    position: int
    choice: Choice | None = None


@dataclass
class Turn:
    """One response in a dialogue, and the environment's answer to it."""

    response: str
    truncated: bool = False
    starts_in_thinking: bool = False
    reward: float = 0.0
    observation: Messages = field(default_factory=list)
    context: Messages | None = None
    """The messages that it was sampled after, if those are not simply the dialogue so far."""


class Call(NamedTuple):
    """The tokens that were sampled in one turn, and the whole context that they were sampled after."""

    prompt_ids: np.ndarray
    response_ids: np.ndarray


@dataclass
class Episode:
    """One response, or with several turns everything after the prompt, and what it earned."""

    response_ids: np.ndarray
    """As sampled: with the end token, unless the response was cut off."""
    logprobs: np.ndarray
    """Of each sampled token, in the distribution that the sampler drew it from."""
    truncated: bool
    weights_version: int
    """The number of updates behind the weights that sampled it."""
    response: str = ""
    reward: float = 0.0
    info: dict[str, Any] = field(default_factory=dict)
    loss_mask: np.ndarray | None = None
    """With several turns, which of `response_ids` were sampled."""
    turns: Sequence[Turn] = ()
    cut_off: str | None = None
    """With several turns, what ran out: one of `CUT_OFF_CAUSES`."""
    length_penalty: float = 0.0
    """The part of `reward` that `training.length_penalty_share` added."""
    calls: Sequence[Call] = ()
    """Given if the episode is not one sequence. `response_ids` then holds only the calls' responses, end to end."""

    @property
    def length(self) -> int:
        """The number of sampled tokens."""
        if self.loss_mask is None:
            return len(self.response_ids)
        return int(self.loss_mask.sum())

    @property
    def tokens_key(self) -> tuple[bytes, ...]:
        """Equal for episodes of one group in which the same tokens were sampled in the same contexts."""
        arrays = [self.response_ids, self.loss_mask, *(ids for call in self.calls for ids in call)]
        return tuple(array.tobytes() for array in arrays if array is not None)

    def dialogue(self) -> list[dict[str, Any]]:
        """The turns as plain dicts, for the logs."""
        return [{key: value for key, value in vars(turn).items() if value is not None} for turn in self.turns]


@dataclass
class Group:
    """All responses to one prompt, with their rewards. A batch is a list of groups."""

    request: Request
    prompt: str
    prompt_ids: np.ndarray
    episodes: list[Episode]
    short_of_room: bool = False
    """The model's context ended before the response limit."""
    answer: Any = None
    """The gold, where the environment has it as text; kept with evaluations so that they can be scored again."""
    starts_in_thinking: bool = False
    replaced_characters: int = 0
    """The lone surrogates in the prompt and the observations, which the model saw as U+FFFD."""
    problem_id: str = ""
    """A digest of the problem's messages, pictures and gold."""
    pictures: PromptPictures | None = None
    source_row: str | None = None
    """As `Problem.place`."""


def problem_id(*parts: object) -> str:
    """A short text that is equal for equal plain values, in any process."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:16]


def problem_digests(key: str, answer: object) -> tuple[str, str]:
    """Returns the two ways in which a held-out problem may be named: by its `Problem.key`, and by its answer too."""
    return digest_values([key]), digest_values([key, answer])


def digest_values(values: Iterable[object]) -> str:
    """As `problem_id`, for a long stream of values. An object counts only by its class, since its `repr` may vary."""
    encoder = json.JSONEncoder(default=lambda value: type(value).__name__, skipkeys=True)
    digest = hashlib.sha256()
    for value in values:
        digest.update(encoder.encode(value).encode())
    return digest.hexdigest()[:16]


@dataclass
class Skipped:
    """A request that gave no group."""

    request: Request
    counter: str
    """`prompts_too_long`, `problems_left_out`, `problems_held_out` or `env_errors`."""
    message: str
    is_timeout: bool = False
    details: str = ""
    """Where the user's code failed, and on which response."""
