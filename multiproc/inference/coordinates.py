"""Unbounded coordinates for the free parameters, in which their posterior is close to normal."""

from typing import NamedTuple

import numpy as np
from scipy.special import erf, erfcx, erfinv

from multiproc.inference.parameter_map import Free, ParameterMap
from multiproc.model.parameter_layout import Point

_ROOT_2, _ROOT_2PI = np.sqrt(2), np.sqrt(2 * np.pi)
_FARTHEST = 30.0


def variance_scales(information: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each variance v: w, a subject's sampling variance; and the sd of log(1 + v / w).

    Both follow from treating each subject as one normal observation of her effect, with this information.
    """
    information = information + 1e-12
    precision = information / (1 + information * variance)
    total = (precision**2).sum(axis=0) / (precision**3).sum(axis=0)
    spread = np.sqrt(2 / (precision**2).sum(axis=0)) / total
    return np.clip(total - variance, 1e-6, 25.0), np.minimum(spread, 1.0)


def variance_sds(information: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A rough standard error for each variance."""
    noise, spread = variance_scales(information, variance)
    return spread * (variance + noise)


def _ramp(a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """E max(a + Z, 0), with its two derivatives. It is near a above 2, and has a normal's tail below -2."""
    size = np.abs(a)
    density = np.exp(-0.5 * a * a) / _ROOT_2PI
    tail = density * erfcx(size / _ROOT_2) * (_ROOT_2PI / 2)
    return density - size * tail + np.maximum(a, 0), np.where(a < 0, tail, 1 - tail), density


class Expanded(NamedTuple):
    free: Free
    slope: Free  # of each free parameter by its coordinate
    d_log_slope: Free


class Coordinates:
    """One for each free parameter. The coefficients are their own.

    The likelihood is nearly normal in y = log(1 + v / w), cut off at 0, and the ramp bends that edge into a
    normal tail. The log of an sd would leave a long left tail and a steep right wall, which a sampler crosses
    slowly.
    """

    def __init__(self, parameters: ParameterMap, information: np.ndarray, variance: np.ndarray) -> None:
        self.parameters = parameters
        self.noise, self.spread = variance_scales(information, variance)

    def expand(self, position: np.ndarray) -> Expanded:
        """One position, or many along the last axis."""
        coefficients, a, c = self.parameters.split(position)
        height, rise, bend = _ramp(np.maximum(a, -_FARTHEST))
        variance = self.noise * np.expm1(self.spread * height)
        sd, d_y = np.sqrt(variance), self.spread * rise
        half_growth = 0.5 * (variance + self.noise) * d_y
        ones = np.ones(coefficients.shape)
        return Expanded(
            Free(coefficients, sd, erf(c)),
            Free(ones, half_growth / sd, np.exp(-c * c) * (2 * _ROOT_2 / _ROOT_2PI)),
            Free(0 * ones, d_y + bend / rise - half_growth / variance, -2 * c),
        )

    def of_sds(self, sd: np.ndarray) -> np.ndarray:
        target = np.log1p(sd**2 / self.noise) / self.spread
        low, high = np.full(target.shape, -_FARTHEST), target + 1
        for _ in range(55):
            middle = (low + high) / 2
            above = _ramp(middle)[0] > target
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return low

    def position(self, at: Point) -> np.ndarray:
        coefficients, sd, partial = self.parameters.inverse(at)
        return Free(coefficients, self.of_sds(sd), erfinv(partial)).joined()

    def typical_sds(self) -> np.ndarray:
        """A rough sd for each coordinate; 0 for the coefficients, whose sds depend on their covariates."""
        partial = np.minimum(3 * np.sqrt(self.spread[self.parameters.vine.pairs].prod(axis=1)), 0.4)
        return Free(np.zeros(self.parameters.coefficients), np.ones(len(self.spread)), partial).joined()
