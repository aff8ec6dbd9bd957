"""The fit by maximum likelihood: the climb, the choice of the rule, and the table of estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from multiproc.inference.checks import MOST_SHIFT, MaximumChecks, shift_failure
from multiproc.inference.estimate import Estimate, reported
from multiproc.inference.maximum.intervals import LEVELS, profile_intervals
from multiproc.inference.maximum.normal import MOST_CHANGE, Normal, normal_approximation
from multiproc.inference.maximum.surface import Space, Surface, ascend, positive
from multiproc.inference.mode import find_mode
from multiproc.inference.quadrature.likelihood import Likelihood
from multiproc.inference.quadrature.rules import FINEST
from multiproc.model.design import Design
from multiproc.model.parameters import covariance_frame
from multiproc.model.priors import ResolvedPriors
from multiproc.progress import Reporter

_DRAWS = 2000
_EDGE = 0.995  # a correlation beyond this is on the boundary
_TOLERANCE = 1e-3  # of a step, in standard errors
_MOST_ROUNDS = 12
_CORRECTING = 3  # the rule that is climbed follows the one this many levels finer
_CHEAP = 4_000_000  # nodes in all times parameters; up to this, a finer rule is used whether needed or not
_SERIES_TOLERANCE = 4e-4  # the series' error counts far more in the information than in the value
_RUNAWAY = 300  # a standard error this many times the expected one marks an estimate on its way to infinity
_REMEDY = "Remove or coarsen a term, or use the Bayesian fit."
_AT_THE_TOP = 0.02  # the length of the next step, in standard errors


@dataclass(frozen=True)
class _Summit:
    surface: Surface
    x: np.ndarray
    information: np.ndarray  # roughly
    step: float = np.inf  # the length of the next, in standard errors
    level: int = 0  # of the rule that the surface follows

    def distance(self, x: np.ndarray) -> float:
        return float(np.sqrt((x - self.x) @ self.information @ (x - self.x)))


def _start(design: Design) -> _Summit:
    """The mode under very wide priors, which lies inside the boundary."""
    p, n = len(design.terms), len(design.spec.effects())
    lengths = [np.abs(np.diag(equation.triangle)) for equation in design.equations]
    wide = ResolvedPriors(np.zeros(p), 1e4 / np.concatenate(lengths), np.eye(p), np.full(n, 10.0), 1.0)
    likelihood = find_mode(design, wide).rule.likelihood
    likelihood = replace(likelihood, tolerance=min(likelihood.tolerance, _SERIES_TOLERANCE))
    return _measured(Surface(Space.around(design, likelihood), likelihood))


def _measured(surface: Surface) -> _Summit:
    x = surface.space.vector(surface.likelihood.centre.at)
    return _Summit(surface, x, positive(surface.information(surface.space.inside(x), np.arange(len(x)))))


def _is_cheap(likelihood: Likelihood, summit: _Summit) -> bool:
    return likelihood.total_nodes * len(summit.x) <= _CHEAP


def _climb(summit: _Summit, level: int) -> _Summit:
    """To the maximum under the rule of `level`, on a cheaper one that is made to follow it."""
    space, likelihood = summit.surface.space, summit.surface.likelihood
    likelihood = replace(likelihood, level=max(likelihood.level, level - _CORRECTING - 1, 1))
    if _is_cheap(fine := replace(likelihood, level=level), summit):
        likelihood = fine
    for _ in range(_MOST_ROUNDS):
        surface = Surface(space, likelihood).following(replace(likelihood, level=level), summit.x)
        x, step = ascend(surface, summit.x, summit.information, _TOLERANCE)
        moved, summit = summit.distance(x), _Summit(surface, x, summit.information, step, level)
        if moved < 0.2 and step < _AT_THE_TOP:  # the plane then still holds
            break
        if summit.distance(space.vector(likelihood.centre.at)) > 2 or step > _AT_THE_TOP:
            likelihood = likelihood.recentred(space.point(x))
            summit = (
                replace(summit, information=_measured(Surface(space, likelihood)).information)
                if step > _AT_THE_TOP
                else summit
            )
    return summit


def _maximise(design: Design, allowed_gap: float, reporter: Reporter) -> tuple[_Summit, float, float]:
    """Climb under ever finer rules. Also returns how far the last moved an estimate, and the height."""
    summit = _start(design)
    summit = _climb(summit, min(summit.surface.likelihood.level + _CORRECTING, FINEST - 1))
    while True:
        space, finer = summit.surface.space, _climb(summit, summit.level + 1)
        moved = (finer.x - summit.x) @ space.scale.T
        shift = float(
            np.abs(
                moved / np.sqrt(np.diag(space.scale @ np.linalg.solve(finer.information, space.scale.T)))
            ).max()
        )
        gap = abs(finer.surface(finer.x)[0] - summit.surface(summit.x)[0])
        strictness = (
            30 if _is_cheap(replace(finer.surface.likelihood, level=finer.level).finer(), finer) else 1
        )
        if finer.level == FINEST or (shift <= MOST_SHIFT / strictness and gap <= allowed_gap / strictness):
            return finer, shift, gap
        if strictness == 1:
            reporter.say("Refining the integration rule")
        summit = finer


def _summary(design: Design, normal: Normal, profiles: list[np.ndarray]) -> tuple[pd.DataFrame, list[str]]:
    """The estimates. Those on the boundary get no standard error, and a caution."""
    at, p, keys = normal.space.point(normal.mean), normal.space.p, covariance_frame(design.spec)
    estimate, se = reported(design.spec, at), normal.standard_errors(design.spec)
    zero = np.array(design.spec.effects(), object)[normal.vanished]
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
        np.hstack([estimate[:p] + ndtri((1 + level) / 2) * np.outer([-1, 1], se[:p]), limits])
        for level, limits in zip(LEVELS, profiles, strict=True)
    )
    columns = {"estimate": estimate, "sd": se, "lower": lower, "upper": upper, "ess": np.nan, "r_hat": np.nan}
    return pd.DataFrame({**columns, "lower_99": lower_99, "upper_99": upper_99}), cautions


def _failures(design: Design, summit: _Summit, normal: Normal, shift: float) -> list[str]:
    inflation = np.linalg.norm(normal.root[: normal.space.p], axis=1)
    if inflation.max() > _RUNAWAY:
        equation, term = design.terms[int(inflation.argmax())]
        return [
            f"Equation '{equation}', term '{term}': the likelihood has no maximum, as when a covariate "
            f"predicts the event perfectly. {_REMEDY}"
        ]
    if not shift <= MOST_SHIFT:
        return [shift_failure(shift, "standard errors")]
    if not summit.step < _AT_THE_TOP:
        return ["The optimiser did not reach a maximum. Simplify the model, or use the Bayesian fit."]
    if not normal.change <= MOST_CHANGE:
        return [
            f"Even the finest integration rule leaves a standard error uncertain by {normal.change:.0%}. Use "
            "fewer correlated effects, or the Bayesian fit."
        ]
    return []


def fit_ml(design: Design, seed: int, reporter: Reporter, separations: Sequence[str] = ()) -> Estimate:
    """`separations` describes terms known to have no finite estimate; the fit is then returned as failed."""
    reporter.say("Maximising the likelihood")
    allowed_gap = max(0.003, 3e-5 * len(design.subjects))
    if separations:  # there is no top to climb to, and the information vanishes on the way
        summit, shift, gap = _start(design), np.nan, np.nan
        summit = replace(summit, level=summit.surface.likelihood.level)
    else:
        summit, shift, gap = _maximise(design, allowed_gap, reporter)
    surface = summit.surface
    normal = normal_approximation(design, surface, summit.x, reporter)
    failures = [f"{each}, so the likelihood has no maximum. {_REMEDY}" for each in separations]
    failures = failures or _failures(design, summit, normal, shift)
    unknown = [np.full((2, len(covariance_frame(design.spec))), np.nan)] * len(LEVELS)
    profiles = unknown if failures else profile_intervals(surface, normal, reporter)
    summary, cautions = _summary(design, normal, profiles)
    if np.isnan(profiles[0]).any() and not failures:
        cautions.append("The likelihood is so flat that some limits for the covariance were not found.")
    if gap > allowed_gap and not failures:
        cautions.append(f"The log-likelihood is accurate only to about {gap:.2g}; allow for that in tests.")
    checks = MaximumChecks(
        log_likelihood=surface(summit.x)[0],
        log_likelihood_error=gap,
        parameters=len(summit.x),
        integration_level=surface.likelihood.level,
        integration_nodes=replace(surface.likelihood, level=summit.level).nodes,
        integration_shift=shift,
        standard_error_change=normal.change,
    )
    draws = normal.draws(_DRAWS, np.random.default_rng(seed))
    return Estimate(summary, *draws, checks, failures, surface.likelihood, cautions)
