"""Smooth maps from one set of parameters to another, each with its gradient's way back.

Points may have leading axes on the way forward, and gradients on the way back.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from multiproc.inference.parameter_map import square
from multiproc.inference.quadrature.evaluation import Point
from multiproc.model.design import Design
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
    """Takes the last coefficients as loadings, and puts the covariance that they imply before the rest.

    The rotation is fixed by giving each of `pivots` no loading on the factors after its own.
    """

    effects: int
    pivots: list[int]

    @property
    def free(self) -> np.ndarray:
        """By effect and factor."""
        free = np.ones((self.effects, len(self.pivots)), bool)
        free[self.pivots] = np.tri(len(self.pivots), dtype=bool)
        return free

    def _split(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        free = self.free
        loadings = np.zeros((*coefficients.shape[:-1], *free.shape))
        loadings[..., free] = coefficients[..., -free.sum() :]
        return coefficients[..., : -free.sum()], loadings

    def __call__(self, at: Point) -> Point:
        (coefficients, loadings), n = self._split(at.coefficients), self.effects
        covariance = np.zeros((*loadings.shape[:-2], *[n + at.covariance.shape[-1]] * 2))
        covariance[..., :n, :n], covariance[..., n:, n:] = square(loadings), at.covariance
        return Point(coefficients, covariance)

    def pull_back(self, at: Point, gradient: Point) -> Point:
        n = self.effects
        d_loadings = 2 * gradient.covariance[..., :n, :n] @ self._split(at.coefficients)[1]
        joined = np.concatenate([gradient.coefficients, d_loadings[..., self.free]], axis=-1)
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

    def _inverse(self, coefficients: np.ndarray) -> np.ndarray:
        entering = np.zeros((*coefficients.shape[:-1], self.equations, self.equations))
        entering[..., *self.links.T] = coefficients[..., -len(self.links) :]
        return np.linalg.inv(np.eye(self.equations) - entering)

    def _effects(self, inverse: np.ndarray) -> np.ndarray:
        return self.matching * inverse[..., self.effect_equations[0][:, None], self.effect_equations[1]]

    def _coefficients(self, inverse: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        rows, columns = self.coefficient_equations
        own = coefficients[..., : len(columns)]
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
