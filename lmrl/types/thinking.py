"""The tags between which reasoning models think, and what of a text lies outside them."""

import re

from lmrl.types import Response

_TAGS = {
    **{f"<{name}>": f"</{name}>" for name in ("think", "thinking", "thought", "seed:think", "longcat_think")},
    "[THINK]": "[/THINK]",  # Mistral
    "◁think▷": "◁/think▷",  # Kimi
    "<|START_THINKING|>": "<|END_THINKING|>",  # Cohere
    "<|begin_of_thought|>": "<|end_of_thought|>",
    "<|inner_prefix|>": "<|inner_suffix|>",  # Apertus
    "<|channel>thought": "<channel|>",  # Gemma 4
    "<|channel|>analysis<|message|>": "<|channel|>final<|message|>",  # gpt-oss
}
ALL_TAGS = frozenset([*_TAGS, *_TAGS.values()])
_TAG = re.compile("|".join(map(re.escape, ALL_TAGS)))


def after_thinking(response: str) -> str | None:
    """The text that counts; None if thinking was opened and never closed."""
    first = _TAG.search(response)
    is_open = getattr(response, "starts_in_thinking", False)
    if not first:
        return None if is_open else response.strip()
    own = "</think>" if "</think>" in response else first[0]  # A model may mention tags that are not its own.
    opener, closer = next(pair for pair in _TAGS.items() if own in pair)
    _, closed, after = response.rpartition(closer)
    if opener in after or (is_open and not closed):
        return None
    return after.strip()


def with_opening_tag(response: Response) -> Response:
    """The response as it would be had the model itself written the tag that its prompt ends on."""
    if not response.starts_in_thinking or response.lstrip().startswith(tuple(_TAGS)):
        return response
    opener = next((opener for opener, closer in _TAGS.items() if closer in response), "<think>")
    whole = Response(f"{opener}\n{response}")
    vars(whole).update(vars(response))
    return whole


def split_thinking(response: Response) -> tuple[str, str]:
    """The thinking with which a response begins, if it does, and the rest."""
    text = with_opening_tag(response).lstrip()
    for opener, closer in _TAGS.items():
        if text.startswith(opener):
            thinking, _, rest = text.removeprefix(opener).partition(closer)
            return thinking.strip(), rest.lstrip()
    return "", str(response)


def opens_thinking(prompt: str) -> bool:
    """Whether a rendered prompt ends on an opening tag, so that the response begins as thinking."""
    return prompt.rstrip().endswith(tuple(_TAGS))
