"""The errors of whatever is computed from a life table's rates, by the delta method and Rubin's rules."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from multiproc.uncertainty.pooling import Pooled, pool

_STEP = 1e-5  # in standard errors


def root_of(deviations: np.ndarray) -> np.ndarray:
    """An R with R'R = D'D, and no more rows than columns."""
    return np.asarray(np.linalg.qr(deviations, mode="r"))


def nudged(rates: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """The rates, and then the rates after a small step along each row of a root of their covariance.

    `deviations` are those of `Sample.deviations`.
    """
    root, steps = root_of(deviations.reshape(-1, rates.size)), np.zeros((rates.size + 1, rates.size))
    steps[1 : len(root) + 1] = _STEP * root
    return rates + steps.reshape(-1, *rates.shape) * (rates > 0)


@dataclass(frozen=True)
class Linearised:
    """Reads values that were computed from each imputation's `nudged` rates, one imputation after another.

    Attributes:
        unseen: By interval, the upper limit of a rate with no events, whose linearised error is 0.
    """

    copies: int
    degrees: float
    unseen: Sequence[float]

    def pooled(self, values: np.ndarray) -> Pooled:
        each = values.reshape(self.copies, -1, *values.shape[1:])
        with np.errstate(invalid="ignore"):  # a time that never comes has no error
            variances = (((each[:, 1:] - each[:, :1]) / _STEP) ** 2).sum(axis=1)
            return pool(each[:, 0], variances, self.degrees)
