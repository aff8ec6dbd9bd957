"""The likelihood of subjects who are nested in areas, with the effects of both integrated out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from multiproc.inference.quadrature import rules
from multiproc.inference.quadrature.area_nodes import Placed, area_rule
from multiproc.inference.quadrature.areas import AreaCentre, Areas, centre_areas
from multiproc.inference.quadrature.kernel.integrate import GRADIENT, SCORES, VALUES
from multiproc.inference.quadrature.likelihood import Likelihood
from multiproc.inference.quadrature.wrapper import Wrapper
from multiproc.model.design import Design
from multiproc.model.parameter_layout import Point

_PROPOSALS = 16  # among which an area's effects are drawn after a fit
_TIMID, _MEMORY = 0.25, 0.8  # this share of the sampler's proposals keep so much of the old node


class _Nodes(NamedTuple):
    placed: Placed
    x: np.ndarray  # by node, area and effect
    v: np.ndarray
    log_weights: np.ndarray  # by node and area: the rule's weight, over exp(quadratic)


@dataclass(frozen=True, eq=False)
class Nested(Wrapper):
    """With `latent`, each area has that one standard node in place of a rule. A sampler that moves those
    nodes too, as standard normal variables, has the exact posterior at the price of one pass over the
    subjects."""

    inner: Likelihood
    areas: Areas
    centre: AreaCentre
    latent: np.ndarray | None = None

    @classmethod
    def centred(cls, areas: Areas, at: Point) -> "Nested":
        inner, centre = centre_areas(areas, at)
        return cls(inner, inner.level, inner.tolerance, areas, centre)

    def _centred(self, areas: Areas, at: Point, earlier: bool = False) -> "Nested":
        inner, centre = centre_areas(areas, at, (self.inner, self.centre) if earlier else None)
        return replace(self, inner=inner, areas=areas, centre=centre)

    def recentred(self, at: Point) -> "Nested":
        return self._centred(self.areas, at, earlier=True)

    def reordered(self, order: Sequence[int], at: Point) -> "Nested":
        return self._centred(self.areas.reordered(order), at)

    def on(self, design: Design, at: Point) -> "Nested":
        return self._centred(Areas.of(design).reordered(self.areas.order), at)

    def given(self, latent: np.ndarray | None) -> "Nested":
        return replace(self, latent=latent)

    def _smooth_inner(self, at: Point) -> Likelihood:
        return self.inner.smooth_near(self.areas.inner(at), self.areas.offsets(self._nodes(at).placed.mean))

    @property
    def _area_nodes(self) -> int:
        return 1 if self.latent is not None else len(area_rule(len(self.areas.effects), self.level)[1])

    @property
    def nodes(self) -> int:
        return self.inner.nodes * self._area_nodes

    @property
    def total_nodes(self) -> int:
        return self.inner.total_nodes * self._area_nodes

    def _nodes(self, at: Point, x: np.ndarray | None = None) -> _Nodes:
        """Those of the rule, unless standard ones of equal weight are given."""
        areas, centre, n = self.areas, self.centre, len(self.areas.effects)
        placed = Placed.of(
            areas.covariance(at), centre.curvature, centre.tilt + centre.anchors @ areas.inner(at).flat()
        )
        x = self.latent[None] if x is None and self.latent is not None else x
        if x is None:
            nodes, weights = area_rule(n, self.level)
            x = np.einsum("aij,kj->kai", rules.rotations(n, areas.count), nodes)
        else:
            weights = np.full(len(x), 1 / len(x))
        v = placed.effects(x)
        return _Nodes(placed, x, v, np.log(weights)[:, None] - placed.quadratic(v))

    def _log_masses(self, at: Point, nodes: _Nodes, inner: Likelihood | None = None) -> np.ndarray:
        own = self.areas.inner(at)
        return nodes.log_weights + [
            self.areas.given(inner or self.inner, own, v, VALUES).value for v in nodes.v
        ]

    def _total(self, at: Point, nodes: _Nodes, by_area: np.ndarray) -> float:
        return float((nodes.placed.log_mass + by_area).sum() + self.inner.event_total @ at.coefficients)

    def value(self, at: Point) -> float:
        nodes = self._nodes(at)
        return self._total(at, nodes, logsumexp(self._log_masses(at, nodes), axis=0))

    def _summed(self, at: Point, task: str) -> tuple[float, Point]:
        try:
            nodes = self._nodes(at)
        except np.linalg.LinAlgError:  # as the kernel answers a sampler that has run into a wall
            return np.nan, Point(*(np.full(each.shape, np.nan) for each in at))
        areas, placed, own, mass = (
            self.areas,
            nodes.placed,
            self.areas.inner(at),
            np.ones(nodes.log_weights.shape),
        )
        if len(mass) > 1:
            log_masses = self._log_masses(at, nodes)
            mass = np.exp(log_masses - (by_area := logsumexp(log_masses, axis=0)))
        found = [areas.given(self.inner, own, v, task, each) for v, each in zip(nodes.v, mass, strict=True)]
        if len(mass) == 1:
            by_area = nodes.log_weights[0] + found[0].value
        slope = placed.residual_slope(nodes.v, np.array([each.slope for each in found]))
        if task == GRADIENT:
            d_area, d_linear = placed.gradient(mass, nodes.x, slope)
        else:
            hessian = np.einsum("ka,kaij->aij", mass, np.array([each.hessian for each in found]))
            d_area, d_linear = placed.score(mass, nodes.x, slope, hessian)
        d_inner = sum(each.gradient.flat() for each in found) + np.tensordot(d_linear, self.centre.anchors)
        d_coefficients, d_own = Point.from_flat(d_inner, len(own.covariance))
        d_covariance = np.zeros(at.covariance.shape)
        d_covariance[: areas.own, : areas.own] = d_own[: areas.own, : areas.own]
        d_covariance[np.ix_(areas.effects, areas.effects)] = d_area
        return self._total(at, nodes, by_area), Point(d_coefficients + self.inner.event_total, d_covariance)

    def value_and_gradient(self, at: Point) -> tuple[float, Point]:
        return self._summed(at, GRADIENT)

    def terms_and_gradient(self, at: Point, weights: np.ndarray | None) -> tuple[np.ndarray, Point]:
        """As that of a `Likelihood`, but the whole log-likelihood is a single term."""
        value, gradient = self.value_and_gradient(at)
        weight = 1.0 if weights is None else weights[0]
        return np.array([value]), Point(weight * gradient.coefficients, weight * gradient.covariance)

    def value_and_score(self, at: Point) -> tuple[float, Point]:
        return self._summed(at, SCORES)

    def refreshed(self, at: Point, rng: np.random.Generator) -> np.ndarray:
        """New latent nodes, by a Metropolis step for each area from a proposal that keeps their prior."""
        assert self.latent is not None
        memory = _MEMORY * (rng.random((len(self.latent), 1)) < _TIMID)
        proposed = memory * self.latent + np.sqrt(1 - memory**2) * rng.standard_normal(self.latent.shape)
        old, new = self._log_masses(at, self._nodes(at, np.array([self.latent, proposed])))
        return np.where((np.log(rng.random(len(old))) < new - old)[:, None], proposed, self.latent)

    def by_subject(self, at: Point) -> np.ndarray:
        """Each subject's log-likelihood given the others of her area, which is what leaving her out needs."""
        nodes, areas, layout = self._nodes(at), self.areas, self.layout
        slots = (self.inner.shifted(areas.inner(at), areas.offsets(v), VALUES).values for v in nodes.v)
        terms = np.array([layout.owners @ each for each in slots])
        log_masses = nodes.log_weights + [np.bincount(areas.area, each, areas.count) for each in terms]
        log_masses -= logsumexp(log_masses, axis=0)
        return layout.event_totals @ at.coefficients - logsumexp(log_masses[:, areas.area] - terms, axis=0)

    def draw_effects(self, at: Point, rng: np.random.Generator) -> np.ndarray:
        """By subject. Her area's are resampled from among some draws of its normal."""
        areas = self.areas
        nodes = self._nodes(at, rng.standard_normal((_PROPOSALS, areas.count, len(areas.effects))))
        log_masses = self._log_masses(at, nodes, self._rough)
        v = nodes.v[(log_masses + rng.gumbel(size=log_masses.shape)).argmax(axis=0), np.arange(areas.count)]
        effects = np.empty((len(areas.area), len(at.covariance)))
        effects[:, : areas.own] = self.inner.draw_effects(areas.inner(at), rng, areas.offsets(v))[
            :, : areas.own
        ]
        effects[:, areas.effects] = v[areas.area]
        return effects

    @cached_property
    def _rough(self) -> Likelihood:
        return replace(self.inner, level=0)
