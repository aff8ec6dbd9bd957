"""Each subject's own effects, drawn after the fit."""

from collections.abc import Iterable
from functools import reduce

import numpy as np
import pandas as pd

from multiproc.inference.estimate import Problem
from multiproc.inference.quadrature.evaluation import Point
from multiproc.machine import in_parallel
from multiproc.results.fitted import Fitted


def drawn_effects(fit: Fitted, problem: Problem, draws: int, level: int, copy: int = 0) -> np.ndarray:
    """By subject, draw and term, for the draws of `Fitted.thinned`. The fit's seed fixes them.

    They are drawn among the nodes of a rule of at least this `level`. `copy` counts the imputations.
    """
    rule, points = (
        problem.likelihood.finer(max(0, level - problem.likelihood.level)),
        list(map(Point, *fit.thinned(draws))),
    )
    effects = np.empty((rule.layout.effects, rule.layout.subjects, len(points)), np.float32)

    def draw(i: int) -> None:
        effects[..., i] = rule.draw_effects(
            points[i], np.random.default_rng([fit.about.seed, copy * draws + i])
        ).T

    in_parallel(draw, range(len(points)))
    return np.moveaxis(effects, 0, -1)


def effects_table(fit: Fitted, problems: Iterable[Problem], draws: int) -> pd.DataFrame:
    """From the mixed draws of the imputations in which she is at risk."""
    each = -(-draws // fit.about.data.imputations)
    drawn = [
        (problem.design.subjects, drawn_effects(fit, problem, each, 4, copy))
        for copy, problem in enumerate(problems)
    ]
    subjects = reduce(pd.Index.union, (own for own, _ in drawn))
    values = np.full((len(drawn), drawn[0][1].shape[1], len(subjects), len(fit.spec.effects())), np.nan)
    for into, (own, effects) in zip(values, drawn, strict=True):
        into[:, subjects.get_indexer(own)] = effects.swapaxes(0, 1)
    values = values.reshape(values.shape[0] * values.shape[1], -1)
    lower, upper = (np.nanquantile if np.isnan(values).any() else np.quantile)(values, [0.025, 0.975], axis=0)
    columns = {
        "estimate": np.nanmean(values, axis=0),
        "sd": np.nanstd(values, axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
    }
    index = pd.MultiIndex.from_product([subjects, fit.spec.effects()], names=[fit.spec.id, "equation"])
    return pd.DataFrame(columns, index).reset_index()
