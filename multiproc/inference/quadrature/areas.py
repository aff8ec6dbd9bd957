"""The subjects of each area given its effects, and the quadratic that stands for the area's
log-likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from multiproc.inference.quadrature.area_nodes import outer, times
from multiproc.inference.quadrature.kernel.integrate import SCORES, VALUES
from multiproc.inference.quadrature.layout import Layout, build_layout, kernel_terms
from multiproc.inference.quadrature.likelihood import Likelihood
from multiproc.machine import in_parallel
from multiproc.model.design import Design
from multiproc.model.parameter_layout import Point
from multiproc.uncertainty.matrices import matrix_power

_MOST_STEPS, _MOST_ROUNDS = 30, 4
_CLOSE = 0.1  # to the mode, in posterior sds
_LONGEST_STEP = 2.0
_STEP = 1e-3  # of a variance; and of a coefficient, over its column's largest value


class ByArea(NamedTuple):
    """F without the events' fixed predictors, its derivatives by v, and the weighted total's gradient."""

    value: np.ndarray
    slope: np.ndarray
    hessian: np.ndarray  # under SCORES only
    gradient: Point


@dataclass(frozen=True, eq=False)
class Areas:
    """The model's covariance has the subject's `own` effects and then the area's, which are held here in
    the order of their factor. An area's effect shifts the kernel's effect with the same equation and term."""

    layout: Layout
    count: int
    area: np.ndarray  # by subject
    own: int
    effects: np.ndarray  # of the area, among the model's
    shifted: np.ndarray  # and for each, the kernel's
    steps: np.ndarray  # by coefficient

    @classmethod
    def of(cls, design: Design) -> "Areas":
        spec = design.spec
        places = {(term.equations, term.covariate): k for k, term in enumerate(kernel_terms(spec))}
        theirs = [term for term in spec.random_terms() if term.level != spec.id]
        own = len(spec.effects()) - len(theirs)
        return cls(
            build_layout(design),
            len(design.areas),
            design.area,
            own,
            own + np.arange(len(theirs)),
            np.array([places[term.equations, term.covariate] for term in theirs]),
            _STEP / np.concatenate([np.abs(each.matrix).max(axis=0) for each in design.equations]),
        )

    @property
    def order(self) -> list[int]:
        return [*(k for k in self.layout.order if k < self.own), *self.effects]

    def reordered(self, order: Sequence[int]) -> "Areas":
        inner = [*(k for k in order if k < self.own), *range(self.own, self.layout.effects)]
        places = [list(self.effects).index(k) for k in order if k >= self.own]
        return replace(
            self,
            layout=self.layout.reordered(inner),
            effects=self.effects[places],
            shifted=self.shifted[places],
        )

    @cached_property
    def of_slot(self) -> np.ndarray:
        """Padding goes to area 0, where it has no weight."""
        return np.append(self.area, 0)[self.layout.subject]

    @cached_property
    def _sum(self) -> sparse.csr_array:
        used = np.flatnonzero(self.layout.sign)
        return sparse.csr_array(
            (self.layout.sign[used], (self.of_slot[used], used)), (self.count, self.layout.slots)
        )

    def inner(self, at: Point) -> Point:
        """The kernel's parameters. An effect that only the area has is hers with a variance of 0."""
        covariance = np.zeros((self.layout.effects,) * 2)
        covariance[: self.own, : self.own] = at.covariance[: self.own, : self.own]
        return Point(at.coefficients, covariance)

    def covariance(self, at: Point) -> np.ndarray:
        return at.covariance[np.ix_(self.effects, self.effects)]

    def offsets(self, v: np.ndarray) -> np.ndarray:
        found = np.zeros((self.layout.effects, self.layout.slots))
        found[self.shifted] = v.T[:, self.of_slot]
        return found

    def given(
        self, base: Likelihood, at: Point, v: np.ndarray, task: str, mass: np.ndarray | None = None
    ) -> ByArea:
        """At the kernel's parameters. `mass` weighs the areas in the gradient."""
        found = base.shifted(at, self.offsets(v), task, None if mass is None else mass[self.of_slot])
        if task == VALUES:
            return ByArea(self._sum @ found.values, np.zeros(0), np.zeros(0), found.gradient)
        slopes, hessian = found.slopes[self.shifted].T, np.zeros(0)
        if task == SCORES:  # her likelihood obeys the heat equation in the mean and the covariance
            own = 2 * found.covariance_scores[:, self.shifted][:, :, self.shifted] - outer(slopes, slopes)
            hessian = (self._sum @ own.reshape(len(own), -1)).reshape(-1, *own.shape[1:])
        return ByArea(self._sum @ found.values, self._sum @ slopes, hessian, found.gradient)


