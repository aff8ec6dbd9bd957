"""The posterior's density, in coordinates where it is close to a standard normal."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import rq

from multiproc.inference.coordinates import Coordinates
from multiproc.inference.correction import Corrected
from multiproc.inference.density import Augmented, Density
from multiproc.inference.log_prior import FreeDensity, LogPrior
from multiproc.inference.maps import Loadings
from multiproc.inference.parameter_map import Factored, ParameterMap, square
from multiproc.inference.quadrature.likelihood import Likelihood
from multiproc.inference.unknowns import Unknowns
from multiproc.model.parameter_layout import Point

_LARGE_AREA = 20  # subjects; its standardised effects then hardly depend on the parameters


@dataclass(frozen=True)
class Frame:
    """Maps a position x to parameters: `origin` + `scale` x is their `coordinates`.

    A larger variance lowers the intercept in proportion to the variance, not to its coordinate. So `shear`
    times the covariance's entries is added to the coefficients, which straightens the posterior and leaves
    volumes as they are. Under `loadings`, those entries are the ones that the loadings imply.
    """

    coordinates: Coordinates
    origin: np.ndarray
    scale: np.ndarray
    shear: np.ndarray
    loadings: Loadings | None = None

    @classmethod
    def at(cls, point: Point, coordinates: Coordinates, scale: np.ndarray) -> "Frame":
        shear = np.zeros((len(point.coefficients), point.covariance.size))
        return cls(coordinates, coordinates.position(point), scale, shear)

    @property
    def size(self) -> int:
        return len(self.origin)

    @property
    def map(self) -> ParameterMap:
        return self.coordinates.parameters

    def _shift(self, at: Point) -> np.ndarray:
        covariance = (self.loadings(at) if self.loadings else at).covariance
        return covariance.reshape(*covariance.shape[:-2], self.shear.shape[1]) @ self.shear.T

    def _through_shear(self, at: Point, d_coefficients: np.ndarray) -> Point:
        size = math.isqrt(self.shear.shape[1])
        d_covariance = (d_coefficients @ self.shear).reshape(size, size)
        own = self.loadings.reported if self.loadings else len(d_coefficients)
        found = Point(np.zeros(own), (d_covariance + d_covariance.T) / 2)
        return self.loadings.pull_back(at, found) if self.loadings else found

    def parameters(self, x: np.ndarray) -> Factored:
        """Of one position, or of many along the last axis."""
        coefficients, factor = self.map.forward(self.coordinates.expand(self.origin + x @ self.scale.T).free)[
            0
        ]
        return Factored(coefficients + self._shift(Point(coefficients, square(factor))), factor)

    def position(self, point: Point) -> np.ndarray:
        """Undo `parameters`."""
        unsheared = point._replace(coefficients=point.coefficients - self._shift(point))
        return (self.coordinates.position(unsheared) - self.origin) @ np.linalg.inv(self.scale).T

    def moved(self, offset: np.ndarray, stretch: np.ndarray | None = None) -> "Frame":
        """The frame whose position y is this one's `offset` + `stretch` y."""
        scale = self.scale if stretch is None else self.scale @ stretch
        return replace(self, origin=self.origin + self.scale @ offset, scale=scale)

    def sheared(self) -> "Frame":
        """With the coefficients following the covariance's entries, where they followed its coordinates."""
        p, lengths = self.map.coefficients, np.linalg.norm(self.scale, axis=1)[:, None]
        upper = lengths * rq(
            self.scale / lengths, mode="r"
        )  # the covariance's rows need only its own columns
        steps = 1e-5 * np.eye(self.size + 1, self.size, -1)[[0, *range(p + 1, self.size + 1)]]
        entries = replace(self, scale=upper).parameters(steps).point().covariance.reshape(len(steps), -1)
        shear = upper[:p, p:] @ np.linalg.pinv((entries[1:] - entries[0]).T / 1e-5, rtol=1e-6)
        upper[:p, p:] = 0
        origin = self.origin - np.pad(shear @ entries[0], (0, self.size - p))
        return Frame(self.coordinates, origin, upper, self.shear + shear)

    def sheared_like(self, shear: np.ndarray, loadings: Loadings) -> "Frame":
        """The same to first order, with the shear of the model that has no factors. Moves of the loadings
        alone cannot show it, as it matters most for the entries that they leave unchanged to first order."""
        p, rows = self.map.coefficients, np.pad(shear, ((0, self.map.coefficients - len(shear)), (0, 0)))
        frame = replace(self, shear=rows, loadings=loadings)
        shifts = frame._shift(self.parameters(1e-5 * np.eye(self.size + 1, self.size, -1)).point())
        origin, scale = self.origin.copy(), self.scale.copy()
        origin[:p] -= shifts[0]
        scale[:p] -= (shifts[1:] - shifts[0]).T / 1e-5
        return replace(frame, origin=origin, scale=scale)

    def density(
        self, likelihood: Callable[[Factored], tuple[float, Factored]], prior: FreeDensity
    ) -> Density:
        def density(x: np.ndarray) -> tuple[float, np.ndarray]:
            free, slopes, d_log_slopes = self.coordinates.expand(self.origin + self.scale @ x)
            (coefficients, factor), pull_back = self.map.forward(free)
            unsheared = Point(coefficients, square(factor))
            coefficients = coefficients + self._shift(unsheared)
            value, gradient = likelihood(Factored(coefficients, factor))
            log_prior, d_prior = prior(free._replace(coefficients=coefficients))
            through = self._through_shear(unsheared, gradient.coefficients + d_prior.coefficients)
            d_free = pull_back(
                Factored(
                    gradient.coefficients + through.coefficients,
                    gradient.factor + 2 * through.covariance @ factor,
                )
            )
            slope = slopes.joined()
            d_coordinates = (d_free.joined() + d_prior.joined()) * slope + d_log_slopes.joined()
            return value + log_prior + np.log(slope).sum(), d_coordinates @ self.scale

        return density


@dataclass(frozen=True)
class Posterior:
    unknowns: Unknowns
    rule: Corrected
    frame: Frame

    def density(self) -> Density:
        prior, likelihood = LogPrior(self.unknowns, self.frame.map), self.rule.likelihood
        if isinstance(likelihood, Likelihood) or likelihood.latent is None:
            return self.frame.density(self.rule, prior)
        design = self.unknowns.design
        return Augmented(
            likelihood.latent,
            lambda latent: self.frame.density(replace(self.rule, likelihood=likelihood.given(latent)), prior),
            lambda x, latent, rng: likelihood.given(latent).refreshed(self.frame.parameters(x).point(), rng),
            every=3 if len(design.subjects) >= _LARGE_AREA * len(design.areas) else 1,
        )

    def published(self, positions: np.ndarray) -> Point:
        """The model's parameters."""
        return self.unknowns.published(self.frame.parameters(positions).point())

    def origin(self) -> Factored:
        return self.frame.parameters(np.zeros(self.frame.size))
