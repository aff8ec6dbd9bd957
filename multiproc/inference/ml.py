"""Maximum marginal likelihood."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from multiproc.inference.accuracy import CORRECTING, MOST_SHIFT, reported
from multiproc.inference.coordinates import LikelihoodCoordinates
from multiproc.inference.estimate import Estimate, integration_failure
from multiproc.inference.mode import Search, climb
from multiproc.inference.problem import Problem, Rule
from multiproc.inference.progress import Reporter
from multiproc.inference.rules import FINEST
from multiproc.inference.standard_errors import EDGE, Normal, normal_approximation
from multiproc.model.parameters import covariance_entries, covariance_frame

_DRAWS = 2000
_RUNAWAY = 300  # a standard error this many times the expected one marks an estimate on its way to infinity
_AT_THE_TOP = 0.01  # the log-likelihood that further climbing may still gain


def _standard_errors(normal: Normal) -> np.ndarray:
    """Of the reported quantities, by the delta method."""

    def quantities(step: float) -> np.ndarray:
        coefficients, covariance = normal.split(normal.mean + step * normal.scale.T)
        return np.hstack([coefficients, covariance_entries(normal.problem.design.spec, covariance)])

    return np.linalg.norm((quantities(1e-6) - quantities(-1e-6)) / 2e-6, axis=0)


def _intervals(estimate: np.ndarray, se: np.ndarray, kinds: np.ndarray, level: float) -> np.ndarray:
    """Wald intervals; as in Stata, on the log of a variance and on the inverse tanh of a correlation."""
    z = ndtri((1 + level) / 2) * np.array([[-1.0], [1.0]])
    with np.errstate(all="ignore"):
        variance = estimate * np.exp(z * se / estimate)
        correlation = np.tanh(np.arctanh(estimate) + z * se / (1 - estimate**2))
    return np.select(
        [kinds == "variance", kinds == "correlation"], [variance, correlation], estimate + z * se
    )


def _summary(problem: Problem, natural: np.ndarray, normal: Normal) -> tuple[pd.DataFrame, list[str]]:
    """The estimates. Those on the boundary get no standard error, and a caution."""
    estimate, se, p = reported(problem, natural), _standard_errors(normal), problem.coefficients.stop
    keys, zero = (
        covariance_frame(problem.design.spec),
        np.array(problem.design.spec.effects(), object)[normal.vanished],
    )
    kinds = np.array(["coefficient"] * p + list(keys["kind"].mask(keys["row"] == keys["column"], "variance")))
    vanished = np.append(np.zeros(p, bool), keys["row"].isin(zero) | keys["column"].isin(zero))
    estimate[vanished] = np.where(kinds[vanished] == "correlation", np.nan, 0.0)
    se[vanished | ((kinds == "correlation") & (np.abs(estimate) > EDGE))] = np.nan
    cautions = [
        f"The variance of '{name}' is estimated at 0, the edge of its range: it has no standard error, and its "
        "correlations are undefined. The Bayesian fit gives intervals for them."
        for name in zero
    ]
    if (np.abs(natural[problem.partials]) > EDGE)[~normal.vanished[problem.vine.pairs].any(axis=1)].any():
        cautions.append(
            "The estimated covariance matrix is singular, the edge of its range, so the intervals of its entries "
            "are only rough. The Bayesian fit gives sound ones."
        )
    (lower, upper), (lower_99, upper_99) = (_intervals(estimate, se, kinds, level) for level in (0.95, 0.99))
    columns = {"estimate": estimate, "sd": se, "lower": lower, "upper": upper, "ess": np.nan, "r_hat": np.nan}
    return pd.DataFrame({**columns, "lower_99": lower_99, "upper_99": upper_99}), cautions


def _polish(search: Search, finer: Rule) -> tuple[float, float]:
    """Climb once more, following a finer rule. Returns its log-likelihood, and its gap from the last rule's."""
    problem = search.problem
    before = problem.log_likelihood(search.natural)[0]
    problem.rule = problem.corrected(problem.rule, finer, [search.natural])
    gap = abs(problem.log_likelihood(search.natural)[0] - before)
    search.theta = climb(search.density, search.theta, search.scale, 1e-5, 200)[0]
    return problem.log_likelihood(search.natural)[0], gap


def _failures(search: Search, normal: Normal, shift: float) -> list[str]:
    if normal.inflation.max() > _RUNAWAY:
        equation, term = search.problem.design.terms[int(normal.inflation.argmax())]
        return [
            f"Equation '{equation}', term '{term}': the likelihood has no maximum, as when a covariate predicts "
            "the event perfectly. Remove or coarsen the term, or use the Bayesian fit."
        ]
    if climb(search.density, search.theta, search.scale, 1e-3, 30)[1] > _AT_THE_TOP:
        return ["The optimiser did not reach a maximum. Simplify the model, or use the Bayesian fit."]
    return [] if shift <= MOST_SHIFT else [integration_failure(shift, "standard errors")]


def fit_ml(problem: Problem, seed: int, reporter: Reporter) -> Estimate:
    reporter.say("Maximising the likelihood")
    search = Search.begin(problem, problem.log_likelihood, LikelihoodCoordinates)
    allowed_gap = max(0.003, 3e-5 * len(problem.design.subjects))
    while True:
        correcting = min(problem.level + CORRECTING, FINEST - 1)
        search.settle(correcting, tolerance=1e-3, enough=2e-3)
        first = reported(problem, search.natural)
        log_likelihood, gap = _polish(search, problem.reference(correcting + 1))
        reporter.say("Computing standard errors")
        normal = normal_approximation(problem, search.natural)
        summary, cautions = _summary(problem, search.natural, normal)
        shift = float(((summary["estimate"] - first).abs() / summary["sd"]).max())
        accurate = gap <= allowed_gap and shift <= MOST_SHIFT
        if accurate or normal.inflation.max() > _RUNAWAY or correcting + 1 == FINEST or not problem.refine():
            break
        reporter.say("Refining the integration rule")
    checks = {
        "log_likelihood": log_likelihood,
        "log_likelihood_error": gap,
        "parameters": problem.size,
        "integration_level": problem.level,
        "integration_nodes": problem.at_level(correcting + 1).likelihood.nodes,
        "integration_shift": shift,
    }
    draws = normal.draws(_DRAWS, np.random.default_rng(seed))
    return Estimate(summary, *draws, checks, _failures(search, normal, shift), cautions)
