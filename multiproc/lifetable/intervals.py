"""95% intervals from standard errors, on scales that keep them within bounds."""

import numpy as np
from scipy.special import expit, logit

from multiproc.uncertainty.pooling import Pooled, critical

MISSING_INFORMATION = "FMI, the fraction of missing information, is the imputations' share of the variance."


def _half_width(pooled: Pooled) -> np.ndarray:
    return critical(pooled.degrees) * np.sqrt(pooled.variance)


def of_incidence(pooled: Pooled) -> tuple[np.ndarray, np.ndarray]:
    """On the log(-log) scale."""
    share = pooled.estimate
    with np.errstate(all="ignore"):
        power = np.exp(-_half_width(pooled) / (share * np.log(share)))
        power = np.where((share > 0) & (share < 1 - 1e-12), power, 1)
        return share**power, share ** (1 / power)


def of_share(pooled: Pooled) -> tuple[np.ndarray, np.ndarray]:
    """On the logit scale, so that those who left and those who did not get the same interval."""
    share = pooled.estimate
    inside = (share > 0) & (share < 1 - 1e-12)
    with np.errstate(all="ignore"):
        half = _half_width(pooled) / (share * (1 - share))
        lower, upper = np.where(inside, expit([logit(share) - half, logit(share) + half]), share)
    return lower, upper


def of_positive(pooled: Pooled) -> tuple[np.ndarray, np.ndarray]:
    """On the log scale."""
    with np.errstate(all="ignore"):
        factor = np.exp(_half_width(pooled) / np.where(pooled.estimate == 0, 1, pooled.estimate))
        return pooled.estimate / factor, pooled.estimate * factor


def of_any(pooled: Pooled) -> tuple[np.ndarray, np.ndarray]:
    return pooled.estimate - _half_width(pooled), pooled.estimate + _half_width(pooled)
