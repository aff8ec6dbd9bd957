"""Whole lives of a population, tallied year by year, with how each tally would move with the parameters."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from multiproc.histories.definitions import CHILD_COUNTS, GESTATION
from multiproc.histories.partnerships import CONCEPTION, LIFE_COURSE, MARRIAGE, SINGLE
from multiproc.model.parameters import Parameters
from multiproc.simulator.partnerships.courses import Courses, coded, from_age_of
from multiproc.simulator.partnerships.scores import Scores
from multiproc.simulator.partnerships.starts import FLAGS, Start

# A population's own columns. The leading space keeps them apart from any covariate.
WEIGHT, UNTIL, BORN = " weight", " until", " born"  # `UNTIL` is the last birthday on which she was seen
_AT_START = ("state", "t", "pregnant", *CHILD_COUNTS, "earlier_unions", "last_union_ended", *FLAGS)
START_COLUMNS = {name: f" {name}" for name in _AT_START}

BATCHES = 20  # whose spread gives the Monte Carlo error; the first ten are one half of the women
MOVES = [(state, way) for state in LIFE_COURSE.states for way in state.exits]
ON_BIRTHDAYS = (*(state.label for state in LIFE_COURSE.states), "ever_married", "unions", "children")


def at_age(name: str, age: int) -> str:
    return f" {name} at {age}"


class Tallies(NamedTuple):
    """Means over the simulated women, on each birthday or in the year before it.

    Attributes:
        means: By group, batch, name and birthday.
        slopes: By group, half, name, birthday and parameter, in the order of `as_vector`.
    """

    names: list[Any]
    means: np.ndarray
    slopes: np.ndarray


def _start(row: dict[str, Any], from_age: int, width: int) -> Start:
    """Records give a clock, a pregnancy and a child's age only within a span. Each is put at its middle."""
    small, older = min(30, max(1, 6 * (from_age - 15))), 90
    kinds = [
        (small, "current"),
        (older, "current"),
        (small, "previous"),
        (older, "previous"),
        (small, "other"),
    ]
    fresh = row["state"] == SINGLE.name and not row["earlier_unions"]
    return Start(
        row["state"],
        12 * from_age,
        duration=0 if fresh else int(row["t"] - 1) * width + width // 2,
        pregnant=int(row["pregnant"]) * (GESTATION + 1) // 2,
        children=tuple(
            kind for kind, name in zip(kinds, CHILD_COUNTS, strict=True) for _ in range(int(row[name]))
        ),
        last_union_ended=row["last_union_ended"],
        **{name: int(row[name]) for name in ("earlier_unions", *FLAGS)},
    )


def _chosen(weights: np.ndarray, each: int, rng: np.random.Generator) -> np.ndarray:
    """Rows in proportion to their weights: a systematic sample for each batch."""
    places = (np.arange(each) + rng.random((BATCHES, 1))).ravel() / each * weights.sum()
    return np.searchsorted(weights.cumsum(), places, "right").clip(max=np.flatnonzero(weights)[-1])


def _begin(
    parameters: Parameters, population: pd.DataFrame, rows: np.ndarray, to_age: int, rng: np.random.Generator
) -> tuple[Courses, dict[str, np.ndarray]]:
    """With the codes, by row of the population and age, of the covariates that change. A month is her age."""
    about, from_age = population.attrs, from_age_of(parameters.model)
    covariates, paths = {}, {}
    for name in about["fixed"]:
        codes, values = coded(population[name])
        covariates[name] = codes[rows], values
    for name in about["varying"]:
        path = population[[at_age(name, age) for age in about["ages"]]].to_numpy()
        codes, values = coded(pd.Series(path.ravel(), name=name))
        paths[name] = codes.reshape(path.shape)
        covariates[name] = paths[name][rows, 0], values
    effects = rng.standard_normal((len(rows), len(parameters.covariance))) @ parameters._factor()
    shift = population[BORN].to_numpy(np.int64)[rows] if BORN in population else 0
    born = np.zeros(len(rows), np.int64)
    courses = Courses(LIFE_COURSE, parameters, born, covariates, 12 * to_age, effects, shift=shift)
    for key, own in population.groupby(list(START_COLUMNS.values())).indices.items():
        start = _start(dict(zip(START_COLUMNS, key, strict=True)), from_age, parameters.width)
        start.place(courses, np.flatnonzero(np.isin(rows, own)), 12 * from_age)
    return courses, paths


