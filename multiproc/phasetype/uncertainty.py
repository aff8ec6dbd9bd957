"""The errors of a phase-type fit, under a survey design and over imputations."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from multiproc.lifetable.sampling import Sampling
from multiproc.phasetype import optima
from multiproc.phasetype.likelihood import Likelihood
from multiproc.phasetype.optima import Optimum, natural
from multiproc.uncertainty.design import Sample
from multiproc.uncertainty.drawn import Drawn
from multiproc.uncertainty.intervals import log_scale
from multiproc.uncertainty.linearised import Linearised
from multiproc.uncertainty.pooling import drawn_deviations, pool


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
        return np.linalg.qr(deviations @ factor @ factor.T, mode="r").T, flat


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

    def _reported(self, optimum: Optimum, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One imputation's rates and coefficients, and their variances."""
        own = self.likelihood
        position = Linearised(optimum.position[None], factor @ factor.T)
        with np.errstate(over="ignore"):
            found = position.of(lambda positions: own.reported(natural(own, positions)))
        estimate, variance = found.estimates[0], np.diag(found.within).copy()
        zero, instant = optima.at_boundary(own, optimum)
        estimate[np.flatnonzero(zero)] = 0
        variance[np.flatnonzero(zero | instant)] = np.nan
        return estimate, variance * (np.nan if self.flat else 1)

    def summary(self, level: float) -> pd.DataFrame:
        """The rates and coefficients, with intervals that are on the log of a rate.

        A rate that is on the boundary in any imputation has none, nor has anything where the likelihood is
        flat.
        """
        each = map(self._reported, self.maxima, self.factors)
        estimates, variances = map(np.array, zip(*each, strict=True))
        pooled = pool(estimates, variances, self.degrees)
        is_rate = np.arange(self.likelihood.size) < len(self.likelihood.names)
        lower, upper = np.where(is_rate, pooled.limits(level, log_scale), pooled.limits(level))
        frame = self.likelihood.labels().assign(
            estimate=pooled.estimate, sd=pooled.sd, lower=lower, upper=upper
        )
        return frame.assign(missing_information=pooled.missing_information) if self.maxima[1:] else frame

    def zero(self) -> np.ndarray:
        """Which rates are 0 in every imputation."""
        return np.all([optima.at_boundary(self.likelihood, each)[0] for each in self.maxima], axis=0)

    def drawn(self, count: int) -> Drawn:
        """The parameters, with draws that have Rubin's total covariance; none if the likelihood is flat."""
        positions = np.array([each.position for each in self.maxima])
        estimate = natural(self.likelihood, positions).mean(axis=0)
        centre = estimate.copy()
        rates = slice(len(self.likelihood.names))
        centre[rates] = np.sqrt(centre[rates])

        within = np.hstack(self.factors) / np.sqrt(len(positions))
        rng = np.random.default_rng(0)
        deviations = drawn_deviations(positions, within, self.degrees, 0 if self.flat else count, rng)
        # At a rate of 0 the likelihood is far from normal, and draws of that rate would be wild.
        deviations[:, np.flatnonzero(self.zero())] = 0
        return Drawn(natural(self.likelihood, centre + deviations), estimate)
