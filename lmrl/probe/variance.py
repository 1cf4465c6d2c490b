"""The variance of one group's gradient estimate ĝ = (1/K) Σ (rᵢ − bᵢ) ∇ log π(yᵢ), under each baseline.

A baseline that includes the response's own reward shrinks ĝ, which makes its variance look small, and may turn it.
So *as trained*, ĝ is first scaled until its mean is as long as the true gradient. Its error is then its variance plus
its squared bias. *Held out*, bᵢ comes from the other K − 1 responses, and ĝ is unbiased.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import stats
from scipy.linalg import block_diag

BASELINES = ["none", "mean", "leave_one_out", "opo", "logit_norm", "exact"]
_REGROUPINGS = 64
_RESAMPLES = 2000


def prompt_moments(
    gram: np.ndarray, rewards: np.ndarray, weights: dict[str, np.ndarray], group_size: int, rng: np.random.Generator
) -> np.ndarray:
    """[baseline, (held-out variance, as-trained variance, E ĝ · true gradient, ‖E ĝ‖²)] from one prompt's groups.

    The responses are independent, so every way of dividing them into groups gives an unbiased estimate. Where `gram`
    goes on with each consecutive group's K·ĝ under OTB, that is a last baseline.
    """
    members = np.stack([rng.permutation(len(rewards)).reshape(-1, group_size) for _ in range(_REGROUPINGS)])
    blocks = gram[members[:, :, None, :, None], members[:, None, :, None, :]]  # [regrouping, group, group, K, K]
    r = rewards[members]

    def products(a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
        return _within_and_between(np.einsum("ngi,nghij,nhj->gh", a, blocks, b) / (_REGROUPINGS * group_size**2))

    unbiased = _advantages(r, np.ones_like(r), held_out=True)
    moments = []
    for name in BASELINES:
        w = weights[name][members] if name in weights else np.ones_like(r)
        held_out = r if name == "none" else _advantages(r, w, held_out=True)
        if name in ("none", "leave_one_out"):
            trained = held_out
        else:
            trained = _advantages(r, w, held_out=False)
        variances = [np.subtract(*products(advantages, advantages)) for advantages in (held_out, trained)]
        towards = unbiased if name == "none" else trained
        moments.append([*variances, products(towards, unbiased)[1], products(towards, towards)[1]])
    if len(gram) > len(rewards):
        moments.append(
            [np.nan, *moments[BASELINES.index("opo")][1:] + _otb_less_opo(gram, rewards, weights["opo"], group_size)]
        )
    return np.array(moments)


def _within_and_between(inner: np.ndarray) -> tuple[float, float]:
    """From [group, group] inner products ĝₐ · ĝᵦ: their mean within a group, and between independent groups."""
    groups = len(inner)
    return inner.trace() / groups, (inner.sum() - inner.trace()) / (groups * (groups - 1))


def _otb_less_opo(gram: np.ndarray, rewards: np.ndarray, lengths: np.ndarray, size: int) -> np.ndarray:
    """OTB is known for one division into groups only. Taken against OPO in the same one, most of that luck cancels."""
    r = rewards.reshape(-1, size)
    groups = len(rewards) // size

    def spread_out(advantages: np.ndarray) -> np.ndarray:
        return np.pad(block_diag(*advantages), [(0, 0), (0, groups)])

    def moments(a: np.ndarray) -> np.ndarray:
        own, along = (_within_and_between(a @ gram @ b.T / size**2) for b in (a, unbiased))
        return np.array([own[0] - own[1], along[1], own[1]])

    unbiased = spread_out(_advantages(r, np.ones_like(r), held_out=True))
    opo = spread_out(_advantages(r, lengths.reshape(r.shape), held_out=False))
    return moments(np.eye(len(gram))[len(rewards) :]) - moments(opo)


def _advantages(rewards: np.ndarray, weights: np.ndarray, held_out: bool) -> np.ndarray:
    size = rewards.shape[-1]
    counted = np.maximum(weights, 1e-30)[..., None, :] * (1 - held_out * np.eye(size))
    return (counted * (rewards[..., :, None] - rewards[..., None, :])).sum(-1) / counted.sum(-1)


def compare(moments: Sequence[np.ndarray]) -> dict[str, dict[str, Any]]:
    """Each baseline's figures, with 95% intervals from resampling prompts. Ratios are to leave-one-out."""
    table = np.stack(moments)
    reference = BASELINES.index("leave_one_out")

    def figures(mean: np.ndarray) -> dict[str, np.ndarray]:
        held_out, trained, along, own = np.moveaxis(mean, -1, 0)
        signal = along[..., reference, None]
        shrinkage = along / np.where(signal > 0, signal, np.nan)
        unit = np.where(held_out[..., reference, None] > 0, held_out[..., reference, None], np.nan)
        scale = np.sqrt(np.where(signal > 0, signal, np.nan) / np.where(own > 0, own, np.nan))
        variance = scale**2 * trained / unit
        bias = 2 * (signal - scale * along) / unit
        error = variance + bias
        opo = np.where(error[..., BASELINES.index("opo"), None] > 0, error[..., BASELINES.index("opo"), None], np.nan)
        return {
            "scaled_variance": variance,
            "bias": bias,
            "error": error,
            "error_to_opo": error / opo,
            "held_out_to_opo": held_out / unit / opo,
            "variance": held_out,
            "ratio": held_out / unit,
            "variance_as_trained": trained,
            "shrinkage": shrinkage,
            "ratio_as_trained": trained / shrinkage**2 / unit,
        }

    estimates = _with_intervals(table, figures)
    return {
        name: {key: values[n] for key, values in estimates.items()}
        for n, name in enumerate([*BASELINES, "otb"][: table.shape[1]])
    }


def predictiveness(predictors: Sequence[np.ndarray], norms: Sequence[np.ndarray]) -> dict[str, Any]:
    """How well a weight predicts ‖∇ log π‖² within a prompt, which is where a baseline uses it."""
    rows = []
    for x, y in zip(predictors, norms, strict=True):
        if np.ptp(x) > 0 and np.ptp(y) > 0 and min(x.min(), y.min()) > 0:
            covariance = np.cov(np.log(x), np.log(y))
            rows.append([np.corrcoef(x, y)[0, 1], stats.spearmanr(x, y).statistic, *covariance[0, ::-1]])

    def figures(mean: np.ndarray) -> dict[str, np.ndarray]:
        return {"pearson": mean[..., :1], "spearman": mean[..., 1:2], "exponent": mean[..., 2:3] / mean[..., 3:]}

    estimates = _with_intervals(np.array(rows or [[np.nan] * 4]), figures)
    return {"prompts": len(rows)} | {key: values[0] for key, values in estimates.items()}


def _with_intervals(rows: np.ndarray, figures: Callable[[np.ndarray], dict[str, np.ndarray]]) -> dict[str, list]:
    counts = np.random.default_rng(0).multinomial(len(rows), np.full(len(rows), 1 / len(rows)), _RESAMPLES)
    resampled = figures(np.tensordot(counts / len(rows), rows, 1))
    result: dict[str, list] = {}
    for key, values in figures(rows.mean(0)).items():
        result[key] = [float(value) if np.isfinite(value) else None for value in values]
        result[f"{key}_interval"] = [_interval(column) if len(rows) > 1 else None for column in resampled[key].T]
    return result


def _interval(resampled: np.ndarray) -> list[float] | None:
    defined = resampled[np.isfinite(resampled)]
    if len(defined) >= 0.975 * len(resampled):
        return np.percentile(defined, [2.5, 97.5]).tolist()
    return None
