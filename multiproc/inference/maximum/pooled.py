"""From the maximum of each imputation to one estimate, with errors that allow for the design.

Under a design, a maximum's covariance is the sandwich H⁻¹ J H⁻¹, where H is the information and J the
design's covariance of the total score (Binder, 1983). Several imputations are pooled by Rubin's rules.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from multiproc.inference.maximum.climbing import TOLERANCE, Summit
from multiproc.inference.maximum.normal import Normal, vanished_at
from multiproc.inference.maximum.surface import ProfileInformation, Surface, ascend, positive
from multiproc.inference.quadrature.nested import Nested
from multiproc.model.design import Design
from multiproc.model.parameter_layout import Point
from multiproc.uncertainty.intervals import critical
from multiproc.uncertainty.linearised import Linearised
from multiproc.uncertainty.matrices import matrix_power
from multiproc.uncertainty.pooling import drawn_deviations


@dataclass(frozen=True)
class Maximum:
    """Of one imputation."""

    normal: Normal
    root: np.ndarray  # a factor of the estimates' covariance
    height: float
    score: np.ndarray  # which is not 0 on the boundary

    @classmethod
    def of(cls, design: Design, summit: Summit, normal: Normal) -> "Maximum":
        root, space = normal.root, normal.space
        if design.sample:
            rule = replace(summit.surface.likelihood, level=normal.levels[1])
            assert not isinstance(rule, Nested)
            scores = space.gradient(rule.scores(space.point(space.inside(normal.mean, normal.vanished))))
            deviations = design.sample.deviations(design.sample.totals(design.counts[:, None] * scores))
            root = root @ (np.linalg.qr(deviations, "r") @ root).T
        return cls(normal, root, *summit.surface(summit.x))


@dataclass(frozen=True)
class Maxima:
    design: Design  # of the first
    each: Sequence[Maximum]

    @cached_property
    def _places(self) -> np.ndarray:
        return np.array([maximum.normal.mean for maximum in self.each])

    @cached_property
    def normal(self) -> Normal:
        """The first's information, at the mean of the maxima."""
        first, mean = self.each[0].normal, self._places.mean(axis=0)
        return replace(first, mean=mean, vanished=vanished_at(first.space, mean))

    @property
    def height(self) -> float:
        return float(np.mean([maximum.height for maximum in self.each]))

    @cached_property
    def _within(self) -> np.ndarray:
        """A factor of the mean covariance."""
        return np.hstack([maximum.root for maximum in self.each]) / np.sqrt(len(self.each))

    @cached_property
    def linearised(self) -> Linearised:
        """The reported quantities, linearised at the pooled estimate."""
        normal, sample = self.normal, self.design.sample
        jacobian, estimate = (
            normal.jacobian(),
            normal.space.unknowns.reported(normal.space.point(normal.mean)),
        )
        within = jacobian @ self._within
        estimates = estimate + (self._places - normal.mean) @ jacobian.T
        return Linearised(estimates, within @ within.T, sample.degrees if sample else np.inf)

    def drops(self, levels: Sequence[float]) -> list[np.ndarray]:
        """How far the profile log-likelihood of each of the covariance's quantities may fall.

        Twice the fall is t² times the ratio of the quantity's real variance to the one that the information
        implies (Rao and Scott, 1984). A variance of 0 has neither, and takes the median ratio. A
        correlation takes its covariance's, since the one is 0 when the other is.
        """
        pooled, normal = self.linearised.pooled, self.normal
        implied = [replace(each.normal, mean=normal.mean).standard_errors() for each in self.each]
        with np.errstate(all="ignore"):
            ratio = pooled.variance / np.mean(np.square(implied), axis=0)
        known = np.isfinite(ratio) & (ratio > 0)
        ratio, entries = np.where(known, ratio, np.median(ratio[known])), normal.space.entries
        own = (normal.space.unknowns.coefficients + np.flatnonzero(normal.space.unknowns.searched))[
            : len(entries.rows)
        ]
        own = np.append(own, own[entries.copies > 1])
        return [(critical(pooled.degrees, level) ** 2 * ratio / 2)[own] for level in levels]

    def mean_surface(self, first: Surface) -> tuple[Surface, Normal]:
        """The first log-likelihood, tilted to stand for the mean of all; and its maximum."""
        normal = self.each[0].normal
        if len(self.each) == 1:
            return first, normal
        mean = self.normal.mean
        tilt = np.mean([maximum.score for maximum in self.each], axis=0) - first(mean)[1]
        surface = replace(first, slope=first.slope + tilt)
        information = normal.information
        if normal.vanished.any():
            information = surface.information(normal.space.inside(mean), np.arange(len(mean)))
        top = ascend(surface, mean, positive(information), TOLERANCE)[0]
        return surface, replace(
            normal, mean=top, vanished=vanished_at(normal.space, top), information=information
        )

    def draws(self, count: int, rng: np.random.Generator) -> Point:
        """As one chain, from Student's t on the design's degrees of freedom. Each covariance matrix is moved
        to the nearest valid one, and the coefficients follow it, as a constant makes up for a variance."""
        normal = self.normal
        space = normal.space
        x = normal.mean + drawn_deviations(self._places, self._within, self.linearised.degrees, count, rng)
        at = space.point(x)
        valid = matrix_power(at.covariance, 1)
        moves = space.entries.of(valid - at.covariance) / np.diag(space.scale)[space.p :]
        x[:, : space.p] += ProfileInformation(positive(normal.information), space.p).followed(moves)
        return space.unknowns.published(Point(space.point(x).coefficients[None], valid[None]))
