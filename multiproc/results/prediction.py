"""Hazards, survival and cumulative incidence by duration, from a fit's draws."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, roots_hermitenorm

from multiproc.errors import ModelError
from multiproc.model.basis import distinct_rows, raw_columns
from multiproc.model.design import Design
from multiproc.model.hazards import event_chances
from multiproc.model.terms import entering, linear_predictor
from multiproc.records.splitting import interval
from multiproc.results.fitted import Fitted
from multiproc.words import suggestion

_NODES = {0: 1, 1: 60, 2: 30, 3: 13}  # Gauss-Hermite points on each axis, by the number of effects
_SOBOL_POINTS = 4096
Draws = dict[tuple[str, str], np.ndarray]  # by quantity and outcome: (draws, periods)


@dataclass(frozen=True)
class Question:
    """What is to be predicted for one block of equations."""

    block: tuple[str, ...]
    periods: int
    width: int
    duration: str
    effects: Mapping[str, float] | None  # a given subject's; None to average over them
    sample: pd.DataFrame | None  # covariates to average over
    weights: np.ndarray | None = None  # of its rows
    area: Mapping[str, np.ndarray] = field(default_factory=dict)  # one area's effects, by draw


def block_columns(fit: Fitted, block: tuple[str, ...]) -> list[str]:
    return raw_columns(
        fit.spec, [name for each in block for name in fit.spec.equations[each].parsed(each).names]
    )


def entrants(
    design: Design, names: tuple[str, ...], columns: list[str], duration: str
) -> tuple[pd.DataFrame, np.ndarray]:
    """Each subject's covariates in her earliest record at risk with the lowest duration, and her weight."""
    block = next(block for block in design.blocks if block.equations[0].name in names)
    keys = [
        design.column(name).to_numpy()[block.records]
        for name in ("first_month", duration)
        if design.source.has(name)
    ]
    order = np.lexsort([*keys, block.subject])
    first = order[np.diff(block.subject[order], prepend=-1) != 0]
    values = {name: design.column(name).iloc[block.records[first]].reset_index(drop=True) for name in columns}
    return pd.DataFrame(values, index=range(len(first))), design.counts[block.subject[first]]


def _units(effects: int, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The members of a population: each one's row of covariates, standard normal effects and weight."""
    rows = len(shares)
    if effects == 0:
        return np.arange(rows), np.zeros((rows, 0)), shares
    if rows == 1 and effects in _NODES:
        x, w = roots_hermitenorm(_NODES[effects])
        index = np.indices((len(x),) * effects).reshape(effects, -1).T
        return np.zeros(len(index), int), x[index], (w / w.sum())[index].prod(axis=1)
    from scipy.stats import qmc

    points = qmc.Sobol(effects + 1, rng=0).random(_SOBOL_POINTS)
    row = np.searchsorted(shares.cumsum()[:-1], points[:, 0], side="right")
    return row, ndtri(points[:, 1:]), np.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS)


def _paths(fit: Fitted, question: Question, profile: Mapping[str, Any]) -> dict[str, pd.Series]:
    """The value in every period of each covariate that does not come from the sample."""
    needed = block_columns(fit, question.block)
    paths = {question.duration: pd.Series(interval(np.arange(question.periods), question.width))}
    for name, value in profile.items():
        if name not in needed or name == question.duration:
            known = [each for each in needed if each != question.duration]
            raise ModelError(
                f"A profile cannot set '{name}': it is not a covariate's column here. "
                f"{suggestion(name, known)}"
            )
        paths[name] = pd.Series([value] * question.periods if np.ndim(value) == 0 else list(value))
        if len(paths[name]) != question.periods or paths[name].isna().any():
            raise ModelError(
                f"The profile's '{name}' needs one value, or one for each of {question.periods} periods."
            )
    if question.sample is None:
        paths |= {
            name: pd.Series([fit.about.typical[name]] * question.periods)
            for name in needed
            if name not in paths
        }
    return paths


def predict(
    fit: Fitted,
    question: Question,
    profile: Mapping[str, Any],
    coefficients: np.ndarray,
    covariance: np.ndarray,
) -> Draws:
    """Follow a population that all enter in period 1. Averaging its survivors lets the frailest leave
    first."""
    spec, block, paths = fit.spec, question.block, _paths(fit, question, profile)
    sample = (
        pd.DataFrame(index=[0])
        if question.sample is None
        else question.sample.drop(columns=list(paths), errors="ignore")
    )
    kind, example = distinct_rows([sample[name].astype(str) for name in sample.columns], len(sample))
    places = entering(spec.random_terms(), *block)
    terms = [spec.random_terms()[k] for k in places]
    random = [
        k for k, term in enumerate(terms) if question.effects is None and term.name not in question.area
    ]
    shares = np.bincount(kind, question.weights)  # alike subjects need following only once
    row, z, weight = _units(len(random), shares / shares.sum())

    phase, first = distinct_rows(list(paths.values()), question.periods)
    size = len(first) * len(example)
    columns = {
        name: path.iloc[np.repeat(first, len(example))].reset_index(drop=True) for name, path in paths.items()
    }
    columns |= {
        name: sample[name].iloc[np.tile(example, len(first))].reset_index(drop=True)
        for name in sample.columns
    }
    matrices = [
        fit.bases[name].matrix(spec, columns, size).reshape(len(first), len(example), -1) for name in block
    ]

    slopes = [fit.bases[name].slopes(spec) for name in block]

    effects = np.empty((len(coefficients), len(z) if random else 1, len(terms)))
    for k, term in enumerate(terms):
        effects[..., k] = np.reshape(
            question.area.get(term.name, (question.effects or {}).get(term.name, 0.0)), (-1, 1)
        )
    if random:
        averaged = np.array(places)[random]
        values, vectors = np.linalg.eigh(covariance[:, averaged][:, :, averaged])
        effects[..., random] = (vectors * np.sqrt(values.clip(0))[:, None, :] @ z.T).swapaxes(1, 2)

    remaining = np.tile(weight, (len(coefficients), 1))
    events = np.zeros((len(block), len(coefficients), question.periods))
    before = np.zeros((len(coefficients), question.periods))
    for period in range(question.periods):
        if period == 0 or phase[period] != phase[period - 1]:
            eta = [
                linear_predictor(
                    (coefficients[:, fit.places(name)] @ matrix[phase[period]].T)[:, row],
                    terms,
                    name,
                    effects,
                    covariates={term: matrix[phase[period], row, at] for term, at in own.items()},
                )
                for name, matrix, own in zip(block, matrices, slopes, strict=True)
            ]
            chances = event_chances(np.array(eta), spec.equations[block[0]].link)
            staying = (1 - chances.sum(axis=0)).clip(0)
        before[:, period], events[..., period] = (
            remaining.sum(axis=1),
            np.einsum("kdu,du->kd", chances, remaining),
        )
        remaining = remaining * staying
    with np.errstate(invalid="ignore", divide="ignore"):
        found: Draws = {("hazard", name): each / before for name, each in zip(block, events, strict=True)}
    found |= {("incidence", name): each.cumsum(axis=1) for name, each in zip(block, events, strict=True)}
    return {**found, ("survival", "no event"): np.column_stack([before[:, 1:], remaining.sum(axis=1)])}
