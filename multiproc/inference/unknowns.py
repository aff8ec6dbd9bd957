"""What a fit searches over, and how that gives the model's parameters.

The search sees unbounded coefficients and a covariance matrix, which is all that the samplers and optimisers
know. The coefficients are the model's own, then its structural effects, then any loadings. The matrix holds
the effects that have no loadings, with each slope in units of its covariate's size.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, qr, solve_triangular

from multiproc.inference.coordinates import variance_sds
from multiproc.inference.integrals import Integral, Mapped, back_through, first_rule, through
from multiproc.inference.maps import Loadings, Map, Reduction, Rescaling
from multiproc.model.design import Design
from multiproc.model.parameter_layout import CovarianceLayout, Point
from multiproc.model.priors.resolved import ResolvedPriors
from multiproc.model.structure import Structure
from multiproc.uncertainty.matrices import matrix_root

FIRST_SD = 0.6


def coefficient_scale(design: Design, priors: ResolvedPriors | None = None) -> np.ndarray:
    """A matrix that maps standard normals to roughly the coefficients' uncertainty, whatever their units."""
    blocks = []
    for equation in design.equations:
        events, exposure, own = equation.events.sum(), equation.exposure.sum(), equation.coefficients
        root = equation.triangle * np.sqrt(max(events * (1 - events / exposure), 1.0))
        if priors is not None:
            root = np.linalg.qr(np.vstack([root, priors.centring[own, own] / priors.sd[own, None]]), "r")
        blocks.append(solve_triangular(root, np.eye(len(root))))
    return block_diag(*blocks)


def overall_rates(design: Design) -> np.ndarray:
    """The coefficients that put each equation at its overall rate."""
    found = []
    for equation in design.equations:
        means = np.average(equation.matrix, axis=0, weights=equation.row_exposure)
        lengths = np.linalg.norm(equation.triangle, axis=0)
        upper = equation.triangle / lengths
        constant = np.linalg.solve(upper, np.linalg.solve(upper.T, means / lengths)) / lengths
        found.append(np.log(equation.events.sum() / equation.exposure.sum()) * constant)
    return np.concatenate(found)


def _link_scales(design: Design, structure: Structure, coefficients: np.ndarray) -> np.ndarray:
    """A column for each structural effect, in which its equation's coefficients undo what they can of it."""
    links = design.spec.links()
    found = np.zeros((len(design.reported), len(links)))
    for k, (name, source) in enumerate(links):
        own, triangle = design.equation(name), structure.reduced.equation(name).triangle
        hazard = (
            triangle @ structure.of(design, name, source) @ coefficients[design.equation(source).coefficients]
        )
        columns = triangle @ structure.of(design, name, name)
        undone = np.linalg.lstsq(columns, hazard)[0]
        found[own.coefficients, k], found[len(design.terms) + k, k] = -undone, 1.0
        found[:, k] /= np.sqrt(1 + own.events.sum() * ((hazard - columns @ undone) ** 2).sum())
    return found


def _first_loadings(
    plain: Integral, reported: int, layout: CovarianceLayout
) -> tuple[Loadings, np.ndarray, np.ndarray]:
    """Where to start the loadings, from the likelihood of the model with a free covariance.

    Returns the rotation, the free loadings, and their rough sds. The best-measured directions are kept, and
    the best-measured effects are the pivots.
    """
    loaded = slice(len(layout.loaded))
    covariance = plain.centre.at.covariance[loaded, loaded]
    variance = np.diag(covariance)
    error = variance_sds(plain.centre.information[:, loaded], variance)
    sd = error / (2 * np.sqrt(variance + error))

    directions = matrix_root(covariance / np.outer(sd, sd))[:, -layout.factors :]
    _, upper, pivots = qr(directions.T, pivoting=True)
    matrix = np.empty((len(sd), layout.factors))
    matrix[pivots] = upper.T * np.where(np.diag(upper) < 0, -1, 1)
    loadings = Loadings(reported, len(sd), pivots[: layout.factors].tolist())
    return loadings, (sd[:, None] * matrix)[loadings.free], (sd[:, None] * loadings.free)[loadings.free]


