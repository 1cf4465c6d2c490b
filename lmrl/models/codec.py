"""Text to token ids and back. A prompt is tokenized once, and a response never."""

import contextlib
import re
from collections.abc import Sequence
from functools import cached_property
from itertools import islice

import transformers

from lmrl.errors import UserError
from lmrl.files.decoding import without_surrogates
from lmrl.models.source import Source, loadable, model_config
from lmrl.models.template import MARK, Template, calling_message, message
from lmrl.models.tokenizer import load_tokenizer
from lmrl.types import Messages, ModelSource, Response
from lmrl.types.thinking import ALL_TAGS, after_thinking, opens_thinking

_NO_STATED_CONTEXT = 2**20


class Codec:
    """Turns prompts into token ids and sampled ids into text, with a model's tokenizer, template and end tokens."""

    def __init__(self, model_path: Source) -> None:
        self.source = source = ModelSource.of(model_path)
        whole = model_config(model_path)
        config = whole.get_text_config()
        self.tokenizer = load_tokenizer(source)
        self.template = Template(self.tokenizer, source.chat_template_kwargs)
        self.context_length: int = getattr(config, "max_position_embeddings", None) or _NO_STATED_CONTEXT
        stated = [self.tokenizer.eos_token_id, *(getattr(each, "eos_token_id", None) for each in (config, whole))]
        with contextlib.suppress(OSError):
            # Of a model's generation settings, only its end tokens apply.
            settings = transformers.GenerationConfig.from_pretrained(loadable(source), revision=source.revision)
            stated.append(settings.eos_token_id)
        ends = [token for ids in stated for token in (ids if isinstance(ids, list) else [ids])]
        self.end_tokens: list[int] = [t for t in dict.fromkeys(ends) if t is not None and 0 <= t < config.vocab_size]
        self.end_tokens += [token for token in self._turn_closers() if token < config.vocab_size]
        self._known = len(self.tokenizer)
        self.framing_tokens = self._find_framing_tokens()

    def _turn_closers(self) -> list[int]:
        """The special tokens with which the template ends the assistant's turn, where they are no end tokens yet.

        A base model's config names only the end of a document, although its template closes turns otherwise.
        """
        closers: list[int] = []
        question = message("user", "?")
        answer = message("assistant")
        at_the_end = self._special_tokens_after_mark([question, answer])
        in_the_middle = self._special_tokens_after_mark([question, answer, question])
        if not set(in_the_middle) & set(self.end_tokens):
            # gpt-oss closes an earlier turn with the token that also closes its thinking, so that one ends nothing.
            in_a_turn = self._special_tokens_after_mark([question, message("assistant", "?") | {"thinking": MARK}])
            closers += at_the_end[:1] + [token for token in in_the_middle[:1] if token not in in_a_turn]
        # Some templates end a turn of tool calls with a token of its own. A token that ends each call is not that.
        after_calls = self._special_tokens_after_mark([question, calling_message([("tool", {"text": MARK})] * 2)])
        if (
            after_calls
            and after_calls.count(after_calls[-1]) == 1
            and not set(after_calls) & {*closers, *self.end_tokens}
        ):
            closers.append(after_calls[-1])
        return [token for token in dict.fromkeys(closers) if token not in self.end_tokens]

    def _special_tokens_after_mark(self, messages: Messages) -> list[int]:
        try:
            text = self.template.render(messages) if self.template.exists else ""
        except UserError:
            return []
        added = self.tokenizer.added_tokens_decoder
        unknown = self.tokenizer.unk_token_id
        tokens = self.encode(text.partition(MARK)[2].partition("?")[0])
        return [
            t for t in tokens if t in added and added[t].special and t != unknown and "think>" not in added[t].content
        ]

    def _find_framing_tokens(self) -> set[int]:
        """The special tokens that the template writes around messages. A reward is not shown them."""
        framing = {self.tokenizer.bos_token_id, self.tokenizer.pad_token_id, *self.end_tokens}
        for text in self.template.surroundings[:1]:
            framing |= set(self.encode(text)) - {self.tokenizer.unk_token_id}
        added = self.tokenizer.added_tokens_decoder
        # Thinking tags decide the reward, so they are shown even where the template writes them.
        return {t for t in framing & added.keys() if added[t].special and added[t].content not in ALL_TAGS}

    def encode(self, text: str) -> list[int]:
        return self.tokenizer(without_surrogates(text), add_special_tokens=False, verbose=False).input_ids

    def encode_prompt(self, prompt: str | Messages, **arguments: object) -> tuple[list[int], bool]:
        """The ids, and whether they leave `<think>` open."""
        messages = [message("user", prompt)] if isinstance(prompt, str) else prompt
        text = self.template.prompt(messages, **arguments)
        return self.encode_rendered(text), leaves_thinking_open(messages, text)

    def encode_rendered(self, prompt: str) -> list[int]:
        """The ids of what `Template.prompt` has returned, with any start token that the model needs."""
        text = without_surrogates(prompt)
        # A template writes its own start token, and so may a prompt for a base model.
        has_start = self.template.exists or text.startswith(self.tokenizer.bos_token or "\0")
        ids = self.tokenizer(text, add_special_tokens=not has_start, verbose=False).input_ids
        if not has_start and len(ids) > 1 and ids[-1] == self.tokenizer.eos_token_id:
            ids.pop()
        return ids

    def encode_inside(self, text: str) -> list[int]:
        """Without the space that some tokenizers put at the start of a text."""
        anchor = self.encode("0")
        ids = self.encode("0" + text)
        if ids[: len(anchor)] == anchor:
            return ids[len(anchor) :]
        return self.encode(text)

    @cached_property
    def end_of_turn(self) -> int:
        """The end token with which the chat template closes a response."""
        if not self.end_tokens:
            raise UserError("The model has no end token (EOS), so it cannot be taught to stop.")
        if not self.template.exists:
            return self.end_tokens[0]
        closing = self.template.render([message("user", "?"), message("assistant")]).rpartition(MARK)[2]
        return next((token for token in self.encode(closing) if token in self.end_tokens), self.end_tokens[0])

    def decode(self, ids: Sequence[int]) -> str:
        return self.tokenizer.decode(list(filter(self._is_shown, ids)), clean_up_tokenization_spaces=False)

    def decode_verbatim(self, ids: Sequence[int]) -> str:
        """With all special tokens, also those that a reward is not shown."""
        known = [token for token in ids if token < self._known]
        return self.tokenizer.decode(known, clean_up_tokenization_spaces=False)

    def completes_stop(self, stops: Sequence[str], ids: Sequence[int], in_thinking: bool = False) -> bool:
        """Whether a stop string stands in the text of the last few tokens. Each token holds at least one byte.

        `in_thinking` says whether the prompt has opened thinking. Stop strings count only outside it.
        """
        reach = max(len(stop.encode()) for stop in stops) + 2
        tail = self.decode(list(islice(filter(self._is_shown, reversed(ids)), reach))[::-1])
        if any(stop in tail for stop in stops) and _end_of_stop(self.decode(ids), stops, in_thinking):
            return True
        return self._ends_on_hidden_stop(stops, ids)

    def _ends_on_hidden_stop(self, stops: Sequence[str], ids: Sequence[int]) -> bool:
        """A stop string may name a special token that a reward is not shown, such as `<|im_start|>`."""
        tail = ids[-max((len(stop.encode()) for stop in stops), default=0) - 2 :]
        if not stops or self.framing_tokens.isdisjoint(tail):
            return False
        return any(stop in self.decode_verbatim(tail) and stop not in self.decode(tail) for stop in stops)

    def response_text(
        self, ids: Sequence[int], stops: Sequence[str] = (), in_thinking: bool = False
    ) -> tuple[str, bool]:
        """What a reward sees, and whether the response was cut off."""
        ended = ids[-1] in self.end_tokens
        text = self.decode(ids[:-1] if ended else ids)
        end = _end_of_stop(text, stops, in_thinking)
        return text[:end], not ended and not end and not self._ends_on_hidden_stop(stops, ids)

    def _is_shown(self, token: int) -> bool:
        # A model's vocabulary is often padded beyond its tokenizer, and those rows can be sampled.
        return token < self._known and token not in self.framing_tokens


def leaves_thinking_open(messages: Messages, rendered: str) -> bool:
    """Whether the response to this prompt begins inside thinking."""
    begun = messages[-1]["content"] if messages[-1]["role"] == "assistant" else ""
    if not begun:
        return opens_thinking(rendered)
    own_words = rendered[max(0, len(rendered.rstrip()) - len(begun.strip()) - len("<think>\n")) :]
    return after_thinking(own_words) is None


def _end_of_stop(text: str, stops: Sequence[str], in_thinking: bool) -> int | None:
    """Where the first stop string ends that does not lie wholly inside thinking."""
    for end, start in sorted(found.span()[::-1] for stop in stops for found in re.finditer(re.escape(stop), text)):
        texts = (Response(text[:place], starts_in_thinking=in_thinking) for place in (start, end))
        if any(after_thinking(each) is not None for each in texts):
            return end
    return None
