"""Each subject's own effects, drawn after the fit."""

import numpy as np
import pandas as pd

from multiproc.inference.estimate import Problem
from multiproc.inference.quadrature.evaluation import Point
from multiproc.machine import in_parallel
from multiproc.results.fitted import Fitted


def drawn_effects(fit: Fitted, problem: Problem, draws: int, level: int) -> np.ndarray:
    """By subject, draw and term, for the draws of `Fitted.thinned`. The fit's seed fixes them.

    They are drawn among the nodes of a rule of at least this `level`.
    """
    rule, points = (
        problem.likelihood.finer(max(0, level - problem.likelihood.level)),
        list(map(Point, *fit.thinned(draws))),
    )
    effects = np.empty((rule.layout.effects, rule.layout.subjects, len(points)), np.float32)

    def draw(i: int) -> None:
        effects[..., i] = rule.draw_effects(points[i], np.random.default_rng([fit.about.seed, i])).T

    in_parallel(draw, range(len(points)))
    return np.moveaxis(effects, 0, -1)


def effects_table(fit: Fitted, problem: Problem, draws: int) -> pd.DataFrame:
    values = drawn_effects(fit, problem, draws, 4).swapaxes(0, 1).astype(float)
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