@dataclass(frozen=True)
class AreaCentre:
    """Each area's quadratic. Its h is `tilt` plus `anchors` times the kernel's parameters, so that the nodes
    follow those."""

    at: Point
    information: np.ndarray  # by the model's effect, for the slots and then the areas
    pull: np.ndarray  # each mode is the covariance times this
    curvature: np.ndarray
    tilt: np.ndarray
    anchors: np.ndarray


def _concave(hessian: np.ndarray) -> np.ndarray:
    return matrix_power(-np.nan_to_num(hessian), 1)


def _modes(areas: Areas, base: Likelihood, at: Point, pull: np.ndarray) -> tuple[np.ndarray, float]:
    """Newton's method for all areas at once. Also returns the longest move, in posterior sds."""
    covariance, inner, start = areas.covariance(at), areas.inner(at), pull
    for done in range(_MOST_STEPS):
        found = areas.given(base, inner, pull @ covariance, SCORES)
        system, uphill = (
            np.eye(len(covariance)) + _concave(found.hessian) @ covariance,
            np.nan_to_num(found.slope) - pull,
        )
        newton = np.linalg.solve(system, uphill[..., None])[..., 0]
        move, longest = (
            newton @ covariance,
            _LONGEST_STEP / (1 + done / 4),
        )  # so that it cannot swing for ever
        pull = pull + newton / np.maximum(1, np.abs(move).max(axis=1) / longest)[:, None]
        if (move * uphill).sum(axis=1).max() < _CLOSE**2:
            break
    return pull, float(
        np.sqrt((times(system, pull - start) * ((pull - start) @ covariance)).sum(axis=1).max().clip(0))
    )


def _anchors(areas: Areas, base: Likelihood, at: Point, v: np.ndarray) -> tuple[ByArea, np.ndarray]:
    """F at the modes, and the derivatives of its slope by finite differences. Each step in the covariance is
    positive semi-definite, so that a singular one stays valid."""
    smooth, (p, n) = base.smooth_near(at, areas.offsets(v)), (len(at.coefficients), len(at.covariance))
    pairs, axes = [(i, j) for i in range(areas.own) for j in range(i + 1)], np.eye(n)
    points = [at._replace(coefficients=at.coefficients + step) for step in np.diag(areas.steps)]
    directions = (np.maximum(axes[i], axes[j]) for i, j in pairs)
    points += [at._replace(covariance=at.covariance + _STEP * np.outer(each, each)) for each in directions]
    here = areas.given(smooth, at, v, SCORES)
    moves = np.nan_to_num(
        in_parallel(lambda point: areas.given(smooth, point, v, SCORES).slope - here.slope, points)
    )
    along = dict(zip(pairs, moves[p:] / _STEP, strict=True))
    by_entry = np.zeros((n, n, *v.shape))
    for (i, j), slope in along.items():
        by_entry[i, j] = by_entry[j, i] = slope if i == j else (slope - along[i, i] - along[j, j]) / 2
    anchors = np.vstack([moves[:p] / areas.steps[:, None, None], by_entry.reshape(-1, *v.shape)])
    return here, np.ascontiguousarray(np.moveaxis(anchors, 0, -1))


def centre_areas(
    areas: Areas, at: Point, earlier: tuple[Likelihood, AreaCentre] | None = None
) -> tuple[Likelihood, AreaCentre]:
    """The subjects are centred given the areas' modes, and those are found anew, until they stay put."""
    inner, covariance = areas.inner(at), areas.covariance(at)
    base, pull = (
        (earlier[0], earlier[1].pull) if earlier else (None, np.zeros((areas.count, len(covariance))))
    )
    for _ in range(_MOST_ROUNDS):
        offsets = areas.offsets(pull @ covariance)
        base = (
            base.recentred(inner, offsets)
            if base
            else Likelihood.centred(areas.layout, inner, offsets=offsets)
        )
        pull, moved = _modes(areas, replace(base, level=1), at, pull)
        if moved < 1:
            break
    assert base is not None
    found, anchors = _anchors(areas, replace(base, level=0), inner, v := pull @ covariance)
    curvature = _concave(found.hessian)
    tilt = np.nan_to_num(found.slope) + times(curvature, v) - anchors @ inner.flat()
    information = np.zeros((areas.layout.slots + areas.count, len(at.covariance)))
    information[: -areas.count, : areas.own] = base.centre.information[:, : areas.own]
    information[-areas.count :, areas.effects] = np.einsum("aii->ai", curvature)
    return base, AreaCentre(at, information, pull, curvature, tilt, anchors)
