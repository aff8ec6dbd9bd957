"""Small optimisation problems over covariance matrices, many at once, by a logarithmic barrier.

See Boyd and Vandenberghe (2004), chapter 11. Every array has a first axis of problems.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

Smooth = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # values and gradients
_Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Entries:
    """The free entries of a symmetric matrix, on and below its diagonal. The others are 0."""

    size: int
    rows: np.ndarray
    columns: np.ndarray

    def matrix(self, values: np.ndarray) -> np.ndarray:
        matrix = np.zeros((*values.shape[:-1], self.size, self.size))
        matrix[..., self.rows, self.columns] = matrix[..., self.columns, self.rows] = values
        return matrix

    def of(self, matrix: np.ndarray) -> np.ndarray:
        return matrix[..., self.rows, self.columns]

    @property
    def copies(self) -> np.ndarray:
        """How often each stands in the matrix."""
        return 1.0 + (self.rows != self.columns)


class Quadratic(NamedTuple):
    """A concave quadratic, about `at`."""

    at: np.ndarray
    height: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    @classmethod
    def stacked(cls, each: Iterable["Quadratic"]) -> "Quadratic":
        return cls(*map(np.array, zip(*each, strict=True)))

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope = self.slope - np.einsum("bij,bj->bi", self.curvature, x - self.at)
        return self.height + ((x - self.at) * (self.slope + slope)).sum(axis=-1) / 2, slope


def _log_determinant(entries: Entries, x: np.ndarray) -> np.ndarray:
    """Minus infinity outside the cone. By elimination, since LAPACK's Cholesky refuses a whole stack."""
    matrix, result = entries.matrix(x), np.zeros(len(x))
    for _ in range(entries.size):
        result += np.log(matrix[:, 0, 0])
        matrix = matrix[:, 1:, 1:] - matrix[:, 1:, :1] * matrix[:, :1, 1:] / matrix[:, :1, :1]
    return np.nan_to_num(result, nan=-np.inf)


def _follow(entries: Entries, objective: _Objective, x: np.ndarray, first: float, last: float) -> np.ndarray:
    """Damped Newton steps on objective / mu + log det, while mu falls from `first` to `last`.

    `objective` takes the points and mu, and gives its values, gradients and curvatures, already over mu.
    """
    mu, (i, j), copies = np.full(len(x), first), (entries.rows, entries.columns), entries.copies
    for _ in range(150):
        value, gradient, curvature = objective(x, mu)
        inverse = np.linalg.inv(entries.matrix(x))
        bend = (
            inverse[:, i[:, None], i] * inverse[:, j[:, None], j]
            + inverse[:, i[:, None], j] * inverse[:, j[:, None], i]
        )
        gradient, curvature = (
            gradient + entries.of(inverse) * copies,
            curvature + bend * np.outer(copies, copies) / 2,
        )
        curvature *= 1 + 1e-14 * np.eye(len(i))
        step = np.linalg.solve(curvature, gradient[..., None])[..., 0]
        value, length = value + _log_determinant(entries, x), np.ones(len(x))
        for _ in range(30):
            trial = x + length[:, None] * step
            with np.errstate(all="ignore"):
                lower = ~(objective(trial, mu)[0] + _log_determinant(entries, trial) >= value - 1e-6)
            if not lower.any():
                break
            length[lower] *= 0.5
        x, centred = np.where(lower[:, None], x, trial), ((step * gradient).sum(axis=1) < 0.3) | lower
        if (centred & (mu <= last)).all():
            break
        mu = np.where(centred, np.maximum(mu / 6, last), mu)
    return x


def highest(entries: Entries, model: Quadratic, start: np.ndarray) -> np.ndarray:
    """The quadratics' maxima over the covariance matrices, from positive definite starts."""

    def objective(x: np.ndarray, mu: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value, slope = model(x)
        return value / mu, slope / mu[:, None], model.curvature / mu[:, None, None]

    return _follow(entries, objective, start, 0.1, 1e-8) if entries.size else start


def farthest(entries: Entries, quantity: Smooth, model: Quadratic, start: np.ndarray) -> np.ndarray:
    """The quantities' maxima over the covariance matrices at which the quadratics are positive."""

    def objective(x: np.ndarray, mu: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (value, gradient), (room, slope) = quantity(x), model(x)
        slope = slope / room[:, None]
        curvature = model.curvature / room[:, None, None] + slope[:, :, None] * slope[:, None, :]
        return value / mu + np.log(room), gradient / mu[:, None] + slope, curvature

    return _follow(entries, objective, start, 0.2, 2e-4)
