"""The obvious way to compute what lmrl computes quickly, and batches to compare them on."""

import numpy as np
import torch
import transformers

from lmrl.env_api.spaces import UnicodeText
from lmrl.types import Episode, Group, Request
from tests import tiny

SPACES = {"default_policy": (UnicodeText(), UnicodeText())}


def load(path):
    # Only this attention applies a soft cap.
    return transformers.AutoModelForCausalLM.from_pretrained(path, attn_implementation="eager").eval()


def distributions(model, prompt, response, temperature, top_p=1.0):
    """[response tokens, vocabulary] log-probabilities."""
    ids = torch.tensor([[*prompt, *response]]).long()
    logits = model(ids).logits[0, len(prompt) - 1 : -1] / temperature
    if top_p < 1:
        nucleus = transformers.TopPLogitsWarper(top_p)(None, logits.detach()).isfinite()
        nucleus[range(len(response)), ids[0, len(prompt) :]] = True
        logits = logits.masked_fill(~nucleus, -1e9)
    return logits.log_softmax(-1)


def logprobs(model, prompt, response, temperature, top_p=1.0):
    return distributions(model, prompt, response, temperature, top_p)[range(len(response)), list(response)]


def opo_gradient(model, groups, temperature, top_p=1.0):
    """Of −J, by parameter name."""
    objective = 0
    for group in groups:
        lengths = [len(episode.response_ids) for episode in group.episodes]
        baseline = sum(n * episode.reward for n, episode in zip(lengths, group.episodes, strict=True)) / sum(lengths)
        for episode in group.episodes:
            logprob = logprobs(model, group.prompt_ids, episode.response_ids, temperature, top_p).sum()
            objective += (episode.reward - baseline) * logprob / len(group.episodes) / len(groups)
    return gradient_of(model, -objective)


def gradient_of_calls(model, rows, temperature):
    """OPO's, from the rows of a rollout file, with one plain pass for each call."""
    loss = 0
    for row in rows:
        group = [other for other in rows if other["group"] == row["group"]]
        lengths = [sum(len(call["response_ids"]) for call in other["calls"]) for other in group]
        advantage = row["reward"] - np.average([other["reward"] for other in group], weights=lengths)
        for call in row["calls"]:
            loss -= advantage * logprobs(model, call["prompt_ids"], call["response_ids"], temperature).sum()
    return gradient_of(model, loss / len(rows))


def gradient_of(model, loss):
    model.zero_grad()
    loss.backward()
    return {name: parameter.grad.clone() for name, parameter in model.named_parameters() if parameter.requires_grad}


def random_groups(seed=0, prompts=4, size=4, longest=14, version=0, vocabulary=tiny.VOCABULARY):
    """The first group's rewards are equal, and some responses are a single token."""
    rng = np.random.default_rng(seed)

    def episode(group, number):
        length = 1 if (group + number) % 5 == 1 else rng.integers(2, longest)
        ids = rng.integers(vocabulary, size=length).astype(np.int32)
        reward = 1.0 if group == 0 else float(rng.random())
        return Episode(ids, -rng.uniform(3, 5, length).astype(np.float32), False, version, reward=reward)

    return [
        Group(
            Request("", g), "", rng.integers(vocabulary, size=rng.integers(1, 9)), [episode(g, n) for n in range(size)]
        )
        for g in range(prompts)
    ]


def learner_for(config):
    return config.training(grad_clip=None).build_learner(spaces=SPACES)


def gradient_in(learner):
    from lmrl.learning.weights import gather_tensor

    return {name: gather_tensor(master.grad).cpu() for name, master in learner.weights.masters.items()}


def relative_error(actual, expected):
    assert actual.keys() == expected.keys()
    a, b = (torch.cat([tensors[name].flatten() for name in expected]) for tensors in (actual, expected))
    return float((a - b).norm() / b.norm())
