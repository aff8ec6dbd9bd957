"""Life courses from the start of one union, with conception imposed or withheld."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.files.settings import checked, whole_number
from multiproc.histories.definitions import GESTATION, NO_UNION
from multiproc.histories.states import CONCEPTION, StateSpace
from multiproc.model.parameters import Parameters
from multiproc.simulator.courses import OWN_COLUMNS, Courses, coded

STARTING_VALUES = ("age_at_start", "previously_married", "previously_cohabited")
ASSUMPTIONS = (
    "These are the model's life courses, not observed ones. Imposing or withholding a conception is read as "
    "leaving the woman's own effects unchanged, so the contrast is causal only if all that links conception "
    "to the union's outcome is in the covariates or in effects that are fixed for life. A conception planned "
    "because a wedding is planned breaks that. The women have the effects of the whole population, no "
    "earlier children and fixed covariates; nobody is widowed."
)


def standings(space: StateSpace) -> list[str]:
    """Where a woman can stand: in each state, and then gone from each."""
    return [state.label for state in space.states] + [state.label_after for state in space.states]


def _intervention(name: str, settings: Any, months: int) -> tuple[int, int]:
    """The month of the imposed conception (0 for none), and the last month without any other."""
    given = checked(
        settings, f"Scenario '{name}'", ModelError, None, {"conceive_in": int, "no_conception_through": int}
    )
    for key, month in given.items():
        if not 1 <= month <= months:
            raise ModelError(f"Scenario '{name}': `{key}` must be a month from 1 to {months}.")
    imposed, barred = given.get("conceive_in", 0), given.get("no_conception_through", 0)
    return imposed, max(imposed, barred)


def follow(
    space: StateSpace,
    parameters: Parameters,
    draws: tuple[np.ndarray, np.ndarray],
    profile: Mapping[str, Any],
    scenario: tuple[str, Any],
    *,
    start: str,
    months: int,
    women: int,
    seed: int,
) -> np.ndarray:
    """The share in each of `standings` at the end of each month, for each draw: (standings, draws, months).

    Scenarios with one seed share their random numbers, which makes their contrast more precise.
    """
    imposed, barred = _intervention(*scenario, months)
    rng, (coefficients, covariance) = np.random.default_rng(seed), draws
    draw = np.repeat(np.arange(len(coefficients)), women)
    values, vectors = np.linalg.eigh(covariance)
    normals = rng.standard_normal((len(coefficients), women, covariance.shape[-1]))
    effects = (normals @ (vectors * np.sqrt(values.clip(0))[:, None, :]).swapaxes(1, 2)).reshape(
        len(draw), -1
    )
    known = {
        name: coded(pd.Series([value], name=name))[1]
        for name, value in profile.items()
        if name not in OWN_COLUMNS
    }
    first = {name: whole_number(profile.get(name, 0), name, 0, ModelError) for name in STARTING_VALUES}
    if first["age_at_start"] > 100 or max(first["previously_married"], first["previously_cohabited"]) > 1:
        raise ModelError("`age_at_start` must be in years, and the two flags of earlier unions 0 or 1.")
    covariates = {name: (np.zeros(len(draw), np.int64), value) for name, value in known.items()}
    born = np.full(len(draw), 1 - 12 * first.pop("age_at_start"))
    courses = Courses(space, parameters, born, covariates, months, effects, (coefficients, draw))
    for name, flag in first.items():
        courses.codes[name][:] = flag
    courses.begin_unions(np.arange(len(draw)), 1, np.full(len(draw), space.code(start)))

    shares = np.zeros((len(standings(space)), len(coefficients), months))
    for month in range(1, months + 1):
        courses.open_month(month)
        events = courses.draw_events(month, rng)
        conceiving = courses.union != NO_UNION if month == imposed else events[CONCEPTION] & (month > barred)
        courses.add_children(np.flatnonzero(conceiving), month + GESTATION)
        for way in space.transitions:
            courses.move(np.flatnonzero(events[way.event]), way, month)
        standing = courses.codes["state"] + len(space.states) * (courses.union == NO_UNION)
        shares[..., month - 1] = np.bincount(
            standing * len(coefficients) + draw, minlength=shares[..., 0].size
        ).reshape(len(shares), -1)
    return shares / women
