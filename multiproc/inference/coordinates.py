"""Unbounded coordinates for the parameters: one set for the posterior, one for maximum likelihood."""

from typing import Protocol

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf, erfcx, erfinv, log_ndtr, ndtr

from multiproc.inference.problem import Density, Problem

_ROOT_2, _LOG_ROOT_2PI = np.sqrt(2), np.log(2 * np.pi) / 2
LARGEST_PARTIAL = 0.9999  # maximum likelihood may reach this, and the factor must still exist


class Coordinates(Protocol):
    def natural(self, theta: np.ndarray) -> np.ndarray: ...

    def inverse(self, natural: np.ndarray) -> np.ndarray: ...

    def density(self, of_natural: Density) -> Density: ...

    def typical_sds(self) -> np.ndarray:
        """A rough sd for each coordinate of the covariance."""


def _variance_scales(problem: Problem, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each variance v: w, a subject's sampling variance; and the sd of log(1 + v / w).

    Both follow from treating each subject as one normal observation of her effect.
    """
    information = problem.information() + 1e-12
    precision = information / (1 + information * sd**2)
    total = (precision**2).sum(axis=0) / (precision**3).sum(axis=0)
    spread = np.sqrt(2 / (precision**2).sum(axis=0)) / total
    return np.clip(total - sd**2, 1e-6, 25.0), np.minimum(spread, 1.0)


def variance_sds(problem: Problem, sd: np.ndarray) -> np.ndarray:
    """A rough standard error for each variance."""
    noise, spread = _variance_scales(problem, sd)
    return spread * (sd**2 + noise)


def _log_ramp(a: np.ndarray) -> np.ndarray:
    """The log of E max(a + Z, 0), which is close to a above 2 and vanishes like a normal tail below -2."""
    low, high = np.clip(a, -1e3, 0), np.maximum(a, 0)
    left = np.log1p(low * np.sqrt(np.pi / 2) * erfcx(-low / _ROOT_2)) - low**2 / 2 - _LOG_ROOT_2PI
    return np.where(a < 0, left, np.log(high * ndtr(high) + np.exp(-(high**2) / 2 - _LOG_ROOT_2PI)))


class PosteriorCoordinates:
    """Coordinates in which the posterior is close to normal, even for a variance near zero.

    The likelihood is nearly normal in y = log(1 + v / w), cut off at 0, and the ramp bends that edge into a
    normal tail. The log of an sd would leave a long left tail and a steep right wall, which NUTS crosses
    slowly.
    """

    def __init__(self, problem: Problem, sd: np.ndarray) -> None:
        self.problem = problem
        self.noise, self.spread = _variance_scales(problem, sd)

    def _sd(self, a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sds, the logs of their slopes, and the slopes of those logs."""
        y = np.clip(self.spread * np.exp(_log_ramp(a)), 1e-280, 200)
        log_cdf = log_ndtr(a)
        d_y, log_variance = self.spread * np.exp(log_cdf), np.log(self.noise * np.expm1(y))
        log_slope = np.log(self.noise * self.spread / 2) + y + log_cdf - log_variance / 2
        d_log_slope = d_y + np.exp(-(a**2) / 2 - _LOG_ROOT_2PI - log_cdf) + d_y / (2 * np.expm1(-y))
        return np.exp(log_variance / 2), log_slope, d_log_slope

    def natural(self, theta: np.ndarray) -> np.ndarray:
        at, natural = self.problem, theta.copy()
        natural[..., at.sds], natural[..., at.partials] = (
            self._sd(theta[..., at.sds])[0],
            erf(theta[..., at.partials]),
        )
        return natural

    def expand(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """The natural parameters and their slopes; the log Jacobian and its gradient."""
        at, natural = self.problem, theta.copy()
        log_slope, d_jacobian, c = np.zeros(at.size), np.zeros(at.size), theta[at.partials]
        natural[at.sds], log_slope[at.sds], d_jacobian[at.sds] = self._sd(theta[at.sds])
        natural[at.partials], log_slope[at.partials], d_jacobian[at.partials] = (
            erf(c),
            np.log(2 / np.sqrt(np.pi)) - c * c,
            -2 * c,
        )
        return natural, np.exp(log_slope), float(log_slope.sum()), d_jacobian

    def inverse(self, natural: np.ndarray) -> np.ndarray:
        at, theta = self.problem, natural.copy()
        targets = np.log(np.log1p(natural[at.sds] ** 2 / self.noise) / self.spread)
        theta[at.sds] = [
            brentq(lambda a, y=y: _log_ramp(np.array(a)) - y, -40, 2 + np.exp(y)) for y in targets
        ]
        theta[at.partials] = erfinv(natural[at.partials])
        return theta

    def density(self, of_natural: Density) -> Density:
        def density(theta: np.ndarray) -> tuple[float, np.ndarray]:
            natural, slope, jacobian, d_jacobian = self.expand(theta)
            value, gradient = of_natural(natural)
            return value + jacobian, gradient * slope + d_jacobian

        return density

    def typical_sds(self) -> np.ndarray:
        return np.concatenate([np.ones(len(self.spread)), _partial_sds(self.problem, self.spread)])


def _partial_sds(problem: Problem, spread: np.ndarray) -> np.ndarray:
    return np.minimum(3 * np.sqrt(spread[problem.vine.pairs].prod(axis=1)), 0.4)


class LikelihoodCoordinates:
    """Signed sds and angles, in which a variance of 0 or a correlation of 1 is an ordinary maximum."""

    def __init__(self, problem: Problem, sd: np.ndarray) -> None:
        self.problem = problem
        self.spread = _variance_scales(problem, sd)[1]
        self._sd_sds = np.sqrt(sd**2 + variance_sds(problem, sd)) - np.abs(sd)

    def natural(self, theta: np.ndarray) -> np.ndarray:
        natural = theta.copy()
        natural[..., self.problem.partials] = LARGEST_PARTIAL * np.sin(theta[..., self.problem.partials])
        return natural

    def inverse(self, natural: np.ndarray) -> np.ndarray:
        theta = natural.copy()
        theta[self.problem.partials] = np.arcsin(
            np.clip(natural[self.problem.partials] / LARGEST_PARTIAL, -1, 1)
        )
        return theta

    def density(self, of_natural: Density) -> Density:
        def density(theta: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = of_natural(self.natural(theta))
            gradient[self.problem.partials] *= LARGEST_PARTIAL * np.cos(theta[self.problem.partials])
            return value, gradient

        return density

    def typical_sds(self) -> np.ndarray:
        return np.concatenate([self._sd_sds, _partial_sds(self.problem, self.spread)])
