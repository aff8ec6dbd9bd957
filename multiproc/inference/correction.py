"""A likelihood plus a plane, which makes it follow a more accurate one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from multiproc.inference.quadrature.evaluation import Point
from multiproc.inference.quadrature.likelihood import Likelihood
from multiproc.inference.vine import square
from multiproc.machine import in_parallel


class Factored(NamedTuple):
    """Parameters, or a gradient, with the covariance as `Vine.factor` gives it. There may be leading axes."""

    coefficients: np.ndarray
    factor: np.ndarray

    def point(self) -> Point:
        return Point(self.coefficients, square(self.factor))

    def each(self) -> list["Factored"]:
        """One for each place along the leading axes."""
        rows = self.coefficients.reshape(-1, self.coefficients.shape[-1])
        return list(map(Factored, rows, self.factor.reshape(len(rows), *self.factor.shape[-2:])))

    def dot(self, other: "Factored") -> float:
        return float(self.coefficients @ other.coefficients + np.vdot(self.factor, other.factor))


@dataclass(frozen=True)
class Corrected:
    """A rule's error is smooth in the coefficients and the covariance's factor, and nearly linear in them."""

    likelihood: Likelihood
    slope: Factored | None = None
    height: float = 0.0

    def __call__(self, at: Factored) -> tuple[float, Factored]:
        value, (d_coefficients, d_covariance) = self.likelihood.value_and_gradient(at.point())
        d_factor = 2 * d_covariance @ at.factor
        if self.slope is not None:
            d_coefficients, d_factor = d_coefficients + self.slope.coefficients, d_factor + self.slope.factor
        return value + self._plane(at), Factored(d_coefficients, d_factor)

    def _plane(self, at: Factored) -> float:
        return 0.0 if self.slope is None else self.height + self.slope.dot(at)

    def value(self, at: Factored) -> float:
        return float(self.likelihood.by_subject(at.point()).sum()) + self._plane(at)

    def towards(self, gaps: "Gaps", weights: np.ndarray | None = None) -> "Corrected":
        """With the mean of these gaps added, in value and in gradient."""
        mean, left = gaps.plane(weights)
        slope = mean if self.slope is None else Factored(*map(np.add, mean, self.slope))
        return Corrected(self.likelihood, slope, self.height + float(left.mean()))


class Gaps(NamedTuple):
    """By how much one likelihood exceeds another at some points."""

    at: Sequence[Factored]
    values: np.ndarray
    gradients: Factored

    @classmethod
    def between(cls, finer: Corrected, cheaper: Corrected, at: Sequence[Factored]) -> "Gaps":
        found = in_parallel(lambda job: job[0](job[1]), [(rule, x) for rule in (finer, cheaper) for x in at])
        values, gradients = zip(*found, strict=True)
        columns = (np.array(each) for each in (values, *zip(*gradients, strict=True)))
        gaps, *slopes = (each[: len(at)] - each[len(at) :] for each in columns)
        return cls(at, gaps, Factored(*slopes))

    def plane(self, weights: np.ndarray | None = None) -> tuple[Factored, np.ndarray]:
        """Their mean gradient, and what that slope leaves of each."""
        weights = np.full(len(self.at), 1 / len(self.at)) if weights is None else weights
        mean = Factored(*(np.tensordot(weights, each, 1) for each in self.gradients))
        return mean, self.values - [mean.dot(at) for at in self.at]

    def spread_left(self) -> float:
        """The sd of what a plane leaves of them."""
        return float(np.nan_to_num(self.plane()[1].std(), nan=np.inf))