def _on_birthday(courses: Courses, month: int, seen: np.ndarray) -> dict[Any, np.ndarray]:
    """Each quantity, and again for those who were still observed at that age."""
    state = courses.codes["state"]
    married = (state == LIFE_COURSE.code(MARRIAGE.name)) | (courses.codes["previously_married"] > 0)
    standing = [state == code for code in range(len(LIFE_COURSE.states))]
    own = dict(
        zip(ON_BIRTHDAYS, [*standing, married, courses.begun, courses.children_born(month)], strict=True)
    )
    more = {"everyone": np.ones(len(state)), "seen": seen, "ever_partnered": courses.begun > 0}
    return {**own, **more, **{("seen", name): values * seen for name, values in own.items()}}


def _empty_year(n: int) -> dict[Any, np.ndarray]:
    names = [(kind, state.name) for kind in ("months", "births") for state in LIFE_COURSE.states]
    return {name: np.zeros(n, np.int8) for name in names + [(state.name, way.event) for state, way in MOVES]}


def _live_a_year(
    courses: Courses, scores: Scores, age: int, rng: np.random.Generator
) -> dict[Any, np.ndarray]:
    counts = _empty_year(len(courses.born))
    for month in range(12 * age, 12 * age + 12):
        courses.open_month(month)
        events = courses.draw_events(month, rng)
        scores.count_events()
        mothers = courses.children["woman"][courses.children["birth"] == month]
        for code, state in enumerate(LIFE_COURSE.states):
            here = courses.codes["state"] == code
            counts["months", state.name] += here
            counts["births", state.name][mothers] += here[mothers]
            for way in state.exits:
                counts[state.name, way.event] += here & events[way.event]
        courses.add_children(np.flatnonzero(events[CONCEPTION]), month + GESTATION)
        courses.move_all(events, month)
    return counts


def tally(
    parameters: Parameters,
    population: pd.DataFrame,
    weights: Sequence[np.ndarray],
    each: int,
    to_age: int,
    rng: np.random.Generator,
    advance: Callable[[], None],
) -> Tallies:
    """Follow `each` women in every batch of every group. A group is a weight for each row of the population.

    Every woman draws her own effects, an area's too, so the tallies average over both.
    """
    from_age, rows = (
        from_age_of(parameters.model),
        np.concatenate([_chosen(own, each, rng) for own in weights]),
    )
    courses, paths = _begin(parameters, population, rows, to_age, rng)
    scores, until = Scores(courses, 12 * from_age), population[UNTIL].to_numpy()[rows]
    year, means, slopes = _empty_year(len(rows)), [], []
    for age in range(from_age, to_age + 1):
        found = _on_birthday(courses, 12 * age, until >= age) | year
        values = np.array(list(found.values()), np.float32)
        means.append(values.reshape(len(found), len(weights), BATCHES, each).mean(axis=-1, dtype=float))
        halves = values.reshape(len(found), len(weights), 2, -1).transpose(1, 2, 0, 3)
        own = scores.so_far(12 * age).reshape(*halves.shape[:2], halves.shape[-1], -1)
        slopes.append((halves - halves.mean(axis=-1, keepdims=True)) @ own / halves.shape[-1])
        if age < to_age:
            for name, path in paths.items():
                courses.codes[name] = path[rows, min(age - from_age, path.shape[1] - 1)]
            year = _live_a_year(courses, scores, age, rng)
            advance()
    return Tallies(list(found), np.stack(means, axis=-1).transpose(1, 2, 0, 3), np.stack(slopes, axis=3))
