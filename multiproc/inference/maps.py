"""Smooth maps from one set of parameters to another, each with its gradient's way back.

Points may have leading axes on the way forward, and gradients on the way back.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from multiproc.inference.parameter_map import square
from multiproc.model.design import Design
from multiproc.model.parameter_layout import Blocks, Point
from multiproc.model.structure import Structure


class Map(Protocol):
    def __call__(self, at: Point) -> Point: ...

    def pull_back(self, at: Point, gradient: Point) -> Point: ...


@dataclass(frozen=True)
class Rescaling:
    """Multiplies each effect by a number."""

    by: np.ndarray

    def __call__(self, at: Point) -> Point:
        return at._replace(covariance=at.covariance * np.outer(self.by, self.by))

    def pull_back(self, at: Point, gradient: Point) -> Point:
        return self(gradient)


@dataclass(frozen=True)
class Loadings:
    """Puts the covariance that some loadings imply before that of the other effects.

    Attributes:
        reported: How many of the search's coefficients come before the loadings.
        effects: How many effects have loadings.
        pivots: They fix the rotation: each has no loading on the factors after its own.
    """

    reported: int
    effects: int
    pivots: list[int]

    @cached_property
    def free(self) -> np.ndarray:
        """By effect and factor, whether that loading is estimated."""
        free = np.ones((self.effects, len(self.pivots)), bool)
        free[self.pivots] = np.tri(len(self.pivots), dtype=bool)
        return free

    @cached_property
    def blocks(self) -> Blocks:
        """Where the loadings lie among the search's coefficients."""
        return Blocks(reported=self.reported, loadings=int(self.free.sum()))

    def _matrix(self, coefficients: np.ndarray) -> np.ndarray:
        loadings = np.zeros((*coefficients.shape[:-1], *self.free.shape))
        loadings[..., self.free] = coefficients[..., self.blocks["loadings"]]
        return loadings

    def __call__(self, at: Point) -> Point:
        n = self.effects
        size = n + at.covariance.shape[-1]
        covariance = np.zeros((*at.coefficients.shape[:-1], size, size))
        covariance[..., :n, :n] = square(self._matrix(at.coefficients))
        covariance[..., n:, n:] = at.covariance
        return Point(at.coefficients[..., self.blocks["reported"]], covariance)

    def pull_back(self, at: Point, gradient: Point) -> Point:
        n = self.effects
        d_loadings = 2 * gradient.covariance[..., :n, :n] @ self._matrix(at.coefficients)
        joined = self.blocks.pack(reported=gradient.coefficients, loadings=d_loadings[..., self.free])
        return Point(joined, gradient.covariance[..., n:, n:])


@dataclass(frozen=True)
class Reduction:
    """To the reduced form of `model.structure`. The last coefficients are the structural effects.

    Each entry of `carrying`, and of `matching` for the effects, is multiplied by that of R for its equations.
    """

    links: np.ndarray  # the equation that has each structural effect, and the one that it names
    equations: int
    carrying: np.ndarray
    coefficient_equations: tuple[np.ndarray, np.ndarray]  # of its rows, and of its columns
    matching: np.ndarray
    effect_equations: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(cls, design: Design, structure: Structure) -> "Reduction":
        number, both = {name: k for k, name in enumerate(design.spec.equations)}, (structure.reduced, design)
        rows, columns = (each.spec.random_terms() for each in both)
        coefficients = [np.array([number[name] for name, _ in each.terms]) for each in both]
        effects = [np.array([number[term.equations[0]] for term in each], int) for each in (rows, columns)]
        matching = [[(a.level, a.covariate) == (b.level, b.covariate) for b in columns] for a in rows]
        return cls(
            np.array([[number[name] for name in link] for link in design.spec.links()]),
            len(number),
            structure.carrying,
            (coefficients[0], coefficients[1]),
            np.array(matching, float).reshape(len(rows), len(columns)),
            (effects[0], effects[1]),
        )

    @cached_property
    def blocks(self) -> Blocks:
        """Where the structural effects lie among the coefficients."""
        return Blocks(terms=self.carrying.shape[1], structural=len(self.links))

    def _inverse(self, coefficients: np.ndarray) -> np.ndarray:
        entering = np.zeros((*coefficients.shape[:-1], self.equations, self.equations))
        entering[..., *self.links.T] = coefficients[..., self.blocks["structural"]]
        return np.linalg.inv(np.eye(self.equations) - entering)

    def _effects(self, inverse: np.ndarray) -> np.ndarray:
        return self.matching * inverse[..., self.effect_equations[0][:, None], self.effect_equations[1]]

    def _coefficients(self, inverse: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        rows, columns = self.coefficient_equations
        own = coefficients[..., self.blocks["terms"]]
        return np.sum(
            [(own * (columns == k)) @ self.carrying.T * inverse[..., rows, k] for k in range(self.equations)],
            axis=0,
        )

    def __call__(self, at: Point) -> Point:
        effects = self._effects(inverse := self._inverse(at.coefficients))
        return Point(self._coefficients(inverse, at.coefficients), effects @ at.covariance @ effects.mT)

    def pull_back(self, at: Point, gradient: Point) -> Point:
        effects = self._effects(inverse := self._inverse(at.coefficients))
        found = [gradient.coefficients @ (self.carrying * inverse[np.ix_(*self.coefficient_equations)])]
        d_effects = 2 * gradient.covariance @ effects @ at.covariance
        for own, source in self.links:
            change = np.outer(inverse[:, own], inverse[source])
            through = (d_effects * self._effects(change)).sum(axis=(-2, -1))
            found.append(
                (gradient.coefficients @ self._coefficients(change, at.coefficients) + through)[..., None]
            )
        return Point(np.concatenate(found, axis=-1), effects.T @ gradient.covariance @ effects)
