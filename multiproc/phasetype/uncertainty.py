"""The errors of a phase-type fit, under a survey design and over imputations."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from multiproc.lifetable import intervals
from multiproc.lifetable.linearised import root_of
from multiproc.lifetable.sampling import Sampling
from multiproc.phasetype import optima
from multiproc.phasetype.likelihood import Likelihood
from multiproc.phasetype.optima import Optimum, natural
from multiproc.uncertainty.design import Sample
from multiproc.uncertainty.pooling import critical, pool


def widening(degrees: float) -> float:
    """The factor that gives normal draws the 95% interval of Student's t."""
    return float(critical(degrees) / critical(np.inf))


@dataclass(frozen=True)
class Copy:
    """One imputation. `sample` is by row, and None for a simple random sample."""

    likelihood: Likelihood
    sample: Sample | None

    def score_deviations(self, parameters: np.ndarray) -> np.ndarray:
        """The D for which D'D is the design's covariance of the gradient."""
        assert self.sample is not None
        scores = self.sample.weights[:, None] * self.likelihood.scores(parameters)
        return self.sample.deviations(self.sample.totals(scores))

    def covariance_factor(self, optimum: Optimum) -> tuple[np.ndarray, bool]:
        """As `optima.covariance_factor`; under a design, of the sandwich (Binder, 1983)."""
        factor, flat = optima.covariance_factor(self.likelihood, optimum)
        if self.sample is None:
            return factor, flat
        deviations = self.score_deviations(natural(self.likelihood, optimum.position))
        deviations[:, : len(self.likelihood.names)] *= 2 * optimum.position[: len(self.likelihood.names)]
        return root_of(deviations @ factor @ factor.T).T, flat


def copies_of(likelihood: Likelihood, sampling: Sampling) -> list[Copy]:
    """They share the cases and the covariates' coding, so that a parameter means the same in each."""
    whole, copies = sampling.sample.scaled(), []
    for number in range(sampling.copies):
        rows = sampling.copy == number
        sample, case = whole.of_units(rows), likelihood.case[rows]
        own = replace(likelihood, case=case, count=np.bincount(case, sample.weights, len(likelihood.count)))
        copies.append(Copy(own, sample if sampling.designed else None))
    return copies


@dataclass(frozen=True)
class Solution:
    """One maximum, as each imputation has it. `factors` are those of the positions' covariances."""

    likelihood: Likelihood
    maxima: list[Optimum]
    factors: list[np.ndarray]
    flat: bool
    degrees: float

    @classmethod
    def of(cls, likelihood: Likelihood, sampling: Sampling, optimum: Optimum) -> "Solution":
        copies = copies_of(likelihood, sampling)
        maxima = [optima.nearest(each.likelihood, optimum) for each in copies] if copies[1:] else [optimum]
        factors, flat = zip(*map(Copy.covariance_factor, copies, maxima), strict=True)
        return cls(likelihood, maxima, list(factors), any(flat), sampling.degrees)

    def _wald(self, optimum: Optimum, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, n = self.likelihood, len(self.likelihood.names)
        estimate = own.reported(natural(own, optimum.position))
        slopes = own.reported(natural(own, optimum.position + 1e-30j * factor.T)).imag / 1e-30
        variance, (zero, instant) = (slopes**2).sum(axis=0), optima.at_boundary(own, optimum)
        estimate[:n][zero], variance[:n][zero | instant] = 0, np.nan
        return estimate, variance * (np.nan if self.flat else 1)

    def summary(self) -> pd.DataFrame:
        """Intervals are on the log of a rate. A rate that is on the boundary in any imputation has none, nor
        has anything where the likelihood is flat."""
        estimates, variances = map(np.array, zip(*map(self._wald, self.maxima, self.factors), strict=True))
        pooled, labels = pool(estimates, variances, self.degrees), self.likelihood.labels()
        is_rate = np.arange(len(labels)) < len(self.likelihood.names)
        lower, upper = np.where(is_rate, intervals.of_positive(pooled), intervals.of_any(pooled))
        frame = labels.assign(estimate=pooled.estimate, sd=np.sqrt(pooled.variance), lower=lower, upper=upper)
        return frame.assign(missing_information=pooled.missing_information) if self.maxima[1:] else frame

    def zero(self) -> np.ndarray:
        """Which rates are 0 in every imputation."""
        return np.all([optima.at_boundary(self.likelihood, each)[0] for each in self.maxima], axis=0)

    def draws(self, size: int) -> np.ndarray:
        """The estimate of the parameters, and then draws with Rubin's total covariance."""
        positions, n = np.array([each.position for each in self.maxima]), len(self.likelihood.names)
        centre, m = natural(self.likelihood, positions).mean(axis=0), len(positions)
        centre[:n] = np.sqrt(centre[:n])
        factor = np.hstack(self.factors) / np.sqrt(m)
        if m > 1:
            between = (positions - positions.mean(axis=0)).T * np.sqrt((1 + 1 / m) / (m - 1))
            factor = np.hstack([factor, between])
        noise = (
            np.random.default_rng(0).standard_normal((0 if self.flat else size, factor.shape[1])) @ factor.T
        )
        # At a rate of 0 the likelihood is far from normal, and draws of that rate would be wild.
        noise[:, np.flatnonzero(self.zero())] = 0
        return natural(self.likelihood, centre + np.vstack([0 * centre, widening(self.degrees) * noise]))
