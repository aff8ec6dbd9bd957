"""The fit by maximum likelihood, and its table of estimates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from multiproc.inference.checks import MOST_SHIFT, MaximumChecks, shift_failure
from multiproc.inference.estimate import Estimate, Uncertainty
from multiproc.inference.maximum.climbing import AT_THE_TOP, Summit, climb_like, maximise, start
from multiproc.inference.maximum.intervals import LEVELS, profile_intervals
from multiproc.inference.maximum.normal import MOST_CHANGE, Normal, information_like, normal_approximation
from multiproc.inference.maximum.pooled import Maxima, Maximum
from multiproc.inference.maximum.surface import Surface
from multiproc.model.design import Design
from multiproc.model.imputations import Prepared
from multiproc.model.parameters import covariance_entries, covariance_frame
from multiproc.progress import Reporter
from multiproc.uncertainty.pooling import critical

_DRAWS = 2000
_EDGE = 0.995  # a correlation beyond this is on the boundary
_RUNAWAY = 300  # a standard error this many times the expected one marks an estimate on its way to infinity
_REMEDY = "Remove or coarsen a term, or use the Bayesian fit."


def _summary(
    design: Design, normal: Normal, uncertainty: Uncertainty, profiles: list[np.ndarray]
) -> tuple[pd.DataFrame, list[str]]:
    """The estimates. Those on the boundary get no standard error, and a caution."""
    unknowns, keys = normal.space.unknowns, covariance_frame(design.spec)
    at, p = normal.space.point(normal.mean), unknowns.coefficients
    pooled = uncertainty.pooled()
    estimate, se = unknowns.reported(at), np.sqrt(pooled.variance)
    zero = np.array(design.spec.effects(), object)[unknowns.first_effect :][normal.vanished]
    vanished = np.append(np.zeros(p, bool), keys["row"].isin(zero) | keys["column"].isin(zero))
    correlation = np.append(np.zeros(p, bool), keys["kind"] == "correlation")
    estimate[vanished & correlation] = np.nan
    se[vanished | (correlation & (np.abs(estimate) > _EDGE))] = np.nan
    cautions = [
        f"The variance of '{name}' is estimated at 0, the edge of its range: it has no standard error, and "
        "its correlations are undefined."
        for name in zero
    ]
    live = at.covariance[~normal.vanished][:, ~normal.vanished]
    if np.linalg.eigvalsh(live / np.sqrt(np.outer(np.diag(live), np.diag(live)))).min(initial=1) < 1 - _EDGE:
        cautions.append(
            "The estimated covariance matrix is singular, the edge of its range, so the standard errors of "
            "its entries are only rough. Go by their intervals, or by the Bayesian fit."
        )
    (lower, upper), (lower_99, upper_99) = (
        np.hstack([estimate[:p] + np.outer([-1, 1], critical(pooled.degrees[:p], level) * se[:p]), limits])
        for level, limits in zip(LEVELS, profiles, strict=True)
    )
    columns = {"estimate": estimate, "sd": se, "lower": lower, "upper": upper, "ess": np.nan, "r_hat": np.nan}
    columns |= {"lower_99": lower_99, "upper_99": upper_99}
    if len(uncertainty.estimates) > 1:
        columns["missing_information"] = np.where(np.isnan(se), np.nan, pooled.missing_information)
    return pd.DataFrame(columns), cautions


def _failures(summit: Summit, normal: Normal, shift: float) -> list[str]:
    design = normal.space.unknowns.design
    inflation = np.linalg.norm(normal.root[: len(design.reported)], axis=1)
    if inflation.max() > _RUNAWAY:
        equation, term = design.reported[int(inflation.argmax())]
        return [
            f"Equation '{equation}', term '{term}': the likelihood has no maximum, as when a covariate "
            f"predicts the event perfectly. {_REMEDY}"
        ]
    if not shift <= MOST_SHIFT:
        return [shift_failure(shift, "standard errors")]
    if not summit.step < AT_THE_TOP:
        return ["The optimiser did not reach a maximum. Simplify the model, or use the Bayesian fit."]
    if not normal.change <= MOST_CHANGE:
        return [
            f"Even the finest integration rule leaves a standard error uncertain by {normal.change:.0%}. Use "
            "fewer correlated effects, or the Bayesian fit."
        ]
    return []


def _later(
    designs: Sequence[Design], summit: Summit, normal: Normal, reporter: Reporter
) -> tuple[list[Maximum], list[str]]:
    """The maxima of the other imputations, and the first's that fails."""
    found, failures = [], []
    with reporter.stage("Fitting the other imputations", len(designs), "fits") as stage:
        for number, design in enumerate(designs, 2):
            own = climb_like(summit, design)
            spread = information_like(normal, own.surface, own.x)
            failures += [f"Imputation {number}: {each}" for each in _failures(own, spread, 0.0)]
            found.append(Maximum.of(design, own, spread))
            stage.advance()
    return found, failures[:1]


