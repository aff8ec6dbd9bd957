"""Several imputations of one table, and Rubin's (1987) rules for pooling what is estimated from them."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, stdtrit

from multiproc.files.source import Source

IMPUTATION = "_imputation"  # the column that numbers the copies in a stacked table, from 1


def imputation_rows(source: Source) -> list[np.ndarray]:
    """The positions of each copy in a stacked table; any other table is its own only one."""
    if IMPUTATION not in source.frame.columns:
        return [np.arange(len(source.frame))]
    numbers = source.numbers(IMPUTATION, whole=True)
    return [np.flatnonzero(numbers == number) for number in np.unique(numbers)]


def each_imputation(source: Source) -> list[Source]:
    copies = imputation_rows(source)
    return [source] if len(copies) == 1 else list(map(source.take, copies))


def t_scales(degrees: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Factors that turn normal draws into draws of Student's t. Below 3 degrees those would have no sd."""
    if not np.isfinite(degrees):
        return np.ones(count)
    degrees = max(degrees, 3)
    return np.sqrt(degrees / chdtri(degrees, (rng.permutation(count) + 0.5) / count))


def critical(degrees: np.ndarray | float, level: float = 0.95) -> np.ndarray:
    """Half the width of an interval in standard errors, by Student's t. The degrees may be infinite."""
    distinct, place = np.unique(np.minimum(degrees, 1e15), return_inverse=True)  # each is dear
    return stdtrit(distinct, (1 + level) / 2)[place.reshape(np.shape(degrees))]


class Pooled(NamedTuple):
    estimate: np.ndarray
    variance: np.ndarray
    degrees: np.ndarray
    missing_information: np.ndarray  # the share of the variance that the imputations add


def pool(estimates: np.ndarray, variances: np.ndarray, degrees: float = np.inf) -> Pooled:
    """Along the first axis. `degrees` are those of complete data, which Barnard and Rubin's (1999) formula
    never exceeds. A quantity that the imputations do not move keeps them all."""
    copies, within = len(estimates), np.mean(variances, axis=0)
    between = (1 + 1 / copies) * np.var(estimates, axis=0, ddof=1) if copies > 1 else 0 * within
    total = within + between
    with np.errstate(all="ignore"):
        share = np.where(total == 0, 0.0, between / total)
        observed = degrees * (1 - share) * (1 - 2 / (degrees + 3))
        pooled = 1 / (share**2 / max(copies - 1, 1) + 1 / observed)
    pooled = np.where(share > 1e-12, np.maximum(pooled, 1), degrees)
    return Pooled(np.mean(estimates, axis=0), total, pooled, share)
