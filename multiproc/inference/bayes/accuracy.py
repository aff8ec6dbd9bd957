"""Measuring what the integration rule's error does to the posterior, and mending what is at fault.

Four approximations make a rule: the series, the stored quadratics, the nodes and the plane.
"""

from dataclasses import dataclass, replace

import numpy as np

from multiproc.inference.checks import MOST_SHIFT, MOST_SPREAD, integration_failure, shift_failure
from multiproc.inference.correction import Corrected, Gaps
from multiproc.inference.integrals import Integral
from multiproc.inference.parameter_map import Factored
from multiproc.inference.posterior import Posterior
from multiproc.inference.quadrature.likelihood import EXACT
from multiproc.inference.quadrature.rules import FINEST
from multiproc.machine import in_parallel, release_memory
from multiproc.progress import Reporter
from multiproc.uncertainty.drawn import evenly_spaced

_SERIES_SPREAD, _NODES_SPREAD = 0.03, 0.12  # what each may contribute to that spread before sampling
_SERIES_PROBES = 8


@dataclass(frozen=True)
class IntegrationError:
    shift: float  # how far a much finer rule would move the estimate that moves most
    spread: float

    def within(self, share: float = 1.0) -> bool:
        return self.shift <= share * MOST_SHIFT and self.spread <= share * MOST_SPREAD

    def failure(self) -> str:
        if self.shift > MOST_SHIFT:
            return shift_failure(self.shift, "posterior sd")
        return integration_failure(
            f"its error in the log-likelihood has an sd of {self.spread:.2f} over the posterior (at most "
            f"{MOST_SPREAD} is needed)"
        )


def spaced(draws: np.ndarray, count: int) -> np.ndarray:
    return draws[evenly_spaced(len(draws), count)]


def probe_count(posterior: Posterior) -> int:
    """At how many points to compare two rules. Their gap varies with each parameter of the covariance."""
    return max(32, 6 * (posterior.frame.size - posterior.frame.map.coefficients))


def _regression(posterior: Posterior, probes: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Least squares on a constant and on the covariance's coordinates, with which an error's gradient varies
    most. Its first row therefore gives that gradient's mean over the posterior from few probes."""
    own = (probes - mean)[:, posterior.frame.map.coefficients :]
    return np.linalg.pinv(np.column_stack([np.ones(len(own)), own * (len(own) >= 2 * own.shape[1])]))


def _checking(likelihood: Integral) -> Integral:
    """A rule whose error is a quarter of this one's or less."""
    return likelihood.finer(2 if likelihood.level else 3)


def with_enough_nodes(
    likelihood: Integral, points: list[Factored], spread: float, reporter: Reporter
) -> tuple[Integral, Gaps]:
    """Refined until a plane leaves no more than this of its gaps from the checking rule; and those gaps."""
    while True:
        gaps = Gaps.between(Corrected(_checking(likelihood)), Corrected(likelihood), points)
        if gaps.spread_left() <= spread or not can_refine(likelihood):
            return likelihood, gaps
        likelihood = likelihood.finer()
        reporter.say(f"Refining the integration rule to {likelihood.nodes:,} nodes")


def calibrated(posterior: Posterior, draws: np.ndarray, reporter: Reporter) -> tuple[Posterior, Corrected]:
    """With the cheapest rule, from its own upwards, that is accurate at these draws; and the rule that
    checks it. Each approximation is measured by itself, and only one that is at fault is made dearer."""
    frame, likelihood = posterior.frame, posterior.rule.likelihood
    probes = spaced(draws, max(32, probe_count(posterior) * 2 // 3))
    points, centre = frame.parameters(probes).each(), frame.parameters(draws.mean(axis=0))
    few = points[:: max(1, len(points) // _SERIES_PROBES)]
    while (
        series := Gaps.between(Corrected(likelihood.exact()), Corrected(likelihood), few)
    ).spread_left() > _SERIES_SPREAD:
        if likelihood.tolerance == EXACT:
            break
        reporter.say("Summing more of the records one by one")
        likelihood = replace(
            likelihood, tolerance=likelihood.tolerance / 10 if likelihood.tolerance > 1e-6 else EXACT
        )
    single = all(len(group.effects) < 2 for group in likelihood.layout.groups)  # more nodes then cost little
    likelihood, gaps = with_enough_nodes(likelihood, points, _NODES_SPREAD / (4 if single else 1), reporter)
    finer = Corrected(_checking(likelihood))
    rest = Gaps.between(Corrected(finer.likelihood.finer()), finer, [centre])
    rule = Corrected(likelihood).towards(gaps, _regression(posterior, probes, draws.mean(axis=0))[0])
    release_memory()
    return replace(posterior, rule=rule.towards(series).towards(rest)), finer.towards(series).towards(rest)


def can_refine(likelihood: Integral) -> bool:
    """Whether a finer rule would still leave one to check it by."""
    return likelihood.level + 1 < FINEST


def errors_at(posterior: Posterior, checking: Corrected, probes: np.ndarray) -> np.ndarray:
    """By probe: the error in the log density, and then its gradient."""
    fine, used = replace(posterior, rule=checking).density(), posterior.density()
    return np.array(in_parallel(lambda x: np.append(*fine(x)) - np.append(*used(x)), probes))


def assessed(
    posterior: Posterior, draws: np.ndarray, quantities: np.ndarray, probes: np.ndarray, errors: np.ndarray
) -> IntegrationError:
    mean, p = draws.mean(axis=0), posterior.frame.map.coefficients
    slope, *bends = _regression(posterior, probes, mean) @ errors[:, 1:]
    offsets, bend = draws - mean, np.array(bends).reshape(-1, len(mean))[:, p:]
    modelled = offsets @ slope + (offsets[:, p:] @ bend * offsets[:, p:]).sum(axis=1) / 2
    quantities = quantities[:, np.ptp(quantities, axis=0) > 0]  # under one factor, correlations are 1 or -1
    standard = (quantities - quantities.mean(axis=0)) / quantities.std(axis=0)
    found = np.abs(modelled @ standard / len(draws)).max(), errors[:, 0].std()
    return IntegrationError(*np.nan_to_num(found, nan=np.inf).tolist())


def integration_error(
    posterior: Posterior, checking: Corrected, draws: np.ndarray, quantities: np.ndarray
) -> IntegrationError:
    """Estimate the effect of switching to the checking rule, from a few probes among the draws.

    To first order a mean moves by its covariance with the error in the log density. The error's gradients at
    the probes give a quadratic that stands for it at every draw. A close call is decided by more probes.
    """
    for count in (probe_count(posterior), 3 * probe_count(posterior)):
        probes = spaced(draws, count)
        error = assessed(posterior, draws, quantities, probes, errors_at(posterior, checking, probes))
        if error.within(0.8):
            break
    return error
