"""The free parameters, in named blocks, and their map to the coefficients and covariance of the kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from multiproc.inference.vine import Vine
from multiproc.model.parameter_layout import Blocks, Point


def square(factor: np.ndarray) -> np.ndarray:
    return factor @ factor.swapaxes(-1, -2)


class Factored(NamedTuple):
    """Parameters, or a gradient, with the covariance as `Vine.factor` gives it. There may be leading axes."""

    coefficients: np.ndarray
    factor: np.ndarray

    def point(self) -> Point:
        return Point(self.coefficients, square(self.factor))

    def gradient(self, of_point: Point) -> "Factored":
        """A gradient for the covariance here, as one for its factor."""
        return Factored(of_point.coefficients, 2 * of_point.covariance @ self.factor)

    def each(self) -> list["Factored"]:
        """One for each place along the leading axes."""
        rows = self.coefficients.reshape(-1, self.coefficients.shape[-1])
        return list(map(Factored, rows, self.factor.reshape(len(rows), *self.factor.shape[-2:])))

    def dot(self, other: "Factored") -> float:
        return float(self.coefficients @ other.coefficients + np.vdot(self.factor, other.factor))


class Free(NamedTuple):
    """The blocks of free parameters, or a gradient for them. There may be leading axes."""

    coefficients: np.ndarray
    sd: np.ndarray
    partial: np.ndarray

    def joined(self) -> np.ndarray:
        return np.concatenate(self, axis=-1)


@dataclass(frozen=True)
class ParameterMap:
    """Of a search. `Unknowns` says what its coefficients and its covariance stand for."""

    coefficients: int
    vine: Vine

    @cached_property
    def blocks(self) -> Blocks:
        """Where each block lies in one vector of all."""
        return Blocks(coefficients=self.coefficients, sd=self.vine.effects, partial=len(self.vine.pairs))

    @property
    def size(self) -> int:
        return self.blocks.size

    def split(self, vector: np.ndarray) -> Free:
        return Free(**self.blocks.unpack(vector))

    def forward(self, free: Free) -> tuple[Factored, Callable[[Factored], Free]]:
        """What the kernel takes, and the function that carries its gradient back."""
        factor, pull_back = self.vine.factor(free.sd, free.partial)
        return Factored(free.coefficients, factor), lambda d: Free(d.coefficients, *pull_back(d.factor))

    def inverse(self, at: Point) -> Free:
        """For positive definite covariances."""
        return Free(at.coefficients, *self.vine.split(at.covariance))
