"""What Wald's tests and the delta method need to know of a fit."""

from collections.abc import Callable

import numpy as np

from multiproc.inference.estimate import Uncertainty, reported
from multiproc.inference.quadrature.evaluation import Point
from multiproc.model.parameters import covariance_keys
from multiproc.results.fitted.contents import Fitted

_STEP = 1e-4  # of a standard error


def uncertainty_of(fit: Fitted) -> Uncertainty:
    """Of the reported quantities. Where the fit holds none, the draws give the correlations."""
    if fit.uncertainty is not None:
        return fit.uncertainty
    degrees, copies = fit.about.data.degrees or np.inf, fit.about.data.imputations
    tails = 1 - 2 / max(degrees, 3)  # the draws are Student's, whose variance exceeds the squared scale
    if fit.bayesian and copies > 1:  # each chain runs through the imputations in turn
        chains = reported(fit.spec, Point(fit.coefficient_draws, fit.covariance_draws))
        each = [own.reshape(-1, own.shape[-1]) for own in np.split(chains, copies, axis=1)]
        within = np.mean([np.atleast_2d(np.cov(own.T)) for own in each], axis=0)
        return Uncertainty(np.mean(each, axis=1), tails * within, degrees)
    estimate, sd = (
        np.concatenate([fit.tables[name][column] for name in ("coefficients", "covariance")])
        for column in ("estimate", "sd")
    )
    draws = reported(fit.spec, Point(*fit.thinned(10**9)))
    scaled = (draws - draws.mean(axis=0)) * np.nan_to_num(sd) / draws.std(axis=0).clip(1e-300)
    return Uncertainty(np.nan_to_num(estimate)[None], tails * scaled.T @ scaled / len(draws), degrees)


def carried(fit: Fitted, reduction: Callable[[Point], Point]) -> Uncertainty:
    """That of the reduced form's coefficients and covariances, by the delta method. Its correlations are
    left at 0."""
    own, keys = uncertainty_of(fit), covariance_keys(fit.predictive.spec)
    beta, covariance = fit.tables["coefficients"]["estimate"].to_numpy(), fit.estimated_covariance()
    sizes = _STEP * np.sqrt(np.diag(own.within)).clip(1e-8)
    steps, shifts = np.diag(sizes)[:, : len(beta)], np.zeros((len(sizes), *covariance.shape))
    for place, (i, j, kind) in enumerate(covariance_keys(fit.spec), len(beta)):
        shifts[place, [i, j], [j, i]] = sizes[place] * (kind == "covariance")

    def moved(sign: int) -> np.ndarray:
        at = reduction(Point(beta + sign * steps, covariance + sign * shifts))
        entries = (at.covariance[:, i, j] * (kind == "covariance") for i, j, kind in keys)
        return np.column_stack([at.coefficients, *entries])

    found = own.of((moved(1) - moved(-1)).T / (2 * sizes))
    return found._replace(estimates=found.estimates - found.estimates.mean(axis=0) + moved(0)[0])
