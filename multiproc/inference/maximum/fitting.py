"""The fit by maximum likelihood, and its table of estimates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from multiproc.errors import FitError, ModelError
from multiproc.inference.checks import MOST_SHIFT, MaximumChecks, shift_failure
from multiproc.inference.inferred import Inferred, estimate_table
from multiproc.inference.maximum.climbing import AT_THE_TOP, Summit, climb_like, maximise, start
from multiproc.inference.maximum.intervals import profile_intervals
from multiproc.inference.maximum.normal import MOST_CHANGE, Normal, information_like, normal_approximation
from multiproc.inference.maximum.pooled import Maxima, Maximum
from multiproc.inference.maximum.surface import Surface
from multiproc.model.checks.cautions import Caution
from multiproc.model.checks.support import Unbounded
from multiproc.model.design import Design
from multiproc.model.imputations import Prepared
from multiproc.progress import Reporter
from multiproc.uncertainty.drawn import Drawn
from multiproc.uncertainty.intervals import STRICT_LEVEL, USUAL_LEVEL, Limits
from multiproc.uncertainty.profiled import Profiled

LIMITS_NOT_FOUND = "The likelihood is so flat that some limits for the covariance were not found."
_DRAWS = 2000
_LOWEST_LEVEL = 0.5
_EDGE = 0.995  # a correlation beyond this is on the boundary
_RUNAWAY = 300  # a standard error this many times the expected one marks an estimate on its way to infinity
_REMEDY = "Remove or coarsen a term, or use the Bayesian fit."


def refuse_open_categories(unbounded: Unbounded) -> None:
    """Raise if some category has no finite estimate."""
    if unbounded.categories:
        found = "".join(f"\n  {each.text}" for each in unbounded.categories)
        raise ModelError(
            f"Maximum likelihood has no finite estimate here, as the likelihood has no maximum:{found}\n"
            "Merge these categories with others, drop the term, or use the Bayesian fit."
        )


def _vanished_effects(normal: Normal) -> list[str]:
    """The names of the effects whose variance is estimated at 0."""
    unknowns = normal.space.unknowns
    searched = unknowns.design.spec.effects()[unknowns.first_effect :]
    return [name for name, vanished in zip(searched, normal.vanished, strict=True) if vanished]


def _summary(maxima: Maxima, profiles: dict[float, Limits]) -> pd.DataFrame:
    """The table of estimates. Those on the edge of their range get no standard error."""
    layout = maxima.design.parameter_layout
    linearised = maxima.linearised
    unknown = Limits(*np.full((2, layout.size - len(layout.terms)), np.nan))
    known = {USUAL_LEVEL: unknown, **profiles}
    table = estimate_table(
        Profiled(linearised.estimates, linearised.within, linearised.degrees, profiles=known)
    )

    keys = layout.covariance.keys().set_axis(table.index[len(layout.terms) :]).reindex(table.index)
    vanished = keys[["row", "column"]].isin(_vanished_effects(maxima.normal)).any(axis=1)
    correlation = keys["kind"] == "correlation"
    table.loc[vanished & correlation, "estimate"] = np.nan
    table.loc[vanished | (correlation & (table["estimate"].abs() > _EDGE)), "sd"] = np.nan
    if len(maxima.each) > 1:
        table["missing_information"] = np.where(
            table["sd"].isna(), np.nan, linearised.pooled.missing_information
        )
    return table


def _edge_cautions(normal: Normal) -> list[Caution]:
    """A caution for each way in which the covariance lies on the edge of its range."""
    texts = [
        f"The variance of '{name}' is estimated at 0, the edge of its range: it has no standard error, and "
        "its correlations are undefined."
        for name in _vanished_effects(normal)
    ]
    live = normal.space.point(normal.mean).covariance[~normal.vanished][:, ~normal.vanished]
    sd = np.sqrt(np.diag(live))
    if np.linalg.eigvalsh(live / np.outer(sd, sd)).min(initial=1) < 1 - _EDGE:
        texts.append(
            "The estimated covariance matrix is singular, the edge of its range, so the standard errors of "
            "its entries are only rough. Go by their intervals, or by the Bayesian fit."
        )
    return [Caution(text, covariance=True) for text in texts]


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


def _profiles(
    maxima: Maxima, surface: Surface, levels: Sequence[float], reporter: Reporter
) -> dict[float, Limits]:
    """By level, the limits of the covariance's reported quantities.

    What loadings imply has no profile, and takes the quantiles of their normal approximation.
    """
    searched = surface.space.unknowns.searched
    found = np.zeros((len(levels), 2, len(searched)))
    if not searched.all():
        matrices = maxima.draws(_DRAWS * 5, np.random.default_rng(0)).covariance[0]
        implied = Drawn(maxima.design.parameter_layout.covariance.pack(matrices))
        found[:] = [implied.limits(level) for level in levels]
    found[..., searched] = profile_intervals(*maxima.mean_surface(surface), maxima.drops(levels), reporter)
    return {level: Limits(*limits) for level, limits in zip(levels, found, strict=True)}


def fit_ml(
    records: Prepared,
    seed: int,
    reporter: Reporter,
    separations: Sequence[Caution] = (),
    levels: Sequence[float] = (USUAL_LEVEL, STRICT_LEVEL),
) -> Inferred:
    """Maximise the likelihood, pool any imputations, and profile the covariance at these levels.

    `separations` are terms that are known to have no finite estimate. The fit is then returned as failed.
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
    failures = [f"{each.text}, so the likelihood has no maximum. {_REMEDY}" for each in separations]
    failures = failures or _failures(summit, first, shift)
    others: list[Maximum] = []
    if len(designs) > 1 and not failures:
        others, failures = _later(designs[1:], summit, first, reporter)
    maxima = Maxima(design, [Maximum.of(design, summit, first), *others])
    profiles = _profiles(maxima, surface, levels, reporter) if levels and not failures else {}

    cautions = _edge_cautions(maxima.normal)
    if profiles and np.isnan(profiles[levels[0]]).any():
        cautions.append(Caution(LIMITS_NOT_FOUND, covariance=True))
    if gap > allowed_gap and not failures:
        text = f"The log-likelihood is accurate only to about {gap:.2g}; allow for that in tests."
        cautions.append(Caution(text))
    checks = MaximumChecks(
        log_likelihood=maxima.height,
        log_likelihood_error=gap,
        parameters=len(summit.x),
        integration_level=surface.likelihood.level,
        integration_nodes=replace(surface.likelihood, level=summit.level).nodes,
        integration_shift=shift,
        standard_error_change=first.change,
    )
    return Inferred(
        _summary(maxima, profiles),
        maxima.draws(_DRAWS, np.random.default_rng(seed)),
        checks,
        failures,
        surface.space.unknowns.for_results(surface.likelihood),
        cautions,
        linearised=maxima.linearised,
        profiles=profiles,
    )


def profile_limits(records: Prepared, level: float) -> Limits:
    """The limits of the covariance's reported quantities at any level. It takes a new fit to find them."""
    if level < _LOWEST_LEVEL:
        raise FitError(f"Profile limits are not precise below a level of {_LOWEST_LEVEL}. Use a higher one.")
    found = fit_ml(records, 0, Reporter(False), levels=(level,))
    if found.failures:
        raise FitError(" ".join(found.failures))
    return found.profiles[level]
