"""Climbing to the mode, recentring the rule on the way, and measuring the curvature there."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import Bounds, minimize

from multiproc.errors import FitError
from multiproc.inference.coordinates import Coordinates, variance_sds
from multiproc.inference.correction import Corrected
from multiproc.inference.density import Density
from multiproc.inference.integrals import Integral
from multiproc.inference.parameter_map import ParameterMap
from multiproc.inference.posterior import Frame, Posterior
from multiproc.inference.unknowns import FIRST_SD, Unknowns
from multiproc.inference.vine import Vine
from multiproc.machine import in_parallel
from multiproc.model.design import Design
from multiproc.model.parameter_layout import Point
from multiproc.model.priors.resolved import ResolvedPriors
from multiproc.model.structure import Structure

_MOST_ROUNDS = 25
_REACH = 2.5  # a round may multiply an sd by this; farther out, the stored quadratics do not hold
STEP = 1e-4  # of the finite differences, in rough sds


def climb(
    density: Density, size: int, tolerance: float, steps: int, bounds: Bounds | None = None
) -> tuple[np.ndarray, float]:
    """L-BFGS from 0. Returns the point reached, and the height gained."""
    base, first = density(np.zeros(size))
    if not np.isfinite(base):
        raise FitError(
            "The likelihood is not finite at the starting values. Look for extreme covariate values."
        )

    def descent(x: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            value, gradient = density(x) if x.any() else (base, first)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return 1e3 * (1 + float(x @ x)), 2e3 * x  # a wall that turns the line search back
        return base - value, -gradient

    options = {
        "gtol": tolerance,
        "ftol": tolerance**2 / 100,
        "maxiter": steps,
        "maxfun": 2 * steps,
        "maxcor": 30,
    }
    found = minimize(descent, np.zeros(size), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return found.x, -float(found.fun)


def curvature(density: Density, size: int) -> np.ndarray:
    """Minus the Hessian at 0, by differences of the exact gradient."""
    gradients = np.array(in_parallel(lambda step: density(step)[1], STEP * np.eye(size + 1, size, -1)))
    hessian = (gradients[1:] - gradients[0]) / STEP
    return -(hessian + hessian.T) / 2


def rough_posterior(unknowns: Unknowns, likelihood: Integral, parameters: ParameterMap) -> Posterior:
    """In a frame at the rule's centre, scaled by the numbers of events alone."""
    at, own = likelihood.centre.at, parameters.blocks["coefficients"]
    coordinates = Coordinates(parameters, likelihood.centre.information, np.diag(at.covariance))
    scale = np.diag(coordinates.typical_sds())
    scale[own, own] = unknowns.scale(with_priors=True)
    return Posterior(unknowns, Corrected(likelihood), Frame.at(at, coordinates, scale))


def _strongest_first(
    likelihood: Integral, parameters: ParameterMap, at: Point
) -> tuple[Integral, ParameterMap]:
    """Partial correlations are closest to normal when the best-measured effects lead. The LKJ prior is the
    same in any order."""
    variance = np.diag(at.covariance)
    strength = variance / variance_sds(likelihood.centre.information, variance)
    groups = [sorted(group, key=lambda effect: -strength[effect]) for group in parameters.vine.groups]
    return likelihood.reordered([effect for group in groups for effect in group], at), replace(
        parameters, vine=Vine(groups)
    )


def _largest_sds(likelihood: Integral) -> np.ndarray:
    return _REACH * np.maximum(np.sqrt(np.diag(likelihood.centre.at.covariance)), FIRST_SD)


def within_reach(likelihood: Integral, at: Point) -> bool:
    """Whether the stored quadratics still place the nodes well enough here."""
    return bool((np.diag(at.covariance) <= _largest_sds(likelihood) ** 2).all())


def _range_of_quadratics(posterior: Posterior) -> Bounds:
    frame, largest = posterior.frame, _largest_sds(posterior.rule.likelihood)
    sds, highest = frame.map.blocks["sd"], np.full(frame.size, np.inf)
    highest[sds] = frame.coordinates.of_sds(largest) - frame.origin[sds]
    return Bounds(-np.inf, highest)


def _mode(unknowns: Unknowns) -> Posterior:
    """Climb under the cheapest rule, in rounds that each stay where their nodes are well placed."""
    parameters = ParameterMap(len(unknowns.start.coefficients), Vine(unknowns.groups))
    likelihood = unknowns.likelihood()
    for done in range(_MOST_ROUNDS):
        posterior = rough_posterior(unknowns, likelihood, parameters)
        x, gain = climb(posterior.density(), posterior.frame.size, 0.05, 30, _range_of_quadratics(posterior))
        at = posterior.frame.parameters(x).point()
        if done == 0:
            likelihood, parameters = _strongest_first(likelihood, parameters, at)
            continue
        likelihood = likelihood.recentred(at)
        if gain < 2:
            break
    return rough_posterior(unknowns, likelihood, parameters)


def find_mode(design: Design, priors: ResolvedPriors, structure: Structure | None = None) -> Posterior:
    """A model with factors or structural effects starts from the mode of the one without."""
    plain = _mode(Unknowns.plain(design, priors))
    if structure is None and not design.parameter_layout.covariance.loaded:
        return plain
    unknowns = plain.unknowns.enriched(plain.rule.likelihood, structure)
    return _mode(replace(unknowns, plain_shear=cache(lambda: whitened(plain).frame.shear)))


def whitened(posterior: Posterior) -> Posterior:
    """In the frame that undoes the curvature at its origin."""
    smooth = posterior.rule.likelihood.smooth_near(posterior.origin().point())
    density = replace(posterior, rule=replace(posterior.rule, likelihood=smooth)).density()
    values, vectors = np.linalg.eigh(curvature(density, posterior.frame.size))
    stretch = (vectors / np.sqrt(np.maximum(np.abs(values), 0.05))) @ vectors.T
    frame, unknowns = posterior.frame.moved(0 * values, stretch), posterior.unknowns
    if unknowns.loadings and unknowns.plain_shear:
        return replace(posterior, frame=frame.sheared_like(unknowns.plain_shear(), unknowns.loadings))
    return replace(posterior, frame=frame.sheared())
