"""Maximum likelihood from many starts, keeping every distinct optimum."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from multiproc.phasetype import coxian
from multiproc.phasetype.likelihood import Likelihood

SAME_HEIGHT = 1e-3  # of the log-likelihood
_ZERO, _INSTANT = 1e-5, 300  # as multiples of the overall rate of exit


@dataclass(frozen=True)
class Optimum:
    """`position` holds the rates' square roots, in which a rate of 0 is an ordinary maximum."""

    position: np.ndarray
    log_likelihood: float
    starts: int
    converged: bool


def natural(likelihood: Likelihood, position: np.ndarray) -> np.ndarray:
    n = len(likelihood.names)
    return np.concatenate([position[..., :n] ** 2, position[..., n:]], axis=-1)


def _descent(position: np.ndarray, likelihood: Likelihood) -> tuple[float, np.ndarray]:
    value, gradient = likelihood.value_and_gradient(natural(likelihood, position))
    gradient[: len(likelihood.names)] *= 2 * position[: len(likelihood.names)]
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        return 1e6, position
    return -value / likelihood.count.sum(), -gradient / likelihood.count.sum()


def _climb(likelihood: Likelihood, start: np.ndarray, tolerance: float, starts: int = 1) -> Optimum:
    found = minimize(
        _descent, start, (likelihood,), "BFGS", jac=True, options={"gtol": tolerance, "maxiter": 250}
    )
    n, total = len(likelihood.names), likelihood.count.sum()
    position = np.append(np.abs(found.x[:n]), found.x[n:])
    return Optimum(
        position, -found.fun * total, starts, bool(np.abs(found.jac).max() * np.sqrt(total) < 0.01)
    )


def _distinct(found: list[Optimum], height: float, distance: float) -> list[Optimum]:
    kept: list[Optimum] = []
    for each in sorted(found, key=lambda each: -each.log_likelihood):
        for i, other in enumerate(kept):
            if other.log_likelihood - each.log_likelihood < height and np.allclose(
                each.position, other.position, distance, distance
            ):
                kept[i] = replace(other, starts=other.starts + each.starts)
                break
        else:
            kept.append(each)
    return kept


def at_boundary(likelihood: Likelihood, optimum: Optimum) -> tuple[np.ndarray, np.ndarray]:
    """Which rates are zero, and which are so large that their phase takes no time."""
    relative = optimum.position[: len(likelihood.names)] ** 2 / likelihood.overall_rate()
    return relative < _ZERO, relative > _INSTANT


def find_optima(likelihood: Likelihood, starts: int, rng: np.random.Generator) -> list[Optimum]:
    """The best first. Of twins, the one with the slower first phase leads."""
    n, coarse, found = len(likelihood.names), likelihood.coarse(), []
    outcomes = (n + 1) // likelihood.phases - 1
    for start in range(starts if likelihood.phases > 1 else 1):
        rates = likelihood.overall_rate() * np.exp(rng.normal(-0.5, 1.2, n))
        if start % 3 == 2:  # hazards that rise from nothing: hardly any exits from the first phase
            rates[:outcomes] /= 100
            rates[outcomes + 1 :] *= 10
        found.append(_climb(coarse, np.append(np.sqrt(rates), np.zeros(likelihood.size - n)), 1e-5))
    found = [
        _climb(likelihood, each.position, 1e-8, each.starts) for each in _distinct(found, 0.02, 0.05)[:8]
    ]
    if likelihood.phases == 2 and likelihood.size == n:
        twins = [(each, coxian.twin(each.position**2)) for each in found]
        found += [
            replace(each, position=np.sqrt(rates), starts=0) for each, rates in twins if rates is not None
        ]
    kept = _distinct([each for each in found if each.converged] or found, SAME_HEIGHT, 0.03)

    def order(each: Optimum) -> tuple[float, float]:
        level = max(
            other.log_likelihood
            for other in kept
            if abs(other.log_likelihood - each.log_likelihood) < SAME_HEIGHT
        )
        return -level, float((each.position[: outcomes + 1] ** 2).sum())

    return sorted(kept, key=order)


def nearest(likelihood: Likelihood, start: Optimum) -> Optimum:
    """The maximum that continues one of a similar likelihood. Of twins it is the nearer, so that a phase
    means the same in both."""
    found = _climb(likelihood, start.position, 1e-8)
    if likelihood.phases == 2 and likelihood.size == len(likelihood.names):
        rates = coxian.twin(found.position**2)
        options = [found] if rates is None else [found, replace(found, position=np.sqrt(rates))]
        return min(options, key=lambda each: float(np.linalg.norm(each.position - start.position)))
    return found


def apart_from(one_phase: Optimum, found: list[Optimum]) -> tuple[list[Optimum], int]:
    """The optima less the lower ones that are the one-phase model in disguise, and how many starts those had.

    A phase that is never reached can have any rates, so that model would fill the list with its copies.
    """
    same = [abs(each.log_likelihood - one_phase.log_likelihood) < SAME_HEIGHT for each in found]
    if same[0]:
        return found, 0
    kept = [each for each, copy in zip(found, same, strict=True) if not copy]
    return kept, sum(each.starts for each in found) - sum(each.starts for each in kept)


def covariance_factor(likelihood: Likelihood, optimum: Optimum) -> tuple[np.ndarray, bool]:
    """A factor of the position's covariance, and whether the likelihood is flat in some direction."""
    steps = 1e-5 * np.eye(likelihood.size)
    hessian = np.array(
        [
            _descent(optimum.position + s, likelihood)[1] - _descent(optimum.position - s, likelihood)[1]
            for s in steps
        ]
    )
    values, vectors = np.linalg.eigh((hessian + hessian.T) * likelihood.count.sum() / 4e-5)
    return vectors / np.sqrt(values.clip(1e-3)), bool(values.min() < 1e-3)
