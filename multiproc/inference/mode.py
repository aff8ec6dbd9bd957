"""Climbing to the mode, recentring the rule on the way, and measuring the curvature there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import minimize

from multiproc.errors import FitError
from multiproc.inference.coordinates import Coordinates, variance_sds
from multiproc.inference.problem import Density, Problem, in_parallel

_FIRST_SD = 0.5
_MOST_ROUNDS = 25
STEP = 1e-4  # of the finite differences, in rough sds


def coefficient_scale(problem: Problem) -> np.ndarray:
    """A matrix that maps standard normals to roughly the coefficients' uncertainty, whatever their units."""
    blocks = []
    for equation in problem.design.equations:
        events, exposure = equation.events.sum(), equation.exposure.sum()
        information = max(events * (1 - events / exposure), 1.0)
        blocks.append(
            solve_triangular(equation.triangle * np.sqrt(information), np.eye(len(equation.triangle)))
        )
    return block_diag(*blocks)


def climb(
    density: Density, start: np.ndarray, scale: np.ndarray, tolerance: float, steps: int
) -> tuple[np.ndarray, float]:
    """L-BFGS along the columns of `scale`. Returns the point reached, and the height gained."""
    base, first = density(start)
    if not np.isfinite(base):
        raise FitError(
            "The likelihood is not finite at the starting values. Look for extreme covariate values."
        )

    def descent(x: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            value, gradient = density(start + scale @ x) if x.any() else (base, first)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return 1e3 * (1 + float(x @ x)), 2e3 * x  # a wall that turns the line search back
        return base - value, -(gradient @ scale)

    options = {"gtol": tolerance, "ftol": tolerance**2, "maxiter": steps, "maxfun": 2 * steps, "maxcor": 30}
    found = minimize(descent, np.zeros(scale.shape[1]), jac=True, method="L-BFGS-B", options=options)
    return start + scale @ found.x, -float(found.fun)


def curvature(density: Density, at: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Minus the Hessian along the columns of `scale`, by differences of the exact gradient."""
    gradients = np.array(in_parallel(lambda step: density(at + step)[1], [0 * at, *(STEP * scale.T)]))
    hessian = (gradients[1:] - gradients[0]) @ scale / STEP
    return -(hessian + hessian.T) / 2


@dataclass
class Search:
    """The state of a climb: where it stands, and the local scale of every direction."""

    problem: Problem
    of_natural: Density
    coordinates: Coordinates
    theta: np.ndarray
    scale: np.ndarray

    @classmethod
    def begin(
        cls, problem: Problem, of_natural: Density, make: Callable[[Problem, np.ndarray], Coordinates]
    ) -> "Search":
        """Start from the fit without effects, then climb under the cheapest rule until it stops paying."""
        columns, natural = coefficient_scale(problem), problem.start()
        natural[problem.sds] = 1e-3  # all but none, so that the rule is exact wherever it was centred
        padded = np.vstack([columns, np.zeros((problem.size - len(columns), len(columns)))])
        natural = climb(of_natural, natural, padded, 0.1, 200)[0]
        natural[problem.sds] = _FIRST_SD
        for rounds in range(_MOST_ROUNDS):
            problem.recentre(natural)
            if rounds == 1:  # partial correlations are closest to normal when the best-measured effects lead
                problem.reorder(natural[problem.sds] ** 2 / variance_sds(problem, natural[problem.sds]))
                natural[problem.partials] = problem.vine.partials(problem.rule.likelihood.centre.correlation)
                problem.recentre(natural)
            coordinates = make(problem, natural[problem.sds])
            scale = (
                block_diag(columns, np.diag(coordinates.typical_sds())) if problem.vine.effects else columns
            )
            theta, gain = climb(
                coordinates.density(of_natural), coordinates.inverse(natural), scale, 0.02, 40
            )
            natural = coordinates.natural(theta)
            if gain < 2 and rounds:
                break
        return cls(problem, of_natural, coordinates, theta, scale)

    @property
    def density(self) -> Density:
        return self.coordinates.density(self.of_natural)

    @property
    def natural(self) -> np.ndarray:
        return self.coordinates.natural(self.theta)

    def settle(self, corrected_by: int, tolerance: float, enough: float) -> None:
        """Recentre, correct the rule and climb, until a round gains less than `enough`."""
        for _ in range(_MOST_ROUNDS // 3):
            self.problem.recentre(self.natural, corrected_by)
            self.theta, gain = climb(self.density, self.theta, self.scale, tolerance, 300)
            if gain < enough:
                break

    def whiten(self, density: Density | None = None, floor: float = 1e-3) -> np.ndarray:
        """Make `scale` a factor of the inverse curvature. Returns the curvatures along the old scale."""
        values, vectors = np.linalg.eigh(curvature(density or self.density, self.theta, self.scale))
        self.scale = self.scale @ (vectors / np.sqrt(np.maximum(np.abs(values), floor))) @ vectors.T
        return values
