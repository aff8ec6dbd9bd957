"""Importance sampling. ArviZ does the Pareto smoothing (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

import math

import numpy as np

from multiproc.inference.compat import array_statistics

_SHORTEST_TAIL = 5  # ArviZ fits no Pareto distribution to fewer ratios, nor to ratios that are all the same
_FEWEST_DRAWS = 5 * _SHORTEST_TAIL  # the tail is at most a fifth of the draws


def reliable_k(draws: int) -> float:
    """The largest Pareto k at which so many weighted draws can be trusted. It is ArviZ's `good_k`."""
    return min(1 - 1 / math.log10(draws), 0.7)


def smoothed_weights(log_ratios: np.ndarray, efficiency: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Weights that sum to 1 along each row of `log_ratios`, and each row's Pareto k.

    `efficiency` is the ESS for each draw. A row whose largest ratios are equal has no tail to smooth, and its
    k is 0. With too few draws to tell, k is infinite.
    """
    log_weights = log_ratios - log_ratios.max(axis=1, keepdims=True)
    pareto_k = np.full(len(log_ratios), np.inf)
    if log_ratios.shape[1] >= _FEWEST_DRAWS:
        flat = (log_weights > -1e-9).sum(axis=1) >= _SHORTEST_TAIL
        pareto_k[flat] = 0.0
        if not flat.all():
            with np.errstate(all="ignore"):  # ArviZ takes log-likelihoods, whose ratios are their inverses
                smoothed = array_statistics().psislw(-log_weights[~flat], r_eff=efficiency)
            log_weights[~flat], pareto_k[~flat] = smoothed
    weights = np.exp(log_weights)
    return weights / weights.sum(axis=1, keepdims=True), np.where(np.isnan(pareto_k), np.inf, pareto_k)


def resampled(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling within each chain. The draws keep their order, so R-hat and ESS still apply."""
    ends = weights.cumsum(axis=1) / weights.sum(axis=1, keepdims=True)
    picks = (np.arange(weights.shape[1]) + rng.random((len(weights), 1))) / weights.shape[1]
    return np.array([own[:-1].searchsorted(at) for own, at in zip(ends, picks, strict=True)])
