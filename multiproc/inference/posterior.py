"""The posterior's density, in coordinates where it is close to a standard normal."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import rq
from scipy.special import betaln

from multiproc.inference.coordinates import Coordinates
from multiproc.inference.correction import Corrected, Factored
from multiproc.inference.density import Density
from multiproc.inference.quadrature.evaluation import Point
from multiproc.inference.vine import Vine, square
from multiproc.model.priors import ResolvedPriors


class LogPrior:
    """That of `pymc_models`, as a density of the coefficients, the sds and the partial correlations."""

    def __init__(self, priors: ResolvedPriors, vine: Vine) -> None:
        self._standardising, self._mean = priors.centring / priors.sd[:, None], priors.mean / priors.sd
        self._precision, shapes = priors.effect_sd**-2.0, vine.beta_shapes(priors.lkj)
        self._exponent = shapes - 1
        self._constant = float(
            -np.log(priors.sd * np.sqrt(2 * np.pi)).sum()
            - np.log(priors.effect_sd * np.sqrt(np.pi / 2)).sum()
            - (betaln(shapes, shapes) + (2 * shapes - 1) * np.log(2)).sum()
        )

    def __call__(
        self, coefficients: np.ndarray, sd: np.ndarray, partial: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """Its value, and its gradient for each argument."""
        z, d_sd, unused = (
            self._mean - self._standardising @ coefficients,
            -self._precision * sd,
            1 - partial**2,
        )
        value = self._constant + 0.5 * (d_sd @ sd - z @ z) + self._exponent @ np.log(unused)
        return value, z @ self._standardising, d_sd, -2 * self._exponent * partial / unused


@dataclass(frozen=True)
class Frame:
    """Maps a position x to parameters: `origin` + `scale` x is the coefficients, then the `coordinates`.

    A larger variance lowers the intercept in proportion to the variance, not to its coordinate. So `shear`
    times the covariance's entries is added to the coefficients, which straightens the posterior and leaves
    volumes as they are.
    """

    coordinates: Coordinates
    origin: np.ndarray
    scale: np.ndarray
    shear: np.ndarray

    @classmethod
    def at(cls, point: Point, coordinates: Coordinates, scale: np.ndarray) -> "Frame":
        origin = np.append(point.coefficients, coordinates.position(point.covariance))
        return cls(coordinates, origin, scale, np.zeros((len(point.coefficients), point.covariance.size)))

    @property
    def size(self) -> int:
        return len(self.origin)

    def parameters(self, x: np.ndarray) -> Factored:
        """Of one position, or of many along the last axis."""
        theta, p = self.origin + x @ self.scale.T, len(self.shear)
        sd, partial, *_ = self.coordinates.expand(theta[..., p:])
        factor = self.coordinates.vine.factor(sd, partial)[0]
        entries = square(factor).reshape(*x.shape[:-1], self.shear.shape[1])
        return Factored(theta[..., :p] + entries @ self.shear.T, factor)

    def position(self, point: Point) -> np.ndarray:
        """Undo `parameters`."""
        entries = point.covariance.reshape(*point.coefficients.shape[:-1], self.shear.shape[1])
        theta = [point.coefficients - entries @ self.shear.T, self.coordinates.position(point.covariance)]
        return (np.concatenate(theta, axis=-1) - self.origin) @ np.linalg.inv(self.scale).T

    def moved(self, offset: np.ndarray, stretch: np.ndarray | None = None) -> "Frame":
        """The frame whose position y is this one's `offset` + `stretch` y."""
        scale = self.scale if stretch is None else self.scale @ stretch
        return replace(self, origin=self.origin + self.scale @ offset, scale=scale)

    def sheared(self) -> "Frame":
        """With the coefficients following the covariance's entries, where they followed its coordinates."""
        p, lengths = len(self.shear), np.linalg.norm(self.scale, axis=1)[:, None]
        upper = lengths * rq(
            self.scale / lengths, mode="r"
        )  # the covariance's rows need only its own columns
        steps = 1e-5 * np.eye(self.size + 1, self.size, -1)[[0, *range(p + 1, self.size + 1)]]
        entries = replace(self, scale=upper).parameters(steps).point().covariance.reshape(len(steps), -1)
        shear = upper[:p, p:] @ np.linalg.pinv((entries[1:] - entries[0]).T / 1e-5, rtol=1e-6)
        upper[:p, p:] = 0
        origin = self.origin - np.pad(shear @ entries[0], (0, self.size - p))
        return Frame(self.coordinates, origin, upper, self.shear + shear)

    def density(self, likelihood: Callable[[Factored], tuple[float, Factored]], prior: LogPrior) -> Density:
        p, coordinates = len(self.shear), self.coordinates

        def density(x: np.ndarray) -> tuple[float, np.ndarray]:
            theta = self.origin + self.scale @ x
            sd, partial, slope, d_log_slope = coordinates.expand(theta[p:])
            factor, pull_back = coordinates.vine.factor(sd, partial)
            coefficients = theta[:p] + self.shear @ (factor @ factor.T).ravel()
            value, gradient = likelihood(Factored(coefficients, factor))
            log_prior, d_coefficients, d_sd, d_partial = prior(coefficients, sd, partial)
            d_coefficients += gradient.coefficients
            d_covariance = (d_coefficients @ self.shear).reshape(factor.shape)
            by_sd, by_partial = pull_back(gradient.factor + (d_covariance + d_covariance.T) @ factor)
            d_rest = np.concatenate([d_sd + by_sd, d_partial + by_partial]) * slope + d_log_slope
            return value + log_prior + np.log(slope).sum(), np.concatenate(
                [d_coefficients, d_rest]
            ) @ self.scale

        return density


@dataclass(frozen=True)
class Posterior:
    priors: ResolvedPriors
    rule: Corrected
    frame: Frame

    def density(self) -> Density:
        return self.frame.density(self.rule, LogPrior(self.priors, self.frame.coordinates.vine))

    def origin(self) -> Factored:
        return self.frame.parameters(np.zeros(self.frame.size))
