"""A quick estimate of ESS and R-hat, with which the sampler decides when to stop. No user sees it.

ArviZ works a quantity at a time, which is too slow to ask again and again while sampling. The method is that
of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and a test holds it to ArviZ's figures.
"""

import numpy as np
from scipy.special import ndtri


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Of the ranks within each quantity, which is the first axis. Ties share their mean rank."""
    flat = values.reshape(len(values), -1)
    order, size = flat.argsort(axis=1), flat.shape[1]
    ordered, place = np.take_along_axis(flat, order, axis=1), np.arange(size)
    changes, ends = np.diff(ordered, axis=1) != 0, np.ones((len(flat), 1), bool)
    first = np.maximum.accumulate(np.where(np.hstack([ends, changes]), place, 0), axis=1)
    last = np.minimum.accumulate(np.where(np.hstack([changes, ends]), place, size)[:, ::-1], axis=1)[:, ::-1]
    by_twice_rank, scores = (
        ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4)),
        np.empty(flat.shape),
    )
    np.put_along_axis(scores, order, by_twice_rank[first + last], axis=1)
    return scores.reshape(values.shape)


def _variances(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within the chains, and overall."""
    within = values.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / values.shape[2]) + values.mean(axis=2).var(axis=1, ddof=1)


def _ess(values: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence."""
    count, chains, n = values.shape
    spectrum = np.fft.rfft(values - values.mean(axis=2, keepdims=True), 2 * n)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1))[:, :n] / n
    within, overall = _variances(values)
    correlation = 1 - (within[:, None] - covariance) / overall[:, None]
    correlation[:, 0] = 1
    pairs = correlation[:, : (n - 1) // 2 * 2].reshape(count, -1, 2).sum(axis=2)
    used = np.hstack([pairs[:, :-1] <= 0, np.ones((count, 1), bool)]).argmax(axis=1)
    kept = np.where(np.arange(pairs.shape[1]) < used[:, None], np.minimum.accumulate(pairs, axis=1), 0)
    following, rows = correlation[np.arange(count), 2 * used], np.arange(count)
    time = 2 * kept.sum(axis=1) - 1 + np.where(pairs[rows, used] >= 0, following, following.clip(0))
    return chains * n / np.maximum(time, 1 / np.log10(chains * n))


def quick_diagnostics(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bulk ESS and the R-hat of each quantity, for draws by chain, draw and quantity."""
    half = draws.shape[1] // 2
    split = np.moveaxis(np.concatenate([draws[:, :half], draws[:, -half:]]), 2, 0).copy()
    bulk = _normal_scores(split)
    tail = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    ratios = [overall / within for within, overall in map(_variances, (bulk, tail))]
    return _ess(bulk), np.sqrt(np.fmax(*ratios))
