"""Wald's test that several quantities are all 0, under any design and after imputation."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from multiproc.uncertainty.pooling import between_deviations, pool

_SINGULAR = 1e-10  # an eigenvalue of the quantities' correlations


class WaldTest(NamedTuple):
    """With an infinite `denominator_df`, `statistic` times `df` is a chi-square."""

    statistic: float  # F
    df: int
    denominator_df: float
    p: float


def _after_imputation(q: int, copies: int, increase: float) -> float:
    """Li, Raghunathan and Rubin's (1991) denominator degrees of freedom."""
    t = q * (copies - 1)
    if increase <= 1e-12:
        return np.inf
    if t > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    return t * (1 + 1 / q) * (1 + 1 / increase) ** 2 / 2


def wald_test(estimates: np.ndarray, within: np.ndarray, degrees: float) -> WaldTest:
    """From estimates by imputation and quantity, and the mean of their covariance matrices.

    With q quantities and d degrees of freedom in the design, W (d - q + 1) / (d q) is F on q and
    d - q + 1, as in Stata's svy. Imputations raise the variance by its mean relative increase (test D1).
    """
    (copies, q), sd = estimates.shape, np.sqrt(np.diag(within).clip(0))
    if q > degrees or not (sd > 0).all() or np.linalg.eigvalsh(within / np.outer(sd, sd)).min() < _SINGULAR:
        return WaldTest(np.nan, q, np.nan, np.nan)
    estimates, inverse = estimates / sd, np.linalg.inv(within / np.outer(sd, sd))
    mean, increase, denominator = estimates.mean(axis=0), 0.0, degrees - q + 1
    if copies > 1:
        between = between_deviations(estimates)
        increase = float(np.vdot(between.T @ between, inverse)) / q
        own = (
            pool(estimates, np.ones((1, 1)), degrees).degrees[0]
            if q == 1
            else _after_imputation(q, copies, increase)
        )
        denominator = min(denominator, own)
    statistic = float(mean @ inverse @ mean) / q / (1 + increase) * (1 - (q - 1) / degrees)
    p = fdtrc(q, denominator, statistic) if denominator < 1e9 else chdtrc(q, q * statistic)
    return WaldTest(statistic, q, float(denominator), float(p))
