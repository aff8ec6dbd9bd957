"""Standard errors for maximum likelihood, from the observed information.

The information is taken for the coefficients and the entries of the covariance matrix themselves. In those
the likelihood stays regular when the estimate is singular, which is common with five weakly measured effects.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from multiproc.inference.coordinates import variance_sds
from multiproc.inference.kernel.curves import CLOSE
from multiproc.inference.likelihood import Point
from multiproc.inference.mode import STEP, coefficient_scale
from multiproc.inference.problem import Problem, in_parallel
from multiproc.model.parameters import covariance_keys

EDGE = 0.995  # a partial correlation beyond this is on the boundary
_INSIDE = 0.97
_ZERO = 1e-3  # a variance under this share of its standard error is zero
_FLAT = 1e-7  # a curvature this small, in rough sds, is a direction that the data do not determine


@dataclass(frozen=True)
class Normal:
    """The normal approximation, over the coefficients and then `entries` of the covariance matrix."""

    problem: Problem
    entries: tuple[np.ndarray, np.ndarray]
    vanished: np.ndarray  # the effects whose variance is zero; their entries are held there
    mean: np.ndarray
    scale: np.ndarray  # a factor of its covariance
    inflation: np.ndarray  # each coefficient's standard error, over what its equation's events suggest

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients and covariance matrices."""
        n, p = len(self.vanished), self.problem.coefficients.stop
        covariance = np.zeros((*values.shape[:-1], n, n))
        covariance[..., *self.entries] = covariance[..., *self.entries[::-1]] = values[..., p:]
        return values[..., :p], covariance

    def draws(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draws as one chain, each covariance matrix moved to the nearest valid one."""
        coefficients, covariance = self.split(
            self.mean + rng.standard_normal((1, count, len(self.mean))) @ self.scale.T
        )
        values, vectors = np.linalg.eigh(covariance)
        return coefficients, (vectors * values.clip(0)[..., None, :]) @ vectors.swapaxes(-1, -2)


def normal_approximation(problem: Problem, natural: np.ndarray) -> Normal:
    p, variances = problem.coefficients.stop, natural[problem.sds] ** 2
    rough = variance_sds(problem, natural[problem.sds])
    vanished = variances < _ZERO * rough
    keys = [(i, j) for i, j, kind in covariance_keys(problem.design.spec) if kind == "covariance"]
    rows, columns = np.array([key for key in keys if not vanished[list(key)].any()], int).reshape(-1, 2).T
    mean = np.append(natural[:p], problem.covariance(natural)[rows, columns])
    scale = block_diag(coefficient_scale(problem), np.diag(np.sqrt(rough[rows] * rough[columns])))
    shell = Normal(problem, (rows, columns), vanished, mean, scale, np.ones(p))

    # On the boundary the integration error has no second derivative, so measure from just inside.
    inside, partial = natural.copy(), natural[problem.partials]
    inside[problem.partials] = np.where(np.abs(partial) > EDGE, _INSIDE * np.sign(partial), partial)
    inside[problem.sds] = np.copysign(np.sqrt(np.maximum(variances, 0.05 * rough)), natural[problem.sds])
    at = np.append(natural[:p], problem.covariance(inside)[rows, columns])

    def gradient(job: tuple[int, np.ndarray]) -> np.ndarray:
        coefficients, covariance = shell.split(at + job[1])
        sd = np.where(vanished, 1.0, np.sqrt(np.diag(covariance)))
        correlation = covariance / np.outer(sd, sd) + np.diag(vanished)
        parts = rules[job[0]].value_and_gradient(Point(coefficients, sd * ~vanished, correlation))[1]
        d_correlation = parts.correlation + parts.correlation.T
        d_variance = (parts.sd - (d_correlation * correlation).sum(axis=1) / sd) / (2 * sd)
        d_covariance = d_correlation / np.outer(sd, sd) + np.diag(d_variance)
        return np.append(parts.coefficients, d_covariance[rows, columns]) @ scale

    # The covariance's columns need a finer rule than the coefficients' own block does.
    rules = [problem.at_level(problem.level + extra, CLOSE).likelihood for extra in (0, 2)]
    which = (np.arange(len(mean)) >= p).astype(int)
    jobs = [(0, 0 * at), (1, 0 * at), *zip(which, STEP * scale.T, strict=True)]
    gradients = np.array(in_parallel(gradient, jobs))
    information = (gradients[which] - gradients[2:]) / STEP
    values, vectors = np.linalg.eigh(information)  # reads the lower triangle
    relative = vectors / np.sqrt(np.maximum(np.abs(values), _FLAT))
    return Normal(
        problem, (rows, columns), vanished, mean, scale @ relative, np.linalg.norm(relative[:p], axis=1)
    )
