"""Life courses from a given start, with conception imposed or withheld."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.files.settings import checked
from multiproc.histories.definitions import GESTATION, NO_UNION
from multiproc.histories.partnerships import CONCEPTION
from multiproc.histories.states import StateSpace
from multiproc.model.parameters import Parameters
from multiproc.simulator.partnerships.courses import Courses, coded, space_of
from multiproc.simulator.partnerships.starts import Start
from multiproc.uncertainty.matrices import matrix_root

ASSUMPTIONS = (
    "These are the model's life courses, not observed ones. Imposing or withholding a conception is read as "
    "leaving the woman's own effects unchanged, so the contrast is causal only if all that links conception "
    "to the union's outcome is in the covariates or in effects that are fixed for life. A conception planned "
    "because a wedding is planned breaks that. The women have the effects of the whole population, whatever "
    "their history, and fixed covariates. Age and calendar time advance; nobody is widowed, has twins, or "
    "sees a child leave home."
)


@dataclass(frozen=True)
class Question:
    """Whom to follow, and for how long. `calendar` is the century month in which she starts."""

    start: Start
    covariates: Mapping[str, Any]
    calendar: int
    months: int
    women: int  # for each draw


def outcomes(space: StateSpace) -> list[tuple[str, str]]:
    """The shares in each state, and then gone from each; or, over a whole life, her children and unions."""
    shares = [("share", state.label) for state in space.states]
    if space.covers_whole_life:
        return [*shares, ("number", "children"), ("number", "unions")]
    return shares + [("share", state.label_after) for state in space.states]


def _intervention(name: str, settings: Any, question: Question) -> tuple[int, int]:
    """The month of the imposed conception (0 for none), and the last month without any other."""
    given = checked(
        settings, f"Scenario '{name}'", ModelError, None, {"conceive_in": int, "no_conception_through": int}
    )
    for key, month in given.items():
        if not 1 <= month <= question.months:
            raise ModelError(f"Scenario '{name}': `{key}` must be a month from 1 to {question.months}.")
    imposed, barred = given.get("conceive_in", 0), given.get("no_conception_through", 0)
    if question.start.pregnant and 0 < imposed <= GESTATION + 1 - question.start.pregnant:
        raise ModelError(f"Scenario '{name}': she is still pregnant in month {imposed}. Choose a later one.")
    return imposed, max(imposed, barred)


def _begin(
    parameters: Parameters, draws: tuple[np.ndarray, np.ndarray], question: Question, rng: np.random.Generator
) -> Courses:
    (coefficients, covariance), start = draws, question.start
    draw = np.repeat(np.arange(len(coefficients)), question.women)
    normals = rng.standard_normal((len(coefficients), question.women, covariance.shape[-1]))
    effects = normals @ matrix_root(covariance).mT
    covariates = {
        name: (np.zeros(len(draw), np.int64), coded(pd.Series([value], name=name))[1])
        for name, value in question.covariates.items()
    }
    courses = Courses(
        space_of(parameters.model),
        parameters,
        np.full(len(draw), 1 - start.age),
        covariates,
        question.months + start.duration,
        effects.reshape(len(draw), -1),
        (coefficients, draw),
        shift=question.calendar - 1,
    )
    start.place(courses, np.arange(len(draw)), 1)
    return courses


def follow(
    parameters: Parameters,
    draws: tuple[np.ndarray, np.ndarray],
    question: Question,
    scenario: tuple[str, Any],
    seed: int,
) -> np.ndarray:
    """The mean of each of `outcomes` at the end of each month, for each draw: (outcomes, draws, months).

    Scenarios with one seed share their random numbers, which makes their contrast more precise.
    """
    (imposed, barred), rng = _intervention(*scenario, question), np.random.default_rng(seed)
    courses, means = _begin(parameters, draws, question, rng), []
    states = np.arange(len(courses.space.states))[:, None]
    for month in range(1, question.months + 1):
        courses.open_month(month)
        events = courses.draw_events(month, rng)
        followed = (courses.union != NO_UNION) | courses.whole_life
        conceiving = followed if month == imposed else events[CONCEPTION] & (month > barred)
        courses.add_children(np.flatnonzero(conceiving), month + GESTATION)
        courses.move_all(events, month)
        standing, partnered = courses.codes["state"] == states, courses.union != NO_UNION
        if courses.whole_life:
            found = [*standing, courses.children_born(month + 1), courses.begun]
        else:
            found = [*(standing & partnered), *(standing & ~partnered)]
        means.append([each.reshape(-1, question.women).mean(axis=1) for each in found])
    return np.moveaxis(np.array(means), 0, -1)
