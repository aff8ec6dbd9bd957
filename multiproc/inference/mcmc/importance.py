"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).

Tests hold it to ArviZ's, which works a column at a time and so takes seconds for thousands of subjects.
"""

import math

import numpy as np

RELIABLE_K = 0.7


def _fit_pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape and scale for each row of sorted values, by Zhang and Stephens (2009)."""
    n = excess.shape[1]
    points = 30 + math.isqrt(n)
    grid = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    rates = grid / (3 * excess[:, [int(n / 4 + 0.5) - 1]]) + 1 / excess[:, -1:]
    shapes = np.column_stack([np.log1p(-rate[:, None] * excess).mean(axis=1) for rate in rates.T])
    fit = n * (np.log(-rates / shapes) - shapes - 1)
    weights = np.exp(fit - fit.max(axis=1, keepdims=True))
    rate = (weights * rates).sum(axis=1) / weights.sum(axis=1)
    shape = np.log1p(-rate[:, None] * excess).mean(axis=1)
    return (n * shape + 5) / (n + 10), -shape / rate


def smoothed_weights(log_ratios: np.ndarray, efficiency: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Weights that sum to 1 along each row, and each row's Pareto k. `efficiency` is the ESS a draw."""
    draws = log_ratios.shape[1]
    tail = math.ceil(min(draws / 5, 3 * math.sqrt(draws / efficiency)))
    weights = np.exp(log_ratios - log_ratios.max(axis=1, keepdims=True))
    order = np.argpartition(weights, -tail - 1, axis=1)[:, -tail - 1 :]
    order = np.take_along_axis(order, np.take_along_axis(weights, order, axis=1).argsort(axis=1), axis=1)
    highest = np.take_along_axis(weights, order, axis=1)
    with np.errstate(all="ignore"):
        shape, scale = _fit_pareto(highest[:, 1:] - highest[:, :1])
        quantiles = np.expm1(-shape[:, None] * np.log1p(-(np.arange(tail) + 0.5) / tail))
        fitted = np.minimum(highest[:, :1] + (scale / shape)[:, None] * quantiles, 1.0)
    usable = np.isfinite(shape) & (tail >= 5)
    np.put_along_axis(weights, order[:, 1:], np.where(usable[:, None], fitted, highest[:, 1:]), axis=1)
    flat = highest[:, 0] > 1 - 1e-9
    return weights / weights.sum(axis=1, keepdims=True), np.select([flat, usable], [0.0, shape], np.inf)


def resampled(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling within each chain. The draws keep their order, so R-hat and ESS still apply."""
    ends = weights.cumsum(axis=1) / weights.sum(axis=1, keepdims=True)
    picks = (np.arange(weights.shape[1]) + rng.random((len(weights), 1))) / weights.shape[1]
    return np.array([own[:-1].searchsorted(at) for own, at in zip(ends, picks, strict=True)])
