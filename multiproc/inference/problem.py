"""One model on one data set, as a function of a plain vector of parameters."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from multiproc.inference.centring import fit_quadratics
from multiproc.inference.kernel.curves import CLOSE, EXACT, ROUGH
from multiproc.inference.layout import build_layout
from multiproc.inference.likelihood import IntegratedLikelihood, Point
from multiproc.inference.rules import FINEST, node_count
from multiproc.inference.vine import Vine
from multiproc.machine import available_cores
from multiproc.model.design import Design

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]  # a log density and its gradient
_FREE_NODES = 6_000  # so few nodes in all cost less than the rest of a gradient does
_T = TypeVar("_T")
_R = TypeVar("_R")


def in_parallel(work: Callable[[_T], _R], items: Iterable[_T]) -> list[_R]:
    """Map over the cores, in order. The kernel releases the interpreter, so threads are enough."""
    pool = ThreadPoolExecutor(min(available_cores(), 4))
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)  # or Ctrl-C would wait for the whole queue


@dataclass(frozen=True)
class Correction:
    """A plane that is added to a cheap rule's log-likelihood, so that it follows a finer rule's.

    The error of a rule is smooth in the effects' Cholesky factor, so the plane is laid over the coefficients,
    the sds and the arcsines of the partial correlations.
    """

    centre: np.ndarray
    height: float
    slope: np.ndarray
    spread: float  # the sd of what it leaves of the error, at the points that it was fitted to


@dataclass(frozen=True)
class Rule:
    likelihood: IntegratedLikelihood
    correction: Correction | None = None


class Problem:
    """The natural parameters are the coefficients, then the effects' sds, then their partial correlations.

    `rule` is replaced as it is recentred and refined.
    """

    def __init__(self, design: Design, symmetric: bool = False) -> None:
        self.symmetric = symmetric
        self.design, self.layout = design, build_layout(design)
        self.vine = Vine(design.spec.correlated_groups())
        p, n = len(design.terms), self.vine.effects
        self.size = p + n + len(self.vine.pairs)
        self.coefficients, self.sds, self.partials = slice(0, p), slice(p, p + n), slice(p + n, self.size)
        free = [level for level in range(FINEST - 2) if self.total_nodes(level) <= _FREE_NODES]
        self.centre = self.start()
        self.level = max(free, default=0) if n else 2
        self.quadratics = fit_quadratics(self.layout, self.centre[self.coefficients], np.zeros((n, n)), None)
        self.rule = self.at_level(self.level)

    def total_nodes(self, level: int) -> int:
        groups = self.layout.groups
        return sum(
            (group.slots.stop - group.slots.start) * node_count(len(group.effects), level) for group in groups
        )

    def start(self) -> np.ndarray:
        """Each equation at its overall rate, with no effects."""
        natural = np.zeros(self.size)
        for equation in self.design.equations:
            rate = equation.events.sum() / equation.exposure.sum()
            means = np.average(equation.matrix, axis=0, weights=equation.row_exposure)
            lengths = np.linalg.norm(equation.triangle, axis=0)
            upper = equation.triangle / lengths
            constant = np.linalg.solve(upper, np.linalg.solve(upper.T, means / lengths)) / lengths
            natural[equation.coefficients] = np.log(rate) * constant
        return natural

    def point(self, natural: np.ndarray) -> Point:
        return Point(
            natural[self.coefficients], natural[self.sds], self.vine.correlation(natural[self.partials])
        )

    def covariance(self, natural: np.ndarray) -> np.ndarray:
        """The effects' covariance matrix for one vector of parameters, or for many along the last axis."""
        rows, sd, n = natural.reshape(-1, self.size), natural[..., self.sds], self.vine.effects
        correlation = np.array([self.vine.correlation(row[self.partials].copy()) for row in rows])
        return correlation.reshape(*sd.shape, n) * sd[..., :, None] * sd[..., None, :]

    def _straightened(self, natural: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of a correction, and their slopes."""
        position, slope, partial = natural.copy(), np.ones(self.size), natural[self.partials]
        position[self.partials], slope[self.partials] = np.arcsin(partial), (1 - partial**2 + 1e-300) ** -0.5
        return position, slope

    def log_likelihood(self, natural: np.ndarray, rule: Rule | None = None) -> tuple[float, np.ndarray]:
        rule = rule or self.rule
        value, parts = rule.likelihood.value_and_gradient(self.point(natural))
        d_partial = self.vine.pull_back(natural[self.partials], parts.correlation)
        gradient = np.concatenate([parts.coefficients, parts.sd, d_partial])
        if rule.correction is not None:
            position, slope = self._straightened(natural)
            value += rule.correction.height + rule.correction.slope @ (position - rule.correction.centre)
            gradient += rule.correction.slope * slope
        return value, gradient

    def at_level(self, level: int, degree: int | None = None) -> Rule:
        """A rule with the current centre, uncorrected. The two cheapest make do with a cubic for the sums."""
        if degree is None:
            degree = ROUGH if level < 2 else CLOSE
        return Rule(
            IntegratedLikelihood(
                self.layout,
                self.point(self.centre),
                self.quadratics,
                min(level, FINEST),
                degree,
                self.symmetric,
            )
        )

    def reference(self, level: int) -> Rule:
        """A fine rule, corrected at the centre for its polynomial, whose error a cheap rule can measure."""
        error = self.corrected(self.at_level(1, CLOSE), self.at_level(1, EXACT), [self.centre]).correction
        return Rule(self.at_level(level, CLOSE).likelihood, error)

    def corrected(self, rule: Rule, finer: Rule, at: Sequence[np.ndarray]) -> Rule:
        """`rule`, made to agree with `finer` in value and gradient, on average over some points."""
        plain = Rule(rule.likelihood)
        gaps = in_parallel(
            lambda x: np.append(*self.log_likelihood(x, finer)) - np.append(*self.log_likelihood(x, plain)),
            at,
        )
        positions, slopes = np.array([self._straightened(x) for x in at]).swapaxes(0, 1)
        heights, slope = np.array(gaps)[:, 0], (np.array(gaps)[:, 1:] / slopes).mean(axis=0)
        spread = float(np.std(heights - positions @ slope))
        return Rule(
            plain.likelihood, Correction(positions.mean(axis=0), float(heights.mean()), slope, spread)
        )

    def reorder(self, strength: np.ndarray) -> None:
        """Condition the partial correlations on the strongest effects first. The LKJ prior is the same in
        any order."""
        self.vine = Vine([sorted(group, key=lambda effect: -strength[effect]) for group in self.vine.groups])

    def refine(self) -> bool:
        """Use the next finer rule from the next recentring on, if one is left to check it by."""
        if self.level + 1 == FINEST:
            return False
        self.level += 1
        return True

    def recentre(self, natural: np.ndarray, corrected_by: int | None = None) -> None:
        """Centre the rule here; if a level is given, make it agree with that level here too."""
        at, self.centre = self.point(natural), natural.copy()
        self.quadratics = fit_quadratics(
            self.layout, at.coefficients, at.covariance_factor(), self.quadratics.mode
        )
        self.rule = self.at_level(self.level)
        if corrected_by is not None:
            self.rule = self.corrected(self.rule, self.reference(corrected_by), [natural])

    def information(self) -> np.ndarray:
        """How much each subject's records say about each of her effects: (slots, effects)."""
        return np.einsum("sii->si", self.quadratics.curvature)
