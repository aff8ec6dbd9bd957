"""Each subject's own effects, drawn after the fit."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd

from multiproc.inference.estimate import Problem
from multiproc.inference.quadrature.evaluation import Point
from multiproc.machine import in_parallel
from multiproc.results.fitted import Fitted

_R = TypeVar("_R")


def with_effects(
    fit: Fitted,
    problem: Problem,
    draws: int,
    level: int,
    use: Callable[[np.ndarray, np.ndarray, np.random.Generator], _R],
) -> list[_R]:
    """Call `use` with the coefficients and everyone's effects in each of some draws. The fit's seed fixes
    them. They are drawn among the nodes of a rule of at least this `level`."""
    rule, (coefficients, covariance) = (
        problem.likelihood.finer(max(0, level - problem.likelihood.level)),
        fit.thinned(draws),
    )

    def one(i: int) -> _R:
        rng = np.random.default_rng([fit.about.seed, i])
        return use(coefficients[i], rule.draw_effects(Point(coefficients[i], covariance[i]), rng), rng)

    return in_parallel(one, range(len(coefficients)))


def effects_table(fit: Fitted, problem: Problem, draws: int) -> pd.DataFrame:
    values = np.array(
        with_effects(fit, problem, draws, 4, lambda _, effects, __: effects.astype(np.float32)), float
    )
    index = pd.MultiIndex.from_product(
        [problem.design.subjects, fit.spec.effects()], names=[fit.spec.id, "equation"]
    )
    values = values.reshape(len(values), -1)
    lower, upper = np.quantile(values, [0.025, 0.975], axis=0)
    columns = {
        "estimate": values.mean(axis=0),
        "sd": values.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(columns, index).reset_index()
