"""A likelihood plus a plane, which makes it follow a more accurate one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from multiproc.inference.integrals import Integral
from multiproc.inference.parameter_map import Factored
from multiproc.machine import in_parallel


@dataclass(frozen=True)
class Corrected:
    """A rule's error is smooth in the coefficients and the covariance's factor, and nearly linear in them."""

    likelihood: Integral
    slope: Factored | None = None
    height: float = 0.0

    def __call__(self, at: Factored) -> tuple[float, Factored]:
        value, found = self.likelihood.value_and_gradient(at.point())
        return value + self._plane(at), self._tilted(at.gradient(found))

    def _tilted(self, slope: Factored) -> Factored:
        return slope if self.slope is None else Factored(*map(np.add, slope, self.slope))

    def _plane(self, at: Factored) -> float:
        return 0.0 if self.slope is None else self.height + self.slope.dot(at)

    def plane(self, at: Factored) -> tuple[float, Factored]:
        """The plane's own value and gradient, without the likelihood's."""
        return self._plane(at), self._tilted(Factored(*map(np.zeros_like, at)))

    def value(self, at: Factored) -> float:
        return self.likelihood.value(at.point()) + self._plane(at)

    def towards(self, gaps: "Gaps", weights: np.ndarray | None = None) -> "Corrected":
        """With the mean of these gaps added, in value and in gradient."""
        mean, left = gaps.plane(weights)
        return Corrected(self.likelihood, self._tilted(mean), self.height + float(left.mean()))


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
