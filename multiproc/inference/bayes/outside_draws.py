"""Summarising and checking draws that the user made in PyMC, under priors that we do not know."""

from dataclasses import replace

import numpy as np

from multiproc.inference.bayes.accuracy import IntegrationError, can_refine, spaced
from multiproc.inference.bayes.pymc_traces import TraceDraws
from multiproc.inference.bayes.verdict import convergence_failures
from multiproc.inference.checks import MOST_SHIFT, OUTSIDE, SamplerChecks
from multiproc.inference.inferred import Inferred, posterior_table
from multiproc.inference.integrals import Integral, first_rule
from multiproc.inference.maps import Reduction
from multiproc.inference.mcmc.convergence import ess_and_r_hat
from multiproc.machine import in_parallel
from multiproc.model.imputations import Prepared
from multiproc.model.parameter_layout import Point

_SETTLING_PROBES = 12
_FIRST_PROBES = 40
_MOST_PROBES = 600
_SETTLED = 0.03  # a rule serves as the reference once a finer one differs from it with no larger an sd
_CHEAPER = 2  # what is computed from the fit uses a rule that is so many levels below the reference


def _log_likelihoods(likelihood: Integral, draws: Point, chosen: np.ndarray) -> np.ndarray:
    """At the chosen ones of some draws, which lie along a first axis."""
    points = [Point(draws.coefficients[number], draws.covariance[number]) for number in chosen]
    return np.array(in_parallel(likelihood.value, points))


def _reference_rule(first: Integral, draws: Point) -> Integral:
    """A rule that is accurate at these draws: refining it further changes next to nothing."""
    probes = spaced(np.arange(len(draws.coefficients)), _SETTLING_PROBES)
    rule = replace(first.finer(_CHEAPER), tolerance=first.tolerance / 100)
    values = _log_likelihoods(rule, draws, probes)
    while can_refine(rule):
        finer_values = _log_likelihoods(rule.finer(), draws, probes)
        if np.std(finer_values - values) <= _SETTLED:
            break
        rule, values = rule.finer(), finer_values
    return rule


def _integration_error(
    reference: Integral, draws: Point, recorded: np.ndarray, quantities: np.ndarray
) -> IntegrationError:
    """How far the estimates would move if the reference rule replaced the log-likelihood that was recorded.

    To first order, a mean moves by its covariance with the error. In posterior sds, that is never more than
    the error's own sd. Where that bound is small, a few draws settle the matter.
    """
    every = np.arange(len(recorded))
    probes = spaced(every, _FIRST_PROBES)
    spread = float(np.std(_log_likelihoods(reference, draws, probes) - recorded[probes]))
    if spread <= 0.8 * MOST_SHIFT:
        return IntegrationError(spread, spread)
    probes = spaced(every, _MOST_PROBES)
    errors = _log_likelihoods(reference, draws, probes) - recorded[probes]
    moving = quantities[probes][:, np.ptp(quantities[probes], axis=0) > 0]
    standard = (moving - moving.mean(axis=0)) / moving.std(axis=0)
    shift = np.abs((errors - errors.mean()) @ standard / len(errors)).max(initial=0)
    return IntegrationError(*np.nan_to_num([shift, errors.std()], nan=np.inf).tolist())


def _integration_failure(error: IntegrationError) -> str:
    return (
        f"The integration rule of `to_pymc` is not accurate at these draws: its error has an sd of "
        f"{error.spread:.2f}, and moves an estimate by {error.shift:.2f} posterior sd. It was made for the "
        "posterior under the model's own priors. Give the model priors nearer to yours before `to_pymc`, or "
        'use effects="sampled".'
    )


def estimate_from(trace: TraceDraws, records: Prepared) -> Inferred:
    """The estimates from a user's draws, with the checks of convergence and integration that `fit` makes."""
    design, structure, (reduced,) = records
    quantities = design.parameter_layout.pack(trace.points)
    chains, length, _ = quantities.shape
    ess, r_hat = ess_and_r_hat(quantities)
    divergences = int(np.sum(trace.statistics.get("diverging", 0)))
    failures = convergence_failures(
        design, ess, r_hat, divergences, "Sample for longer, in at least two chains.", "Raise `target_accept`"
    )

    draws = Point(*(each.reshape(chains * length, *each.shape[2:]) for each in trace.points))
    if structure:
        draws = Reduction.of(design, structure)(draws)
    first = first_rule(reduced, draws.mean())
    reference = _reference_rule(first, draws)
    error = IntegrationError(0.0, 0.0)
    if trace.log_likelihood is not None:
        flat = quantities.reshape(chains * length, -1)
        error = _integration_error(reference, draws, trace.log_likelihood.ravel(), flat)
    if not error.within():
        failures.append(_integration_failure(error))

    likelihood = first.finer(max(0, reference.level - _CHEAPER - first.level))
    checks = SamplerChecks(
        sampler=OUTSIDE,
        effects_sampled=trace.log_likelihood is None,
        max_r_hat=float(r_hat.max()),
        min_ess=float(ess.min()),
        divergences=divergences,
        chains=chains,
        draws=length,
        tune=trace.tune,
        integration_level=likelihood.level,
        integration_nodes=likelihood.nodes,
        integration_shift=error.shift,
        integration_spread=error.spread,
    )
    summary = posterior_table(quantities, ess, r_hat)
    return Inferred(summary, trace.points, checks, failures, likelihood, statistics=trace.statistics)
