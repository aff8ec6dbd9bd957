"""The prior's log density and its gradient, in NumPy. `bayes/pymc_priors.py` has the same in PyMC."""

from collections.abc import Callable

import numpy as np
from scipy.special import betaln

from multiproc.inference.parameter_map import Free, ParameterMap
from multiproc.inference.unknowns import Unknowns
from multiproc.model.parameter_layout import Point
from multiproc.model.priors.widening import Widening

FreeDensity = Callable[[Free], tuple[float, Free]]  # a log density of the free parameters, and its gradient


class LogPrior:
    """The prior as a `FreeDensity`: that of the fixed style, and then what any widening changes in it."""

    def __init__(self, unknowns: Unknowns, parameters: ParameterMap) -> None:
        priors = unknowns.priors
        shapes = parameters.vine.beta_shapes(priors.lkj)
        self._unknowns = unknowns
        self._parameters = parameters
        self._standardising = priors.centring / priors.sd[:, None]
        self._mean = priors.mean / priors.sd
        self._precision = priors.effect_sd**-2.0
        self._exponent = shapes - 1
        self._powers = priors.powers
        self._constant = float(
            -np.log(priors.sd * np.sqrt(2 * np.pi)).sum()
            - np.log(priors.effect_sd * np.sqrt(np.pi / 2)).sum()
            - (betaln(shapes, shapes) + (2 * shapes - 1) * np.log(2)).sum()
        )

    def __call__(self, free: Free) -> tuple[float, Free]:
        """The log density at these parameters, and its gradient."""
        shortfall = self._mean - self._standardising @ free.coefficients  # from the mean, in fixed sds
        value, gradient = self._fixed(free, shortfall)
        widening = self._unknowns.model_priors.widening
        if widening is None:
            return value, gradient
        change, d_change = self._change_by_widening(widening, free, shortfall)
        return value + change, Free(*map(np.add, gradient, d_change))

    def _fixed(self, free: Free, shortfall: np.ndarray) -> tuple[float, Free]:
        """The log density and gradient if no prior widened."""
        d_sd = -self._precision * free.sd
        unexplained = 1 - free.partial**2
        squares = d_sd @ free.sd - shortfall @ shortfall
        value = self._constant + 0.5 * squares + self._exponent @ np.log(unexplained)
        d_coefficients = shortfall @ self._standardising
        if self._powers is not None:
            bases = np.where(self._powers > 0, free.coefficients, 1.0)
            value = value + self._powers @ np.log(np.abs(bases))
            d_coefficients = d_coefficients + self._powers / bases
        return value, Free(d_coefficients, d_sd, -2 * self._exponent * free.partial / unexplained)

    def _change_by_widening(
        self, widening: Widening, free: Free, shortfall: np.ndarray
    ) -> tuple[float, Free]:
        """What multiplying the normals' variances by their factors adds to the log density and gradient."""
        count = self._unknowns.coefficients  # any after them are loadings, which do not widen
        factored, pull_back = self._parameters.forward(free)
        at = factored.point()
        factors = widening.squared_factors(self._unknowns.published(at).covariance)[:count]
        shortfall = shortfall[:count]
        relaxed = shortfall * (1 - 1 / factors)
        change = 0.5 * (relaxed @ shortfall - np.log(factors).sum())

        d_factors = np.zeros(widening.members.shape[1])
        d_factors[:count] = 0.5 * (shortfall**2 / factors - 1) / factors
        d_coefficients = -relaxed @ self._standardising[:count, :count]
        d_published = Point(d_coefficients, widening.covariance_gradient(d_factors))
        return change, pull_back(factored.gradient(self._unknowns.published_gradient(at, d_published)))
