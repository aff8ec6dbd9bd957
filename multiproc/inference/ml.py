"""Maximum marginal likelihood."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from multiproc.inference.accuracy import CORRECTING, MOST_SHIFT, reported
from multiproc.inference.coordinates import LikelihoodCoordinates
from multiproc.inference.estimate import Estimate, integration_failure
from multiproc.inference.kernel.curves import CLOSE
from multiproc.inference.mode import Search, climb
from multiproc.inference.problem import Problem
from multiproc.inference.progress import Reporter
from multiproc.inference.rules import FINEST
from multiproc.inference.standard_errors import Normal, normal_approximation
from multiproc.model.parameters import covariance_entries, covariance_frame

_DRAWS = 2000
_EDGE = 0.995  # a correlation beyond this is on the boundary
# Of the gradient, in standard errors: for up to 3 effects, and for more, where it costs far more.
_TOLERANCE = (3e-4, 4e-3)
_MOST_ROUNDS = 5
_RUNAWAY = 300  # a standard error this many times the expected one marks an estimate on its way to infinity
_AT_THE_TOP = 0.1  # the length of the gradient, in standard errors


def _effect_of(normal: Normal, steps: np.ndarray) -> np.ndarray:
    """How each row of small steps from the mean moves the reported quantities: the delta method."""

    def quantities(size: float) -> np.ndarray:
        coefficients, covariance = normal.split(normal.mean + size * steps)
        return np.hstack([coefficients, covariance_entries(normal.problem.design.spec, covariance)])

    return (quantities(1e-6) - quantities(-1e-6)) / 2e-6


def _intervals(estimate: np.ndarray, se: np.ndarray, kinds: np.ndarray, level: float) -> np.ndarray:
    """Wald intervals; as in Stata, on the log of a variance and on the inverse tanh of a correlation."""
    z = ndtri((1 + level) / 2) * np.array([[-1.0], [1.0]])
    with np.errstate(all="ignore"):
        variance = estimate * np.exp(z * se / estimate)
        correlation = np.tanh(np.arctanh(estimate) + z * se / (1 - estimate**2))
    return np.select(
        [kinds == "variance", kinds == "correlation"], [variance, correlation], estimate + z * se
    )


def _is_singular(problem: Problem, natural: np.ndarray, normal: Normal) -> bool:
    live = ~normal.vanished
    return np.linalg.eigvalsh(problem.point(natural).correlation[live][:, live]).min(initial=1) < 1 - _EDGE


def _summary(problem: Problem, natural: np.ndarray, normal: Normal) -> tuple[pd.DataFrame, list[str]]:
    """The estimates. Those on the boundary get no standard error, and a caution."""
    estimate, se, p = (
        reported(problem, natural),
        np.linalg.norm(_effect_of(normal, normal.scale.T), axis=0),
        problem.coefficients.stop,
    )
    keys, zero = (
        covariance_frame(problem.design.spec),
        np.array(problem.design.spec.effects(), object)[normal.vanished],
    )
    kinds = np.array(["coefficient"] * p + list(keys["kind"].mask(keys["row"] == keys["column"], "variance")))
    vanished = np.append(np.zeros(p, bool), keys["row"].isin(zero) | keys["column"].isin(zero))
    estimate[vanished] = np.where(kinds[vanished] == "correlation", np.nan, 0.0)
    se[vanished | ((kinds == "correlation") & (np.abs(estimate) > _EDGE))] = np.nan
    cautions = [
        f"The variance of '{name}' is estimated at 0, the edge of its range: it has no standard error, and "
        "its correlations are undefined. The Bayesian fit gives intervals for them."
        for name in zero
    ]
    if _is_singular(problem, natural, normal):
        cautions.append(
            "The estimated covariance matrix is singular, the edge of its range, so the intervals of its "
            "entries are only rough. The Bayesian fit gives sound ones."
        )
    (lower, upper), (lower_99, upper_99) = (_intervals(estimate, se, kinds, level) for level in (0.95, 0.99))
    columns = {"estimate": estimate, "sd": se, "lower": lower, "upper": upper, "ess": np.nan, "r_hat": np.nan}
    return pd.DataFrame({**columns, "lower_99": lower_99, "upper_99": upper_99}), cautions


def _maximise(search: Search, level: int) -> tuple[float, float]:
    """Climb under the rule of `level`. Returns the height, and what is left of the gradient."""
    problem = search.problem
    reference, many = problem.reference(level), problem.vine.effects > 3
    # With many effects the likelihood is so flat in places that a cheap rule would lead astray.
    working = problem.at_level(problem.level + (CORRECTING if many else 1), CLOSE)
    for _ in range(_MOST_ROUNDS):
        same = working.likelihood.level == level
        problem.rule = reference if same else problem.corrected(working, reference, [search.natural])
        search.theta, gain = climb(search.density, search.theta, search.scale, _TOLERANCE[many], 60)
        if gain < (1 if many else 1e-5):
            break
    value, gradient = search.density(search.theta)
    return value, float(np.linalg.norm(gradient @ search.scale))


def _measured_shift(search: Search, level: int, se: pd.Series) -> float:
    """Climb on under the rule of `level`. Returns the farthest that an estimate moved, in standard errors."""
    before = reported(search.problem, search.natural)
    _maximise(search, level)
    return float((np.abs(reported(search.problem, search.natural) - before) / se).max())


def _failures(search: Search, normal: Normal, slope: float, shift: float) -> list[str]:
    if normal.inflation.max() > _RUNAWAY:
        equation, term = search.problem.design.terms[int(normal.inflation.argmax())]
        return [
            f"Equation '{equation}', term '{term}': the likelihood has no maximum, as when a covariate "
            "predicts the event perfectly. Remove or coarsen the term, or use the Bayesian fit."
        ]
    if not slope < _AT_THE_TOP:
        return ["The optimiser did not reach a maximum. Simplify the model, or use the Bayesian fit."]
    return [] if shift <= MOST_SHIFT else [integration_failure(shift, "standard errors")]


def fit_ml(problem: Problem, seed: int, reporter: Reporter) -> Estimate:
    reporter.say("Maximising the likelihood")
    search = Search.begin(problem, problem.log_likelihood, LikelihoodCoordinates)
    allowed_gap = max(0.003, 3e-5 * len(problem.design.subjects))
    problem.recentre(search.natural)
    search.whiten(floor=0.3)
    first = min(problem.level + CORRECTING, FINEST - 1)
    for correcting in range(first, FINEST):
        height, slope = _maximise(search, correcting)
        reporter.say("Computing standard errors")
        normal = normal_approximation(problem, search.natural, correcting)
        summary, cautions = _summary(problem, search.natural, normal)
        shift, gap = (
            float((np.abs(_effect_of(normal, normal.finer_step[None])[0]) / summary["sd"]).max()),
            abs(normal.finer_gap),
        )
        if gap <= allowed_gap and shift > MOST_SHIFT and _is_singular(problem, search.natural, normal):
            # That step of Newton's may cross the boundary, which in truth holds the estimate back.
            shift = _measured_shift(search, correcting + 1, summary["sd"])
        accurate = gap <= allowed_gap and shift <= MOST_SHIFT
        if accurate or normal.inflation.max() > _RUNAWAY:
            break
        reporter.say("Refining the integration rule")
        if problem.vine.effects <= 3:
            problem.refine()
            problem.recentre(search.natural)
    if gap > allowed_gap and shift <= MOST_SHIFT:
        cautions.append(f"The log-likelihood is accurate only to about {gap:.2g}; allow for that in tests.")
    checks = {
        "log_likelihood": height + normal.finer_gap,
        "log_likelihood_error": gap,
        "parameters": problem.size,
        "integration_level": problem.level,
        "integration_nodes": problem.at_level(correcting).likelihood.nodes,
        "integration_shift": shift,
    }
    draws = normal.draws(_DRAWS, np.random.default_rng(seed))
    return Estimate(summary, *draws, checks, _failures(search, normal, slope, shift), cautions)
