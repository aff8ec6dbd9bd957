"""The likelihood with the random effects integrated out, and its exact gradient."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from multiproc.inference.centring import Quadratics
from multiproc.inference.kernel import power_sums
from multiproc.inference.kernel.covariance import factor, factor_gradient
from multiproc.inference.kernel.curves import CLOSE, RANGE, monomials
from multiproc.inference.kernel.integrate import Group, Scratch, Shared, integrate
from multiproc.inference.kernel.proposal import MATRICES
from multiproc.inference.kernel.simd import CHUNK, LANES, aligned_zeros, by_batch
from multiproc.inference.layout import Layout
from multiproc.inference.rules import node_count, rule_bank

_SLACK = 1.3
_NO_DRAWS = (np.zeros(0), np.zeros((0, 0)))


class Point(NamedTuple):
    """Parameter values, or a gradient. Only the correlations below the diagonal are used."""

    coefficients: np.ndarray
    sd: np.ndarray
    correlation: np.ndarray

    @classmethod
    def of(cls, coefficients: np.ndarray, covariance: np.ndarray) -> "Point":
        """From a covariance matrix, which may be singular."""
        sd = np.sqrt(np.diag(covariance).clip(0))
        return cls(coefficients, sd, covariance / (np.outer(sd, sd) * (1 + 1e-9) + 1e-300))

    def covariance_factor(self) -> np.ndarray:
        return factor(self.sd, self.correlation, np.arange(len(self.sd)))[1]


class _Workspace:
    """Scratch arrays for one evaluation at a time."""

    def __init__(self, layout: Layout, degree: int, rules: list[tuple[np.ndarray, np.ndarray]]) -> None:
        parts, effects = layout.parts, layout.events.shape[1]
        powers, weights = zip(
            *(monomials(part.kind, len(part.effects), degree) for part in parts), strict=True
        )
        starts = np.cumsum([0, *map(len, weights)])
        used = [np.flatnonzero(each.any(axis=0)).max(initial=-1) + 1 for each in powers]
        self.terms, self.weights = np.column_stack([starts[:-1], used]), np.concatenate(weights)

        terms, nodes = len(self.weights), max(rule.shape[1] // LANES for rule, _ in rules)
        lanes = effects + 2 * max(len(part.effects) for part in parts) + 1
        scratch = LANES * np.array(
            [MATRICES * effects**2, nodes, nodes, nodes, nodes, terms, terms, lanes, nodes]
        )
        tables = np.array([(part.runs.patterns, len(part.runs.step_parent)) for part in parts])
        sizes = [
            layout.slots * terms,
            CHUNK * tables.sum(axis=1).max(),
            *scratch,
            *(tables * np.diff(starts)[:, None]).flat,
        ]
        sums, self.adjoint, *arrays = aligned_zeros(sizes)
        self.sums = sums.reshape(layout.slots, terms)
        self.scratch = Scratch(*arrays[: len(scratch)])
        self.by_series = [
            np.zeros(((each.slots.stop - each.slots.start) // LANES, len(each.parts)), bool)
            for each in layout.groups
        ]
        chunks, rest = (starts // CHUNK).tolist(), arrays[len(scratch) :]
        self.series = list(map(power_sums.Series, powers, weights, chunks, rest[::2], rest[1::2]))


@dataclass(frozen=True, eq=False)
class IntegratedLikelihood:
    """The likelihood under one integration rule. It may be called from several threads at once.

    Attributes:
        centre, quadratics: The parameters at which the subjects' nodes were centred, and the result.
        level: How fine the rule is.
        symmetric: Whether to use the rules that are even in the last axes.
        degree: Of the polynomial through which small odds are summed; 0 for none.
    """

    layout: Layout
    centre: Point
    quadratics: Quadratics
    level: int
    degree: int = CLOSE
    symmetric: bool = False
    _idle: list[_Workspace] = field(default_factory=list, init=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:  # PyMC's own sampler sends the model to other processes
        return type(self), (
            self.layout,
            self.centre,
            self.quadratics,
            self.level,
            self.degree,
            self.symmetric,
        )

    @cached_property
    def _groups(self) -> list[Group]:
        layout, near = self.layout, self.quadratics
        counted = np.bincount(layout.slot, minlength=layout.slots).astype(float)
        return [
            Group(
                each.slots.start,
                each.effects,
                each.parts,
                by_batch(counted[each.slots]),
                by_batch(layout.events[each.slots][:, each.effects]),
                by_batch(near.anchors[each.slots][:, each.effects].astype(np.int32), axis=2),
                by_batch(near.curvature[each.slots][:, each.effects][:, :, each.effects]),
                by_batch(near.tilt[each.slots][:, each.effects]),
            )
            for each in layout.groups
        ]

    @cached_property
    def _rules(self) -> list[tuple[np.ndarray, np.ndarray]]:
        banks = [
            rule_bank(len(group.effects), self.level, len(group.counted), self.symmetric)
            for group in self._groups
        ]
        return [(rule.reshape(len(rule), -1), turns) for rule, turns in banks]

    @cached_property
    def _limits(self) -> list[np.ndarray]:
        """Which sums use the polynomial is settled at the centre, since each switch makes a small jump.

        Far from the centre the close polynomial still gives way to the exact sum. The rough one, whose
        jumps would be large, does not; it then errs towards a lower likelihood.
        """
        trial = [np.full((len(group.counted), len(group.parts)), RANGE / _SLACK) for group in self._groups]
        cheap = self if self.level == 0 else replace(self, level=0)
        limit = RANGE * _SLACK if self.degree == CLOSE else np.inf
        with cheap._workspace() as work:
            cheap._run(self.centre, False, _NO_DRAWS, trial, work)
            return [np.where(used, limit, 0.0) for used in work.by_series]

    @cached_property
    def _event_total(self) -> np.ndarray:
        return self.layout.event_totals.sum(axis=0)

    @cached_property
    def _transposed(self) -> Any:
        return self.layout.patterns.T.tocsr()

    @property
    def nodes(self) -> int:
        """The most nodes that any subject has."""
        return max(node_count(len(group.effects), self.level, self.symmetric) for group in self.layout.groups)

    @contextmanager
    def _workspace(self) -> Iterator[_Workspace]:
        """Borrow scratch arrays. They cannot be thread-local: nutpie's threads are new to Python at every
        call."""
        try:
            work = self._idle.pop()
        except IndexError:
            work = _Workspace(self.layout, self.degree, self._rules)
        yield work
        self._idle.append(work)

    def _evaluate(
        self, at: Point, gradient: bool, draws: tuple[np.ndarray, np.ndarray] = _NO_DRAWS
    ) -> tuple[np.ndarray, Point]:
        """Each subject's log-likelihood and their sum's gradient, without the events' linear predictors."""
        limits = self._limits
        with self._workspace() as work:
            return self._run(at, gradient, draws, limits, work)

    def _run(
        self,
        at: Point,
        gradient: bool,
        draws: tuple[np.ndarray, np.ndarray],
        limits: list[np.ndarray],
        work: _Workspace,
    ) -> tuple[np.ndarray, Point]:
        layout = self.layout
        sd, correlation = np.array(at.sd, float), np.array(at.correlation, float, order="C")
        n = layout.events.shape[1]
        if sd.shape != (n,) or correlation.shape != (n, n):  # the kernel checks no index
            raise ValueError(f"The likelihood needs {n} sds and a square matrix of correlations.")
        eta = layout.patterns @ at.coefficients
        tables = [(part.runs, series) for part, series in zip(layout.parts, work.series, strict=True)]
        has_sums = np.array([power_sums.forward(runs, series, eta, work.sums) for runs, series in tables])
        shared = Shared(
            eta,
            np.zeros(len(eta)),
            self.degree,
            work.terms,
            work.weights,
            work.sums,
            has_sums,
            np.empty(layout.slots),
        )
        d_sd, d_correlation = np.zeros_like(sd), np.zeros_like(correlation)
        for group, rules, limit, by_series in zip(
            self._groups, self._rules, limits, work.by_series, strict=True
        ):
            unit, lower = factor(sd, correlation, group.effects)
            d_lower = np.zeros_like(lower)
            integrate(
                group,
                *rules,
                limit,
                by_series,
                lower,
                layout.rows,
                shared,
                work.scratch,
                d_lower,
                gradient,
                *draws,
            )
            factor_gradient(sd, group.effects, unit, d_lower, d_sd, d_correlation)
        for (runs, series), summed in zip(tables, has_sums, strict=True):
            if gradient and summed:
                power_sums.backward(runs, series, work.sums, work.adjoint, shared.d_eta)
        return shared.log_likelihood[layout.slot], Point(self._transposed @ shared.d_eta, d_sd, d_correlation)

    def value_and_gradient(self, at: Point) -> tuple[float, Point]:
        each, gradient = self._evaluate(at, gradient=True)
        gradient.coefficients[:] += self._event_total
        return float(each.sum() + self._event_total @ at.coefficients), gradient

    def by_subject(self, at: Point) -> np.ndarray:
        """Each subject's log-likelihood."""
        return self._evaluate(at, gradient=False)[0] + self.layout.event_totals @ at.coefficients

    def draw_effects(self, at: Point, rng: np.random.Generator) -> np.ndarray:
        """One draw of each subject's effects given her records, from among her nodes."""
        layout, lower = self.layout, at.covariance_factor()
        drawn = np.zeros((layout.slots, len(lower)))
        self._evaluate(at, False, (rng.random(layout.slots), drawn))
        covariance, effects = lower @ lower.T, rng.standard_normal(drawn.shape) @ lower.T
        for group in layout.groups:  # the effects that she does not touch follow by regression on the others
            own = group.effects
            slopes = np.linalg.pinv(covariance[np.ix_(own, own)]) @ covariance[own]
            effects[group.slots] += (drawn[group.slots, : len(own)] - effects[group.slots][:, own]) @ slopes
        return effects[layout.slot]
