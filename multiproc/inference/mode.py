"""Climbing to the mode, recentring the rule on the way, and measuring the curvature there."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import Bounds, minimize

from multiproc.errors import FitError
from multiproc.inference.coordinates import Coordinates, variance_sds
from multiproc.inference.correction import Corrected
from multiproc.inference.density import Density
from multiproc.inference.parameter_map import ParameterMap
from multiproc.inference.posterior import Frame, Posterior
from multiproc.inference.quadrature.evaluation import Point
from multiproc.inference.quadrature.layout import build_layout
from multiproc.inference.quadrature.likelihood import Likelihood
from multiproc.inference.quadrature.rules import FINEST
from multiproc.inference.vine import Vine
from multiproc.machine import in_parallel
from multiproc.model.design import Design
from multiproc.model.priors import ResolvedPriors

_FIRST_SD = 0.6
_MOST_ROUNDS = 25
_REACH = 2.5  # a round may multiply an sd by this; farther out, the stored quadratics do not hold
_FREE_NODES = 10_000  # so few nodes in all cost less than the rest of a gradient does
STEP = 1e-4  # of the finite differences, in rough sds


def coefficient_scale(design: Design, priors: ResolvedPriors | None = None) -> np.ndarray:
    """A matrix that maps standard normals to roughly the coefficients' uncertainty, whatever their units."""
    blocks = []
    for equation in design.equations:
        events, exposure, own = equation.events.sum(), equation.exposure.sum(), equation.coefficients
        root = equation.triangle * np.sqrt(max(events * (1 - events / exposure), 1.0))
        if priors is not None:
            root = np.linalg.qr(np.vstack([root, priors.centring[own, own] / priors.sd[own, None]]), "r")
        blocks.append(solve_triangular(root, np.eye(len(root))))
    return block_diag(*blocks)


def overall_rates(design: Design) -> np.ndarray:
    """The coefficients that put each equation at its overall rate."""
    found = []
    for equation in design.equations:
        means = np.average(equation.matrix, axis=0, weights=equation.row_exposure)
        lengths = np.linalg.norm(equation.triangle, axis=0)
        upper = equation.triangle / lengths
        constant = np.linalg.solve(upper, np.linalg.solve(upper.T, means / lengths)) / lengths
        found.append(np.log(equation.events.sum() / equation.exposure.sum()) * constant)
    return np.concatenate(found)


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


def first_rule(design: Design, at: Point) -> Likelihood:
    """The finest rule that costs next to nothing."""
    likelihood = Likelihood.centred(build_layout(design), at, weights=design.weights)
    while likelihood.level < FINEST - 3 and likelihood.finer().total_nodes <= _FREE_NODES:
        likelihood = likelihood.finer()
    return likelihood


def like(likelihood: Likelihood, design: Design, at: Point) -> Likelihood:
    """The same rule on another imputation's records."""
    layout = build_layout(design).reordered(likelihood.layout.order)
    centred = Likelihood.centred(layout, at, likelihood.level, design.weights)
    return replace(centred, tolerance=likelihood.tolerance)


def rough_posterior(
    design: Design, priors: ResolvedPriors, likelihood: Likelihood, parameters: ParameterMap
) -> Posterior:
    """In a frame at the rule's centre, scaled by the numbers of events alone."""
    at, own = likelihood.centre.at, parameters.blocks["coefficients"]
    coordinates = Coordinates(parameters, likelihood.centre.information, np.diag(at.covariance))
    scale = np.diag(coordinates.typical_sds())
    scale[own, own] = coefficient_scale(design, priors)
    return Posterior(priors, Corrected(likelihood), Frame.at(at, coordinates, scale))


def _strongest_first(
    likelihood: Likelihood, parameters: ParameterMap, at: Point
) -> tuple[Likelihood, ParameterMap]:
    """Partial correlations are closest to normal when the best-measured effects lead. The LKJ prior is the
    same in any order."""
    variance = np.diag(at.covariance)
    strength = variance / variance_sds(likelihood.centre.information, variance)
    groups = [sorted(group, key=lambda effect: -strength[effect]) for group in parameters.vine.groups]
    return likelihood.reordered([effect for group in groups for effect in group], at), replace(
        parameters, vine=Vine(groups)
    )


def _largest_sds(likelihood: Likelihood) -> np.ndarray:
    return _REACH * np.maximum(np.sqrt(np.diag(likelihood.centre.at.covariance)), _FIRST_SD)


def within_reach(likelihood: Likelihood, at: Point) -> bool:
    """Whether the stored quadratics still place the nodes well enough here."""
    return bool((np.diag(at.covariance) <= _largest_sds(likelihood) ** 2).all())


def _range_of_quadratics(posterior: Posterior) -> Bounds:
    frame, largest = posterior.frame, _largest_sds(posterior.rule.likelihood)
    sds, highest = frame.map.blocks["sd"], np.full(frame.size, np.inf)
    highest[sds] = frame.coordinates.of_sds(largest) - frame.origin[sds]
    return Bounds(-np.inf, highest)


def find_mode(design: Design, priors: ResolvedPriors) -> Posterior:
    """Climb under the cheapest rule, in rounds that each stay where their nodes are well placed."""
    parameters = ParameterMap.of(design)
    at = Point(overall_rates(design), _FIRST_SD**2 * np.eye(parameters.vine.effects))
    likelihood = first_rule(design, at)
    for done in range(_MOST_ROUNDS):
        posterior = rough_posterior(design, priors, likelihood, parameters)
        x, gain = climb(posterior.density(), posterior.frame.size, 0.05, 30, _range_of_quadratics(posterior))
        at = posterior.frame.parameters(x).point()
        if done == 0:
            likelihood, parameters = _strongest_first(likelihood, parameters, at)
            continue
        likelihood = likelihood.recentred(at)
        if gain < 2:
            break
    return rough_posterior(design, priors, likelihood, parameters)


def whitened(posterior: Posterior) -> Posterior:
    """In the frame that undoes the curvature at its origin."""
    smooth = posterior.rule.likelihood.smooth_near(posterior.origin().point())
    density = replace(posterior, rule=replace(posterior.rule, likelihood=smooth)).density()
    values, vectors = np.linalg.eigh(curvature(density, posterior.frame.size))
    stretch = (vectors / np.sqrt(np.maximum(np.abs(values), 0.05))) @ vectors.T
    return replace(posterior, frame=posterior.frame.moved(0 * values, stretch).sheared())
