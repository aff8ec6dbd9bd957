"""Whom a prediction is for: a profile, with the rest from the typical subject or from a sample."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.files.source import Source
from multiproc.model.basis import distinct_rows
from multiproc.model.record_columns import RecordColumns
from multiproc.model.specification.variables import match_level
from multiproc.model.subjects import with_subjects
from multiproc.records.periods import PERIOD
from multiproc.records.splitting import interval
from multiproc.results.predictions.block_inputs import Covariates
from multiproc.results.predictions.clocks import MONTH, Clocks, anchors
from multiproc.results.predictions.pace import Pace
from multiproc.uncertainty.design import Survey, read_sample
from multiproc.words import suggestion


@dataclass(frozen=True)
class Horizon:
    """How far a block of equations is followed."""

    covariates: Covariates
    periods: int
    width: int
    duration: str
    pace: Pace = field(default_factory=Pace)

    @property
    def clocks(self) -> Clocks:
        fit = self.covariates.fit
        life_course = fit.spec.life_course or bool(fit.about.data.origin.get("life_course"))
        columns = [name for name in self.covariates.columns if name != self.duration]
        return Clocks.of(columns, self.width, life_course, self.covariates.categories(PERIOD))

    @property
    def typical(self) -> dict[str, Any]:
        """Fits of earlier formats hold one set of values for all their equations."""
        about = self.covariates.fit.about
        return about.profiles.get(self.covariates.block[0], about.typical)


@dataclass(frozen=True)
class Profile:
    """Values, each of them one or a list by period. `unset` are the columns that are still needed."""

    columns: dict[str, Any]
    variables: dict[str, Any]
    moving: list[str]
    unset: list[str]


def _start_of(horizon: Horizon, name: str, value: Any) -> tuple[str, float]:
    """A category of a column that moves, as that column and the value at which it starts."""
    covariates = horizon.covariates
    variable, columns = covariates.fit.spec.variables[name], covariates.behind(name)
    levels = variable.categories() or []
    if variable.breaks is None or variable.source(name).plain_column != columns[0] or np.ndim(value):
        raise ModelError(f"'{name}' moves with time. Set {' and '.join(columns)} instead.")
    if (level := match_level(value, levels)) is None:
        raise ModelError(f"'{name}' has no category '{value}'. {suggestion(value, levels)}")
    if place := levels.index(level):
        return columns[0], variable.breaks[place - 1]
    return columns[0], min(horizon.typical.get(columns[0], np.inf), variable.breaks[0] - 1)


def read_profile(horizon: Horizon, given: Mapping[str, Any]) -> Profile:
    covariates, clocks = horizon.covariates, horizon.clocks
    known = [
        name
        for name in dict.fromkeys([*covariates.names, *covariates.columns, *clocks.starts])
        if horizon.duration not in (name, *covariates.behind(name))
    ]
    columns, variables = {}, {}
    for name, value in given.items():
        if name not in known:
            raise ModelError(
                f"A profile cannot set '{name}': it is not a covariate here. {suggestion(name, known)}"
            )
        if np.shape(value) not in ((), (horizon.periods,)) or np.any(pd.isna(value)):
            raise ModelError(
                f"The profile's '{name}' needs one value, or one for each of {horizon.periods} periods."
            )
        if not covariates.sets_variable(name, value):
            columns[name] = value
        elif set(covariates.behind(name)) & {*clocks.moving, *clocks.starts}:
            column, start = _start_of(horizon, name, value)
            if column in {*columns, *given} - {name}:
                raise ModelError(f"The profile sets '{column}' twice, once as '{name}'. Leave one out.")
            columns[column] = start
        else:
            variables[name] = value
    covariates.require_alone(variables, columns)
    held = [name for name, value in columns.items() if np.ndim(value) or name == PERIOD]
    columns = clocks.started({name: value for name, value in columns.items() if name not in held}) | columns
    needed = covariates.behind(*(name for name in covariates.names if name not in variables))
    moving = [name for name in clocks.moving if name not in held]
    started = [name for name in moving if anchors([name])[0] in columns]
    unset = [name for name in needed if name not in (*columns, *started, horizon.duration)]
    return Profile(columns, variables, moving, unset)


def typical_entrant(horizon: Horizon, profile: Profile) -> pd.DataFrame:
    names = [*profile.unset, *(name for name in anchors(profile.moving) if name in horizon.typical)]
    return pd.DataFrame([{name: horizon.typical[name] for name in names}], [0])


def entrants(horizon: Horizon, source: Source, profiles: list[Profile]) -> tuple[pd.DataFrame, np.ndarray]:
    """Each subject's covariates in her earliest record at risk with the lowest duration, and her weight.

    A condition is not applied to a sample that has none of its columns. With no id, each row is a subject.
    """
    fit, equation = horizon.covariates.fit, horizon.covariates.block[0]
    spec, where, everyone = fit.spec, f"Equation '{equation}'", np.arange(len(source.frame))
    if source.frame.empty:
        raise ModelError(f"{source.name} has no rows.")
    if not source.has(spec.id):
        source = Source.of(source.frame.assign(**{spec.id: everyone}), source.name)
    if spec.frequency is None or source.has(spec.frequency):
        source = with_subjects(spec, source)
        everyone = np.arange(len(source.frame))
    sample, subject = read_sample(source, Survey(weight=fit.survey.weight), spec.id)
    records = RecordColumns(source, spec)
    records.included = everyone[sample.weights[subject] > 0]
    for condition in (spec.condition(), spec.equations[equation].condition(equation)):
        if condition is not None and any(map(source.has, condition.columns)):
            records.included = records.meeting(condition)
    rows = records.included
    keys = [records.column(name, where, rows) for name in (MONTH, horizon.duration) if source.has(name)]
    order = rows[np.lexsort([*keys, subject[rows]])]
    first = order[np.diff(subject[order], prepend=-1) != 0]
    names = [name for each in profiles for name in (*each.unset, *filter(source.has, anchors(each.moving)))]
    needed = {*anchors(names), *(name for name in names if name not in fit.about.with_blanks)}
    values = {
        name: (records.column if name in needed else records.with_blanks)(name, where, first)
        for name in names
    }
    return pd.DataFrame(values, range(len(first))), sample.weights[subject[first]]


def followed(horizon: Horizon, profile: Profile, entry: pd.DataFrame) -> tuple[list[np.ndarray], np.ndarray]:
    """Each equation's matrix, and by period and row of `entry` the place in it."""

    def path(value: Any) -> pd.Series:
        return pd.Series(list(value) if np.ndim(value) else [value] * horizon.periods)

    months = np.arange(horizon.periods)
    paths = {name: path(value) for name, value in profile.columns.items()}
    paths[horizon.duration] = pd.Series(horizon.pace.durations(interval(months, horizon.width)))
    variables = {name: path(value) for name, value in profile.variables.items()}
    phase, first = distinct_rows(
        [*paths.values(), *variables.values(), *[months] * bool(profile.moving)], horizon.periods
    )
    elapsed = np.repeat(first, len(entry))

    def spread(values: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
        return {name: each.iloc[elapsed].reset_index(drop=True) for name, each in values.items()}

    frame = entry.iloc[np.tile(np.arange(len(entry)), len(first))].reset_index(drop=True)
    columns = dict(frame.items()) | spread(paths)
    starts = [name for name, value in profile.columns.items() if not np.ndim(value)]
    frame = frame.assign(**{name: columns[name] for name in starts})
    months = horizon.pace.elapsed_months(elapsed)
    columns |= {name: horizon.clocks.at(name, frame, months) for name in profile.moving}
    matrices, place = horizon.covariates.matrices(columns, spread(variables), len(elapsed))
    return matrices, place.reshape(len(first), -1)[phase]


def on_entry(horizon: Horizon, profile: Profile, entry: pd.DataFrame) -> dict[str, Any]:
    """In the first month, the values that move, or that a profile leaves to the one row of `entry`."""
    single = {name: value for name, value in profile.columns.items() if not np.ndim(value)}
    frame = entry.assign(**single)
    return {
        name: (horizon.clocks.at(name, frame, np.zeros(1, int)) if name in profile.moving else frame[name])[0]
        for name in (*profile.unset, *profile.moving)
    }
