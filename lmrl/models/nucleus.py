"""Top-p, defined once for the sampler and the learner."""

import torch


def nucleus_floor(logits: torch.Tensor, top_p: float) -> torch.Tensor:
    """[tokens, vocabulary] → [tokens, 1]: logits below this are outside the smallest set that holds `top_p`.

    It lies halfway between the last logit kept and the first dropped, so that rounding moves neither across it.
    """
    ordered = logits.sort(dim=1, descending=True).values
    last = (ordered.softmax(1).cumsum(1) < top_p).sum(1, keepdim=True).clamp(max=logits.shape[1] - 1)
    ordered = torch.nn.functional.pad(ordered, (0, 1), value=-torch.inf)
    return (ordered.gather(1, last) + ordered.gather(1, last + 1)) / 2
