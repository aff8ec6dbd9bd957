"""Estimates that are known through a covariance matrix, by the delta method and Rubin's rules."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtr

from multiproc.uncertainty.delta import Function, slopes_of
from multiproc.uncertainty.estimates import CostlyFunction, Estimates
from multiproc.uncertainty.intervals import MANY_DEGREES, Limits, Scale, plain_scale
from multiproc.uncertainty.matrices import matrix_root
from multiproc.uncertainty.pooling import Pooled, between_deviations, drawn_deviations, pool, t_variance
from multiproc.uncertainty.wald import WaldTest, wald_test

_STEP = 1e-4  # of the finite differences, in standard errors


@dataclass(frozen=True)
class Linearised(Estimates):
    """Each imputation's estimates, with their covariance under the survey design.

    Attributes:
        estimates: By imputation and quantity. Records that were not imputed count as one imputation.
        within: The mean of the imputations' covariance matrices; a function is then linearised once, at the
            pooled estimates. Or else a matrix for each imputation, and it is linearised in each.
        degrees: The design's degrees of freedom; infinite if there is no design.
    """

    estimates: np.ndarray
    within: np.ndarray
    degrees: float = np.inf

    @classmethod
    def from_draws(cls, draws: Sequence[np.ndarray], degrees: float) -> "Linearised":
        """The normal approximation to draws by imputation, draw and quantity, whose tails are those of t."""
        within = np.mean([np.atleast_2d(np.cov(own.T)) for own in draws], axis=0)
        return cls(np.array([own.mean(axis=0) for own in draws]), within / t_variance(degrees), degrees)

    @cached_property
    def _mean_within(self) -> np.ndarray:
        return self.within if self.within.ndim == 2 else self.within.mean(axis=0)

    @cached_property
    def pooled(self) -> Pooled:
        """Each quantity's estimate, variance and degrees of freedom, by Rubin's rules."""
        return pool(self.estimates, np.diag(self._mean_within)[None], self.degrees)

    @property
    def estimate(self) -> np.ndarray:
        return self.pooled.estimate

    @property
    def sd(self) -> np.ndarray:
        return self.pooled.sd

    def covariance(self) -> np.ndarray:
        between = between_deviations(self.estimates)
        return self._mean_within + between.T @ between

    def limits(self, level: float, scale: Scale = plain_scale) -> Limits:
        return self.pooled.limits(level, scale)

    def _below(self, values: np.ndarray) -> np.ndarray:
        """The share of Student's t that lies below these values over their errors."""
        with np.errstate(all="ignore"):
            return stdtr(np.minimum(self.pooled.degrees, MANY_DEGREES), values / self.sd)

    def p(self) -> np.ndarray:
        return 2 * self._below(-np.abs(self.estimate))

    def chance_of_positive(self) -> np.ndarray:
        return self._below(self.estimate)

    def sampling_columns(self) -> dict[str, np.ndarray]:
        if len(self.estimates) == 1:
            return {"se": self.sd}
        return {"se": self.sd, "missing_information": self.pooled.missing_information}

    def test(self) -> WaldTest:
        """Wald's test that all the quantities are 0."""
        return wald_test(self.estimates, self._mean_within, self.degrees)

    def _carried(self, results: np.ndarray, slopes: np.ndarray) -> "Linearised":
        """The delta method: the estimates of a function with these results and these slopes."""
        with np.errstate(invalid="ignore"):  # an infinite result has no error
            return Linearised(results, slopes @ self.within @ slopes.T, self.degrees)

    def of(self, function: Function) -> "Linearised":
        if self.within.ndim == 3:
            each = [
                Linearised(own[None], within).of(function)
                for own, within in zip(self.estimates, self.within, strict=True)
            ]
            results = np.concatenate([own.estimates for own in each])
            return Linearised(results, np.array([own.within for own in each]), self.degrees)

        centre = self.estimates.mean(axis=0)
        slopes = slopes_of(function, centre, _STEP * np.sqrt(np.diag(self.within).clip(0)))
        results = function(centre[None])
        if len(self.estimates) > 1:
            results = results + (self.estimates - centre) @ slopes.T
        return self._carried(results, slopes)

    def of_costly(self, function: CostlyFunction, most_draws: int) -> "Linearised":
        return self._carried(function.by_imputation(self.estimates), function.slopes())

    def combined(self, weights: np.ndarray) -> "Linearised":
        return self._carried(self.estimates @ weights.T, weights)

    def deviations(self, count: int, rng: np.random.Generator) -> np.ndarray:
        sd = np.sqrt(np.diag(self._mean_within)).clip(1e-150)
        root = sd[:, None] * matrix_root(self._mean_within / np.outer(sd, sd))  # whatever their units
        draws = drawn_deviations(self.estimates, root, self.degrees, count, rng)
        return draws - draws.mean(axis=0)
