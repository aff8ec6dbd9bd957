"""Each subject's own effects, and each area's, drawn after the fit."""

from collections.abc import Iterable
from functools import reduce

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.files.source import as_text
from multiproc.inference.inferred import Problem
from multiproc.machine import in_parallel
from multiproc.model.parameter_layout import Point
from multiproc.results.fitted.contents import Fitted
from multiproc.uncertainty.intervals import limits_of_draws
from multiproc.words import suggestion


def drawn_effects(fit: Fitted, problem: Problem, draws: int, level: int, copy: int = 0) -> np.ndarray:
    """By subject, draw and term, for the draws of `Fitted.thinned`. The fit's seed fixes them.

    They are drawn among the nodes of a rule of at least this `level`. `copy` counts the imputations.
    """
    rule, points = (
        problem.likelihood.finer(max(0, level - problem.likelihood.level)),
        list(map(Point, *fit.thinned(draws))),
    )
    effects = np.empty((len(fit.spec.effects()), rule.layout.subjects, len(points)), np.float32)

    def draw(i: int) -> None:
        effects[..., i] = rule.draw_effects(
            points[i], np.random.default_rng([fit.about.seed, copy * draws + i])
        ).T

    in_parallel(draw, range(len(points)))
    return np.moveaxis(effects, 0, -1)


def mixed_effects(
    fit: Fitted, problems: Iterable[Problem], draws: int, unit: str
) -> tuple[pd.Index, list[str], np.ndarray]:
    """The subjects or the areas, their effects' names, and an array by imputation, draw and those two. It is
    NaN where an imputation has one of them in no equation."""
    own = [k for k, term in enumerate(fit.spec.random_terms()) if term.level == unit]
    drawn = []
    for copy, problem in enumerate(problems):
        design, effects = problem.design, drawn_effects(fit, problem, draws, 4, copy)[..., own]
        areas, members = np.unique(design.area, return_index=True)
        drawn.append(
            (design.subjects, effects) if unit == fit.spec.id else (design.areas[areas], effects[members])
        )
    units = reduce(pd.Index.union, (each for each, _ in drawn))
    values = np.full((len(drawn), drawn[0][1].shape[1], len(units), len(own)), np.nan)
    for into, (each, effects) in zip(values, drawn, strict=True):
        into[:, units.get_indexer(each)] = effects.swapaxes(0, 1)
    return units, [fit.spec.effects()[k] for k in own], values


def area_draws(fit: Fitted, problem: Problem, area: object, draws: int) -> dict[str, np.ndarray]:
    """One area's effects, for the draws of `Fitted.thinned`."""
    unit = str(fit.spec.area())
    areas, names, values = mixed_effects(fit, [problem], draws, unit)
    known = list(map(as_text, areas))
    if as_text(area) not in known:
        raise ModelError(f"No subject at risk has the {unit} '{area}'. {suggestion(area, known)}")
    return dict(zip(names, values[0, :, known.index(as_text(area))].T, strict=True))


def effects_table(fit: Fitted, problems: Iterable[Problem], draws: int, unit: str) -> pd.DataFrame:
    units, names, values = mixed_effects(fit, problems, -(-draws // fit.about.data.imputations), unit)
    values = values.reshape(values.shape[0] * values.shape[1], -1)
    columns = {
        "estimate": np.nanmean(values, axis=0),
        "sd": np.nanstd(values, axis=0, ddof=1),
        **limits_of_draws(values, fit.level)._asdict(),
    }
    index = pd.MultiIndex.from_product([units, names], names=[unit, "equation"])
    return pd.DataFrame(columns, index).reset_index()
