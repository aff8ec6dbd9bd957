"""Hazards, survival and cumulative incidence by duration, from a fit's draws."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import ndtri, roots_hermitenorm

from multiproc.model.basis import distinct_rows
from multiproc.model.specification.spec import family_of
from multiproc.model.specification.terms import entering, linear_predictor
from multiproc.results.predictions.profiles import Horizon, Profile, followed
from multiproc.uncertainty.matrices import matrix_root

_NODES = {0: 1, 1: 60, 2: 30, 3: 13}  # Gauss-Hermite points on each axis, by the number of effects
_SOBOL_POINTS = 4096
Draws = dict[tuple[str, str], np.ndarray]  # by quantity and outcome: (draws, periods)


@dataclass(frozen=True)
class Question:
    """What is to be predicted for one block of equations."""

    horizon: Horizon
    effects: Mapping[str, float] | None  # a given subject's; None to average over them
    area: Mapping[str, np.ndarray] = field(default_factory=dict)  # one area's effects, by draw


def normal_nodes(dimensions: int, points: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal nodes and their weights: Gauss and Hermite's, with at most so many `points` on each
    axis; or in many dimensions, Sobol's."""
    if dimensions not in _NODES:
        return ndtri(_sobol(dimensions + 1)[:, 1:]), np.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS)
    x, w = roots_hermitenorm(min(points or _NODES[dimensions], _NODES[dimensions]))
    index = np.indices((len(x),) * dimensions).reshape(dimensions, len(x) ** dimensions).T
    return x[index], (w / w.sum())[index].prod(axis=1)


def _sobol(dimensions: int) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, rng=0).random(_SOBOL_POINTS)


def _units(effects: int, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The members of a population: each one's row of covariates, standard normal effects and weight."""
    rows = len(shares)
    if effects == 0:
        return np.arange(rows), np.zeros((rows, 0)), shares
    if rows == 1:
        z, weights = normal_nodes(effects)
        return np.zeros(len(z), int), z, weights
    points = _sobol(effects + 1)
    row = np.searchsorted(shares.cumsum()[:-1], points[:, 0], side="right")
    return row, ndtri(points[:, 1:]), np.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS)


def predict(
    question: Question,
    profile: Profile,
    entrants: tuple[pd.DataFrame, np.ndarray],
    coefficients: np.ndarray,
    covariance: np.ndarray,
) -> Draws:
    """Follow a population that all enter in period 1, with these covariates and weights. Averaging its
    survivors lets the frailest leave first."""
    horizon, (sample, weights) = question.horizon, entrants
    fit, block, spec = horizon.covariates.fit, horizon.covariates.block, horizon.covariates.fit.spec
    sample = sample.drop(columns=list(profile.columns), errors="ignore")
    kind, example = distinct_rows([sample[name].astype(str) for name in sample.columns], len(sample))
    places = entering(spec.random_terms(), *block)
    terms = [spec.random_terms()[k] for k in places]
    random = [
        k for k, term in enumerate(terms) if question.effects is None and term.name not in question.area
    ]
    shares = np.bincount(kind, weights)  # alike subjects need following only once
    row, z, weight = _units(len(random), shares / shares.sum())
    used, row = np.unique(row, return_inverse=True)
    matrices, place = followed(horizon, profile, sample.iloc[example[used]])
    slopes = [fit.bases[name].slopes(spec) for name in block]

    effects = np.empty((len(coefficients), len(z) if random else 1, len(terms)))
    for k, term in enumerate(terms):
        effects[..., k] = np.reshape(
            question.area.get(term.name, (question.effects or {}).get(term.name, 0.0)), (-1, 1)
        )
    if random:
        averaged = np.array(places)[random]
        effects[..., random] = (matrix_root(covariance[:, averaged][:, :, averaged]) @ z.T).swapaxes(1, 2)

    remaining = np.tile(weight, (len(coefficients), 1))
    events = np.zeros((len(block), len(coefficients), horizon.periods))
    before = np.zeros((len(coefficients), horizon.periods))
    for period in range(horizon.periods):
        if period == 0 or (place[period] != place[period - 1]).any():
            eta = [
                linear_predictor(
                    (coefficients[:, fit.places(name)] @ matrix[place[period]].T)[:, row],
                    terms,
                    name,
                    effects,
                    covariates={term: matrix[place[period, row], at] for term, at in own.items()},
                )
                for name, matrix, own in zip(block, matrices, slopes, strict=True)
            ]
            chances = family_of(spec, block[0]).chances(np.array(eta))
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
