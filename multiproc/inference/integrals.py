"""The likelihood of any model: of subjects or of areas, and as a function of other parameters than its
own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from multiproc.inference.maps import Map, Rescaling
from multiproc.inference.quadrature.areas import Areas
from multiproc.inference.quadrature.layout import build_layout
from multiproc.inference.quadrature.likelihood import Likelihood
from multiproc.inference.quadrature.nested import Nested
from multiproc.inference.quadrature.rules import FINEST
from multiproc.inference.quadrature.wrapper import Wrapper
from multiproc.model.design import Design
from multiproc.model.parameter_layout import Point

_FREE_NODES = 10_000  # so few nodes in all cost less than the rest of a gradient does


class _Centre(NamedTuple):
    at: Point
    information: np.ndarray


def through(maps: Sequence[Map], at: Point) -> Point:
    for each in maps:
        at = each(at)
    return at


def back_through(maps: Sequence[Map], at: Point, gradient: Point) -> Point:
    """Carry a gradient for `through(maps, at)` back to one for `at`."""
    points = [at]
    for each in maps[:-1]:
        points.append(each(points[-1]))
    for each, point in reversed(list(zip(maps, points, strict=False))):
        gradient = each.pull_back(point, gradient)
    return gradient


@dataclass(frozen=True, eq=False)
class Mapped(Wrapper):
    """Each of its effects stands for one of `inner`'s: that in `columns`, which is `sizes` times as large."""

    maps: Sequence[Map]
    at: Point
    columns: np.ndarray
    sizes: np.ndarray
    leading: Sequence[int] = ()  # effects of `inner` that come first in its covariance's factor

    @property
    def centre(self) -> _Centre:
        return _Centre(self.at, self.inner.centre.information[:, self.columns] * self.sizes**2)

    @property
    def nodes(self) -> int:
        return self.inner.nodes

    @property
    def total_nodes(self) -> int:
        return self.inner.total_nodes

    @property
    def latent(self) -> np.ndarray | None:
        return self.inner.latent

    def _inside(self, at: Point) -> Point:
        return through(self.maps, at)

    def _back(self, at: Point, gradient: Point) -> Point:
        return back_through(self.maps, at, gradient)

    def recentred(self, at: Point) -> "Mapped":
        return replace(self, inner=self.inner.recentred(self._inside(at)), at=at)

    def reordered(self, order: Sequence[int], at: Point) -> "Mapped":
        inside = self._inside(at)
        whole = dict.fromkeys(
            [*self.leading, *self.columns[list(order)].tolist(), *range(len(inside.covariance))]
        )
        return replace(self, inner=self.inner.reordered(list(whole), inside), at=at)

    def on(self, design: Design, at: Point) -> "Mapped":
        return replace(self, inner=self.inner.on(design, self._inside(at)), at=at)

    def given(self, latent: np.ndarray | None) -> "Mapped":
        return replace(self, inner=self.inner.given(latent))

    def refreshed(self, at: Point, rng: np.random.Generator) -> np.ndarray:
        return self.inner.refreshed(self._inside(at), rng)

    def _smooth_inner(self, at: Point) -> "Integral":
        return self.inner.smooth_near(self._inside(at))

    def value(self, at: Point) -> float:
        return self.inner.value(self._inside(at))

    def by_subject(self, at: Point) -> np.ndarray:
        return self.inner.by_subject(self._inside(at))

    def value_and_gradient(self, at: Point) -> tuple[float, Point]:
        value, gradient = self.inner.value_and_gradient(self._inside(at))
        return value, self._back(at, gradient)

    def terms_and_gradient(self, at: Point, weights: np.ndarray | None) -> tuple[np.ndarray, Point]:
        terms, gradient = self.inner.terms_and_gradient(self._inside(at), weights)
        return terms, self._back(at, gradient)

    def value_and_score(self, at: Point) -> tuple[float, Point]:
        value, score = self.inner.value_and_score(self._inside(at))
        return value, self._back(at, score)

    def scores(self, at: Point) -> Point:
        return self._back(at, self.inner.scores(self._inside(at)))

    def draw_effects(self, at: Point, rng: np.random.Generator) -> np.ndarray:
        """Only where the maps do no more than rescale."""
        return self.inner.draw_effects(self._inside(at), rng) / self.sizes


Integral: TypeAlias = Likelihood | Nested | Mapped


def first_rule(design: Design, at: Point, rank: int | None = None) -> Integral:
    """The finest rule that costs next to nothing. `rank` bounds that of the subjects' covariance.

    The kernel takes a slope's covariate in units of its size, so that every effect is of the order of 1.
    """
    rescaling = Rescaling(design.sizes)
    likelihood: Integral
    if len(design.areas):
        likelihood = Nested.centred(Areas.of(design), rescaling(at))
    else:
        likelihood = Likelihood.centred(build_layout(design, rank), rescaling(at), weights=design.weights)
    while likelihood.level < FINEST - 3 and likelihood.finer().total_nodes <= _FREE_NODES:
        likelihood = likelihood.finer()
    if (design.sizes == 1).all():
        return likelihood
    columns = np.arange(len(design.sizes))
    return Mapped(likelihood, likelihood.level, likelihood.tolerance, [rescaling], at, columns, design.sizes)
