"""Standard errors for maximum likelihood, from the observed information.

The information is taken for the coefficients and the entries of the covariance matrix themselves. In those
the likelihood stays regular when the estimate is singular, which is common with five weakly measured effects.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from multiproc.inference.coordinates import variance_sds
from multiproc.inference.kernel.curves import CLOSE
from multiproc.inference.likelihood import Point
from multiproc.inference.mode import STEP, coefficient_scale
from multiproc.inference.problem import Problem, in_parallel
from multiproc.model.parameters import covariance_keys

_LEAST_EIGENVALUE = 0.01  # of the correlations, where the information is measured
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
    finer_step: np.ndarray  # how the next finer rule would move the mean
    finer_gap: float  # and the log-likelihood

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


def normal_approximation(problem: Problem, natural: np.ndarray, level: int) -> Normal:
    """At a maximum that was found under the rule of `level`."""
    p, variances = problem.coefficients.stop, natural[problem.sds] ** 2
    rough = variance_sds(problem, natural[problem.sds])
    vanished = variances < _ZERO * rough
    keys = [(i, j) for i, j, kind in covariance_keys(problem.design.spec) if kind == "covariance"]
    rows, columns = np.array([key for key in keys if not vanished[list(key)].any()], int).reshape(-1, 2).T
    mean = np.append(natural[:p], problem.covariance(natural)[rows, columns])
    scale = block_diag(coefficient_scale(problem), np.diag(np.sqrt(rough[rows] * rough[columns])))
    shell = Normal(problem, (rows, columns), vanished, mean, scale, np.ones(p), 0 * mean, 0.0)

    # On the boundary the integration error has no second derivative, so measure from just inside.
    _, sd, correlation = problem.point(natural)
    sd, n = np.copysign(np.sqrt(np.maximum(variances, 0.05 * rough)), sd), len(sd)
    least = np.linalg.eigvalsh(correlation[~vanished][:, ~vanished]).min(initial=1)
    shrink = max(0.0, _LEAST_EIGENVALUE - least) / max(1 - least, 0.5)
    inside = ((1 - shrink) * correlation + shrink * np.eye(n)) * np.outer(sd, sd)
    at = np.append(natural[:p], inside[rows, columns])

    def gradient(job: tuple[int, np.ndarray]) -> np.ndarray:
        coefficients, covariance = shell.split(at + job[1])
        sd = np.where(vanished, 1.0, np.sqrt(np.diag(covariance)))
        correlation = covariance / np.outer(sd, sd) + np.diag(vanished)
        value, parts = rules[job[0]].value_and_gradient(Point(coefficients, sd * ~vanished, correlation))
        d_correlation = parts.correlation + parts.correlation.T
        d_variance = (parts.sd - (d_correlation * correlation).sum(axis=1) / sd) / (2 * sd)
        d_covariance = d_correlation / np.outer(sd, sd) + np.diag(d_variance)
        return np.append(np.append(parts.coefficients, d_covariance[rows, columns]) @ scale, value)

    # The covariance's columns need a finer rule than the coefficients' own block does.
    rules = [problem.at_level(problem.level + extra, CLOSE).likelihood for extra in (0, 2)]
    # Only the difference between the last two counts, so the cheaper polynomial will do for both.
    rules += [
        problem.at_level(each, problem.at_level(problem.level).likelihood.degree).likelihood
        for each in (level, level + 1)
    ]
    which = (np.arange(len(mean)) >= p).astype(int)
    jobs = [*((rule, 0 * at) for rule in (3, 2, 1, 0)), *zip(which, STEP * scale.T, strict=True)]
    results = np.array(in_parallel(gradient, jobs))
    bases, error = results[3::-1], results[0] - results[1]
    values, vectors = np.linalg.eigh((bases[which] - results[4:])[:, :-1] / STEP)  # reads the lower triangle
    relative = vectors / np.sqrt(np.maximum(np.abs(values), _FLAT))
    return replace(
        shell,
        scale=scale @ relative,
        inflation=np.linalg.norm(relative[:p], axis=1),
        finer_step=scale @ relative @ (error[:-1] @ relative),
        finer_gap=float(error[-1]),
    )
