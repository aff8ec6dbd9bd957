"""Wald's test that several quantities are all 0, under any design and after imputation."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from multiproc.inference.estimate import Uncertainty, reported
from multiproc.inference.quadrature.evaluation import Point
from multiproc.results.fitted import Fitted

_SINGULAR = 1e-10  # an eigenvalue of the quantities' correlations


class WaldTest(NamedTuple):
    """With an infinite `denominator_df`, `statistic` times `df` is a chi-square."""

    statistic: float  # F
    df: int
    denominator_df: float
    p: float


def uncertainty_of(fit: Fitted) -> Uncertainty:
    """Of the reported quantities. Where the fit holds none, the draws give the correlations."""
    if fit.uncertainty is not None:
        return fit.uncertainty
    estimate, sd = (
        np.concatenate([fit.tables[name][column] for name in ("coefficients", "covariance")])
        for column in ("estimate", "sd")
    )
    draws = reported(fit.spec, Point(*fit.thinned(10**9)))
    scaled = (draws - draws.mean(axis=0)) * np.nan_to_num(sd) / draws.std(axis=0).clip(1e-300)
    degrees = fit.about.data.degrees or np.inf
    tails = 1 - 2 / max(degrees, 3)  # the draws are Student's, whose variance exceeds the squared scale
    return Uncertainty(np.nan_to_num(estimate)[None], tails * scaled.T @ scaled / len(draws), degrees)


def _after_imputation(q: int, copies: int, increase: float) -> float:
    """Li, Raghunathan and Rubin's (1991) denominator degrees of freedom."""
    t = q * (copies - 1)
    if increase <= 1e-12:
        return np.inf
    if t > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    return t * (1 + 1 / q) * (1 + 1 / increase) ** 2 / 2


def wald_test(uncertainty: Uncertainty) -> WaldTest:
    """With q quantities and d degrees of freedom in the design, W (d - q + 1) / (d q) is F on q and
    d - q + 1, as in Stata's svy. Imputations raise the variance by its mean relative increase (test D1)."""
    estimates, within, degrees = uncertainty
    (copies, q), sd = estimates.shape, np.sqrt(np.diag(within))
    if q > degrees or not sd.all() or np.linalg.eigvalsh(within / np.outer(sd, sd)).min() < _SINGULAR:
        return WaldTest(np.nan, q, np.nan, np.nan)
    estimates, inverse = estimates / sd, np.linalg.inv(within / np.outer(sd, sd))
    mean, increase, denominator = estimates.mean(axis=0), 0.0, degrees - q + 1
    if copies > 1:
        increase = (1 + 1 / copies) * float(np.vdot(np.cov(estimates.T), inverse)) / q
        own = uncertainty.pooled().degrees[0] if q == 1 else _after_imputation(q, copies, increase)
        denominator = min(denominator, own)
    statistic = float(mean @ inverse @ mean) / q / (1 + increase) * (1 - (q - 1) / degrees)
    p = fdtrc(q, denominator, statistic) if denominator < 1e9 else chdtrc(q, q * statistic)
    return WaldTest(statistic, q, float(denominator), float(p))