@dataclass(frozen=True)
class Unknowns:
    """The parameters of one search.

    Attributes:
        design: The model on its records.
        model_priors: The priors of the model's own parameters.
        start: Where the search begins.
        extra_scale: A column for each of the search's coefficients that has no column in the design.
        structure: The reduced form, once the structural effects are searched too.
        loadings: The map from the loadings, once those are searched.
        plain_shear: Gives the shear of the `Frame` of the model that has neither.
    """

    design: Design
    model_priors: ResolvedPriors
    start: Point
    extra_scale: np.ndarray
    structure: Structure | None = None
    loadings: Loadings | None = None
    plain_shear: Callable[[], np.ndarray] | None = None

    @classmethod
    def plain(cls, design: Design, priors: ResolvedPriors) -> "Unknowns":
        """The search for the model without its structural effects or factors."""
        start = Point(overall_rates(design), FIRST_SD**2 * np.eye(len(design.sizes)))
        return cls(design, priors, start, np.zeros((len(design.terms), 0)))

    def enriched(self, plain: Integral, structure: Structure | None) -> "Unknowns":
        """The search with the structural effects and factors, which starts at the plain model's mode."""
        layout = self.design.parameter_layout.covariance
        coefficients, covariance = plain.centre.at
        scale = _link_scales(self.design, structure, coefficients) if structure else self.extra_scale
        coefficients = np.pad(coefficients, (0, scale.shape[1]))  # each structural effect starts at 0

        loadings = None
        if layout.loaded:
            loadings, values, sds = _first_loadings(plain, len(coefficients), layout)
            coefficients = loadings.blocks.pack(reported=coefficients, loadings=values)
            covariance = covariance[loadings.effects :, loadings.effects :]
            scale = block_diag(scale, np.diag(sds))
        start = Point(coefficients, covariance)
        return replace(self, start=start, extra_scale=scale, structure=structure, loadings=loadings)

    @property
    def reduced(self) -> Design:
        return self.structure.reduced if self.structure else self.design

    @property
    def coefficients(self) -> int:
        """How many of the search's are reported."""
        return len(self.design.reported if self.structure else self.design.terms)

    @property
    def first_effect(self) -> int:
        """Of the model's, that with which the search's matrix begins."""
        return self.loadings.effects if self.loadings else 0

    @property
    def groups(self) -> list[list[int]]:
        """The sets of correlated effects in the search's matrix."""
        layout = self.design.parameter_layout.covariance
        groups = layout.free_groups if self.loadings else self.design.spec.correlated_groups()
        return [[k - self.first_effect for k in group] for group in groups]

    @property
    def searched(self) -> np.ndarray:
        """Which of the covariance's reported quantities lie in the search's matrix."""
        layout = self.design.parameter_layout.covariance
        pairs = [*layout.covariances, *layout.correlations]
        return np.array([column >= self.first_effect for _, column in pairs], bool)

    @cached_property
    def priors(self) -> ResolvedPriors:
        """Each effect's loadings are normal, with its `effect_sd` as the root of their mean sum of squares.

        Their `widening` is left out, as it depends on the published covariance: see `LogPrior`.
        The pivots' powers make the prior the same whichever effects they are (Leung and Drton, 2016).
        """
        priors, p, first = self.model_priors, self.coefficients, self.first_effect
        scales = priors.effect_sd * self.design.sizes
        own = ResolvedPriors(
            priors.mean[:p], priors.sd[:p], priors.centring[:p, :p], scales[first:], priors.lkj
        )
        if self.loadings is None:
            return own
        free = self.loadings.free
        sd, powers = (scales[:first, None] * free)[free] / np.sqrt(free.shape[1]), np.zeros(free.shape)
        powers[self.loadings.pivots] = np.diag(np.arange(free.shape[1])[::-1])
        return replace(
            own,
            mean=np.append(own.mean, 0 * sd),
            sd=np.append(own.sd, sd),
            centring=block_diag(own.centring, np.eye(len(sd))),
            powers=np.append(np.zeros(p), powers[free]),
        )

    def scale(self, with_priors: bool) -> np.ndarray:
        """As `coefficient_scale`, for all the search's coefficients."""
        own = coefficient_scale(self.design, self.model_priors if with_priors else None)
        return np.hstack([np.pad(own, ((0, len(self.extra_scale) - len(own)), (0, 0))), self.extra_scale])

    @cached_property
    def _publishing(self) -> list[Map]:
        """The maps from the search's parameters to the model's."""
        maps: list[Map] = [self.loadings] if self.loadings else []
        if (self.design.sizes != 1).any():
            maps.append(Rescaling(1 / self.design.sizes))
        return maps

    def published(self, at: Point) -> Point:
        """As the model's parameters."""
        return through(self._publishing, at)

    def published_gradient(self, at: Point, gradient: Point) -> Point:
        """Turn a gradient for the model's parameters into one for the search's parameters `at`."""
        return back_through(self._publishing, at, gradient)

    def reported(self, at: Point) -> np.ndarray:
        """The vector of the quantities that a fit reports."""
        return self.design.parameter_layout.pack(self.published(at))

    @cached_property
    def _maps(self) -> list[Map]:
        return [*self._publishing, *([Reduction.of(self.design, self.structure)] if self.structure else [])]

    def likelihood(self) -> Integral:
        """Centred at the start."""
        reduced, rank = self.reduced, len(self.loadings.pivots) if self.loadings else None
        inner = first_rule(reduced, through(self._maps, self.start), rank)
        if not self._maps:
            return inner
        columns = np.array([reduced.spec.effects().index(name) for name in self.design.spec.effects()], int)
        own, leading = slice(self.first_effect, None), columns[self.loadings.pivots if self.loadings else []]
        return Mapped(
            inner,
            inner.level,
            inner.tolerance,
            self._maps,
            self.start,
            columns[own],
            1 / self.design.sizes[own],
            leading.tolist(),
        )

    def for_results(self, likelihood: Integral) -> Integral:
        """That of the reduced form, which takes its parameters as they are reported."""
        likelihood = likelihood if likelihood.latent is None else likelihood.given(None)  # type: ignore[union-attr]
        return likelihood.inner if self._maps else likelihood  # type: ignore[union-attr]
