"""The space that the sampler moves in, where the posterior is close to a standard normal."""

import numpy as np
from scipy.linalg import rq

from multiproc.inference.coordinates import PosteriorCoordinates
from multiproc.inference.mode import Search
from multiproc.inference.problem import Density


class Whitening:
    """Undoes the curvature at the mode, and the way the coefficients follow the covariance matrix.

    A larger variance lowers the intercept in proportion to the variance, not to its coordinate. So the
    coefficients are sheared along the entries of the covariance matrix, which straightens the posterior
    and leaves volumes as they are.
    """

    def __init__(self, search: Search) -> None:
        assert isinstance(search.coordinates, PosteriorCoordinates)
        self.problem, self.coordinates, self.mode = search.problem, search.coordinates, search.theta
        p, n = self.problem.coefficients.stop, self.problem.vine.effects
        self.rest = slice(p, None)
        self.entries = tuple(np.vstack([np.tile(np.arange(n), (2, 1)).T, self.problem.vine.pairs]).T)
        lengths = np.linalg.norm(search.scale, axis=1)[:, None]
        # The covariance's rows need only its own columns.
        upper = lengths * rq(search.scale / lengths, mode="r")
        self.within = np.ascontiguousarray(upper[:p, :p])
        self.across = np.ascontiguousarray(upper[p:, p:])
        self.at_mode = self._covariance(self.coordinates.natural(self.mode))
        slopes = [
            self._covariance(self.coordinates.natural(self.mode + np.append(np.zeros(p), 1e-5 * column)))
            - self.at_mode
            for column in self.across.T
        ]
        self.shear = upper[:p, p:] @ np.linalg.pinv(
            np.array(slopes).reshape(self.across.shape).T / 1e-5, rtol=1e-8
        )

    def _covariance(self, natural: np.ndarray) -> np.ndarray:
        return self.problem.covariance(natural)[..., *self.entries]

    def _theta(self, x: np.ndarray) -> np.ndarray:
        return self.mode + np.concatenate(
            [x[..., self.problem.coefficients] @ self.within.T, x[..., self.rest] @ self.across.T], axis=-1
        )

    def natural(self, x: np.ndarray) -> np.ndarray:
        """The natural parameters of one position, or of many along the last axis."""
        natural = self.coordinates.natural(self._theta(x))
        natural[..., self.problem.coefficients] += (self._covariance(natural) - self.at_mode) @ self.shear.T
        return natural

    def density(self, of_natural: Density) -> Density:
        at = self.problem

        def density(x: np.ndarray) -> tuple[float, np.ndarray]:
            natural, slope, jacobian, d_jacobian = self.coordinates.expand(self._theta(x))
            _, sd, correlation = at.point(natural)
            products = np.outer(sd, sd)
            natural[at.coefficients] += self.shear @ ((correlation * products)[self.entries] - self.at_mode)
            value, gradient = of_natural(natural)
            d_covariance = np.zeros_like(correlation)
            d_covariance[self.entries] = gradient[at.coefficients] @ self.shear
            gradient[at.sds] += ((d_covariance + d_covariance.T) * correlation) @ sd
            gradient[at.partials] += at.vine.pull_back(natural[at.partials], d_covariance * products)
            gradient = gradient * slope + d_jacobian
            return value + jacobian, np.concatenate(
                [gradient[at.coefficients] @ self.within, gradient[self.rest] @ self.across]
            )

        return density
