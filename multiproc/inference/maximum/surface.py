"""The log-likelihood as a function of one vector, its information, and the climb to its maximum."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from multiproc.inference.coordinates import variance_scales, variance_sds
from multiproc.inference.integrals import Integral
from multiproc.inference.maximum.cone import Entries, Quadratic, highest
from multiproc.inference.mode import STEP, within_reach
from multiproc.inference.unknowns import Unknowns
from multiproc.machine import in_parallel
from multiproc.model.parameter_layout import Point

_LEAST_EIGENVALUE = 0.01  # of the correlations, where the information is measured
_LEAST_VARIANCE = 0.05  # there, in rough standard errors
_FLAT = 1e-7  # a curvature this small, in rough sds, is a direction that the data do not determine
_LONGEST_STEP = 5.0  # in standard errors


@dataclass(frozen=True)
class Space:
    """A vector holds the coefficients and then the covariance's entries, each in rough standard errors."""

    unknowns: Unknowns
    basis: np.ndarray  # maps its first part to the coefficients
    entries: Entries
    unit: np.ndarray  # of each variance
    noise: np.ndarray  # a subject's sampling variance for each effect, in that unit

    @classmethod
    def around(cls, unknowns: Unknowns, likelihood: Integral) -> "Space":
        pairs = sorted((i, j) for group in unknowns.groups for i in group for j in group if j <= i)
        measures = likelihood.centre.information, np.diag(likelihood.centre.at.covariance)
        entries, unit = (
            Entries(len(measures[1]), *np.array(pairs, int).reshape(-1, 2).T),
            variance_sds(*measures),
        )
        return cls(
            unknowns, unknowns.scale(with_priors=False), entries, unit, variance_scales(*measures)[0] / unit
        )

    @property
    def p(self) -> int:
        return len(self.basis)

    @cached_property
    def scale(self) -> np.ndarray:
        units = np.sqrt(self.entries.of(np.outer(self.unit, self.unit)))
        return block_diag(self.basis, np.diag(units)) if len(units) else self.basis

    def point(self, x: np.ndarray) -> Point:
        values = x @ self.scale.T
        return Point(values[..., : self.p], self.entries.matrix(values[..., self.p :]))

    def vector(self, at: Point) -> np.ndarray:
        return np.linalg.solve(self.scale, np.append(at.coefficients, self.entries.of(at.covariance)))

    def gradient(self, score: Point) -> np.ndarray:
        entries = self.entries.of(score.covariance) * self.entries.copies
        return np.concatenate([score.coefficients, entries], axis=-1) @ self.scale

    def inside(self, x: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
        """Just inside the boundary, on which a rule's error has no derivative. `held` variances become 0."""
        matrix = self.entries.matrix(x[self.p :])
        sd, free = np.sqrt(np.diag(matrix).clip(1e-300)), np.ones(len(matrix)) if held is None else 1.0 - held
        correlation = matrix / np.outer(sd, sd) * np.outer(free, free)
        np.fill_diagonal(correlation, 1.0)
        least = np.linalg.eigvalsh(correlation).min(initial=1)
        shrink = max(0.0, _LEAST_EIGENVALUE - least) / max(1 - least, 0.5)
        sd = np.maximum(sd, np.sqrt(_LEAST_VARIANCE)) * free
        matrix = ((1 - shrink) * correlation + shrink * np.eye(len(sd))) * np.outer(sd, sd)
        return np.append(x[: self.p], self.entries.of(matrix))


@dataclass(frozen=True)
class Surface:
    """A likelihood, plus a plane that makes it follow a more accurate one."""

    space: Space
    likelihood: Integral
    height: float = 0.0
    slope: np.ndarray | float = 0.0

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, score = self.likelihood.value_and_score(self.space.point(x))
        return value + self.height + float((self.slope * x).sum()), self.space.gradient(score) + self.slope

    def value(self, x: np.ndarray) -> float:
        return self.likelihood.value(self.space.point(x)) + self.height + float((self.slope * x).sum())

    def following(self, fine: Integral, x: np.ndarray) -> "Surface":
        """Equal at x, in value and score, to `fine` less the series' error, which is measured cheaply."""
        rules = fine, self.likelihood.exact(), self.likelihood
        found = in_parallel(lambda rule: np.append(*Surface(self.space, rule)(x)), rules)
        gap = found[0] + found[1] - 2 * found[2]
        return replace(self, height=float(gap[0] - gap[1:] @ x), slope=gap[1:])

    def information(
        self, x: np.ndarray, columns: np.ndarray, advance: Callable[[], None] | None = None
    ) -> np.ndarray:
        """Some columns of minus the Hessian."""
        return self.information_along(x, np.eye(len(x))[columns], advance)

    def information_along(
        self, x: np.ndarray, directions: np.ndarray, advance: Callable[[], None] | None = None
    ) -> np.ndarray:
        """Minus the Hessian times each row of `directions`, as columns, by differences of the score."""
        smooth = Surface(self.space, self.likelihood.smooth_near(self.space.point(x)))
        scores = np.array(in_parallel(lambda step: smooth(x + step)[1], [0 * x, *STEP * directions], advance))
        return (scores[0] - scores[1:]).T / STEP


def positive(information: np.ndarray) -> np.ndarray:
    """Symmetric, with each eigenvalue replaced by its size."""
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    return vectors * np.maximum(np.abs(values), _FLAT) @ vectors.T


class ProfileInformation:
    """The information with the coefficients maximised out."""

    def __init__(self, information: np.ndarray, p: int) -> None:
        self.p, self._inverse = p, np.linalg.inv(information[:p, :p])
        self._following = self._inverse @ information[:p, p:]
        self.curvature = information[p:, p:] - information[p:, :p] @ self._following

    def remeasured(self, surface: Surface, x: np.ndarray) -> "ProfileInformation":
        """At x, from a gradient for each entry. The coefficients' own block is kept, and as the differences
        run along the profile, its error counts only to second order."""
        along = np.vstack([-self._following, np.eye(len(self.curvature))])
        found, measured = copy(self), surface.information_along(x, along.T)
        change = self._inverse @ measured[: self.p]
        found._following = self._following + change
        found.curvature = positive(along.T @ measured - measured[: self.p].T @ change)
        return found

    def model(self, x: np.ndarray, value: float, score: np.ndarray) -> Quadratic:
        """The profile log-likelihood of the entries near x."""
        own = score[: self.p]
        height = value + own @ self._inverse @ own / 2
        return Quadratic(x[self.p :], height, score[self.p :] - own @ self._following, self.curvature)

    def followed(self, moves: np.ndarray) -> np.ndarray:
        """How the best coefficients move with these moves of the entries."""
        return -moves @ self._following.T

    def moved(self, x: np.ndarray, score: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """With these entries, and the best coefficients for them."""
        step = self._inverse @ score[: self.p] - self._following @ (entries - x[self.p :])
        return np.append(x[: self.p] + step, entries)


def newton_step(space: Space, x: np.ndarray, score: np.ndarray, information: np.ndarray) -> np.ndarray:
    """To the quadratic's maximum among valid covariance matrices."""
    profiled = ProfileInformation(information, space.p)
    model = Quadratic.stacked([profiled.model(x, 0.0, score)])._replace(height=np.zeros(1))
    return profiled.moved(x, score, highest(space.entries, model, space.inside(x)[None, space.p :])[0]) - x


def ascend(
    surface: Surface, x: np.ndarray, information: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float]:
    """Quasi-Newton steps, until they are short or the stored quadratics no longer hold.

    Returns the point reached, and the length of the next step in standard errors. The score is not exactly
    the value's gradient, so only long steps are tested against the value.
    """
    value, score = surface(x)
    for _ in range(40):
        step = newton_step(surface.space, x, score, information)
        length = float(np.sqrt(step @ information @ step))
        if length < tolerance:
            return x + step, length
        step /= max(1.0, length / _LONGEST_STEP)
        for _ in range(20):
            higher, later = surface(x + step)
            short = step @ information @ step < 0.25 and (score + later) @ step > 0
            if np.isfinite(later).all() and (higher > value or short):
                break
            step /= 2
        else:
            break
        change, expected = score - later, information @ step
        if change @ step > 0.05 * expected @ step:  # BFGS
            information = (
                information
                + np.outer(change, change) / (change @ step)
                - np.outer(expected, expected) / (expected @ step)
            )
        else:
            information = information - 0.9 * np.outer(expected, expected) / (expected @ step)
        x, value, score = x + step, higher, later
        if not within_reach(surface.likelihood, surface.space.point(x)):
            break
    return x, length