def _limits(maxima: Maxima, surface: Surface, reporter: Reporter) -> list[np.ndarray]:
    """For each of LEVELS, those of the covariance's reported quantities. What loadings imply has no profile,
    and takes the quantiles of their normal approximation."""
    searched = surface.space.unknowns.searched
    found = np.zeros((len(LEVELS), 2, len(searched)))
    if not searched.all():
        draws = covariance_entries(
            maxima.design.spec, maxima.draws(_DRAWS * 5, np.random.default_rng(0)).covariance[0]
        )
        found[:] = [np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0) for level in LEVELS]
    found[..., searched] = profile_intervals(*maxima.mean_surface(surface), maxima.drops(LEVELS), reporter)
    return list(found)


def fit_ml(
    records: Prepared, seed: int, reporter: Reporter, separations: Sequence[str] = (), limits: bool = True
) -> Estimate:
    """`separations` describes terms known to have no finite estimate; the fit is then returned as failed.

    Without `limits`, the covariance gets no intervals.
    """
    reporter.say("Maximising the likelihood")
    design, structure, designs = records
    summit = start(design, structure)
    allowed_gap = max(0.003, 3e-5 * len(design.subjects))
    if separations:  # there is no top to climb to, and the information vanishes on the way
        summit, shift, gap = replace(summit, level=summit.surface.likelihood.level), np.nan, np.nan
    else:
        summit, shift, gap = maximise(summit, allowed_gap, reporter)
    surface = summit.surface
    first = normal_approximation(surface, summit.x, reporter)
    failures = [f"{each}, so the likelihood has no maximum. {_REMEDY}" for each in separations]
    failures = failures or _failures(summit, first, shift)
    others: list[Maximum] = []
    if len(designs) > 1 and not failures:
        others, failures = _later(designs[1:], summit, first, reporter)
    maxima = Maxima(design, [Maximum.of(design, summit, first), *others])
    normal, uncertainty = maxima.normal, maxima.uncertainty
    profiles = [np.full((2, len(covariance_frame(design.spec))), np.nan)] * len(LEVELS)
    if limits and not failures:
        profiles = _limits(maxima, surface, reporter)
    summary, cautions = _summary(design, normal, uncertainty, profiles)
    if np.isnan(profiles[0]).any() and limits and not failures:
        cautions.append("The likelihood is so flat that some limits for the covariance were not found.")
    if gap > allowed_gap and not failures:
        cautions.append(f"The log-likelihood is accurate only to about {gap:.2g}; allow for that in tests.")
    checks = MaximumChecks(
        log_likelihood=maxima.height,
        log_likelihood_error=gap,
        parameters=len(summit.x),
        integration_level=surface.likelihood.level,
        integration_nodes=replace(surface.likelihood, level=summit.level).nodes,
        integration_shift=shift,
        standard_error_change=first.change,
    )
    draws = maxima.draws(_DRAWS, np.random.default_rng(seed))
    return Estimate(
        summary,
        *draws,
        checks,
        failures,
        normal.space.unknowns.for_results(surface.likelihood),
        cautions,
        uncertainty=uncertainty,
    )
