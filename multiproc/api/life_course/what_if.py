"""What-if life courses from a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from multiproc.api.curves import checked_months
from multiproc.errors import ModelError
from multiproc.files.dates.months import century_month
from multiproc.files.settings import checked, is_kind, one_of, whole_number
from multiproc.histories.partnerships import SINGLE
from multiproc.histories.states import StateSpace
from multiproc.histories.wording import worded
from multiproc.model.parameters import Parameters
from multiproc.progress import Reporter
from multiproc.records.periods import PERIOD, YEAR
from multiproc.render.curves import CurveDraws, Curves
from multiproc.report.estimates import doubts, footing
from multiproc.results.fitted.contents import Fitted
from multiproc.simulator.calendar import AGE_IN_MONTHS, DATED, FIRST_MONTH, TIME_COLUMNS, period_begins
from multiproc.simulator.partnerships import what_if
from multiproc.simulator.partnerships.courses import check_whole_life, from_age_of, own_columns, space_of
from multiproc.simulator.partnerships.starts import HISTORY, read_start
from multiproc.uncertainty.drawn import Drawn
from multiproc.uncertainty.intervals import percent
from multiproc.words import listing, suggestion

_COURSE_DRAWS = 200
_EARLIER = ("previously_married", "previously_cohabited")
_STARTING_VALUES = ("age_at_start", *_EARLIER)


def _values(fit: Fitted, space: StateSpace, profile: Mapping[str, Any], has_history: bool) -> dict[str, Any]:
    """The profile, filled in with typical values. A whole life, or a given history, has no typical past."""
    typical, own, whole = fit.about.typical, own_columns(space), space.covers_whole_life
    known = [name for name in typical if name not in own or name in _STARTING_VALUES]
    known += _STARTING_VALUES * whole
    for name in profile:
        if name not in known:
            hint = "Give it in `history`." if name in HISTORY else suggestion(name, dict.fromkeys(known))
            raise ModelError(f"The profile cannot set '{name}'. {hint}")
    unset = (*_STARTING_VALUES, AGE_IN_MONTHS) if whole else _EARLIER * has_history
    values = {name: value for name, value in typical.items() if name in known and name not in unset}
    values |= {
        name: round(values[name])
        for name in ("age_at_start", *TIME_COLUMNS)
        if is_kind(values.get(name), float)
    }
    return values | dict(profile)


def _age(values: Mapping[str, Any], profile: Mapping[str, Any], history: Mapping[str, Any]) -> int | None:
    """In months, as she starts. What the user gave goes before what is typical."""
    if "age" in history:
        if {"age_at_start", AGE_IN_MONTHS} & set(profile):
            raise ModelError("Her age is in both `history` and the profile. Give it once.")
        return round(12 * history["age"])
    for given in (profile, values):
        if "age_at_start" in given:
            years = whole_number(given["age_at_start"], "age_at_start", 0, ModelError)
            return int(12 * years + history.get("duration", 0))
        if AGE_IN_MONTHS in given:
            return whole_number(given[AGE_IN_MONTHS], AGE_IN_MONTHS, 0, ModelError)
    return None


def _calendar(values: Mapping[str, Any], profile: Mapping[str, Any]) -> int:
    """The century month in which she starts: the first of her year or period."""
    for given in (profile, values):
        if FIRST_MONTH in given:
            return whole_number(given[FIRST_MONTH], FIRST_MONTH, 1, ModelError)
        if YEAR in given:
            return int(century_month(whole_number(given[YEAR], YEAR, 1700, ModelError), 1))
        if PERIOD in given:
            return period_begins(str(given[PERIOD]))
    return 1


def _question(
    fit: Fitted, state: str, profile: Mapping[str, Any], history: Mapping[str, Any], months: int, women: int
) -> tuple[what_if.Question, str]:
    """With the start in words."""
    space, from_age = space_of(fit.spec), from_age_of(fit.spec)
    if state == SINGLE.name and not space.covers_whole_life:
        raise ModelError("This model has only unions. To start while single, fit one such as life_course.")
    one_of(state, "start", space.names, ModelError)
    history = checked(history, "`history`", ModelError, None, HISTORY)
    values = _values(fit, space, profile, bool(history))
    age = _age(values, profile, history)
    if age is None and space.covers_whole_life:
        if state != SINGLE.name:
            raise ModelError(f'Say at what age the {state} starts, as in history={{"age": 24}}.')
        age = 12 * from_age
    past = {name: values[name] for name in _EARLIER if name in values} | history
    start = read_start(state, 12 * 100 if age is None else age, past, from_age)
    covariates = {
        name: value for name, value in values.items() if name not in (*_STARTING_VALUES, *TIME_COLUMNS)
    }
    shown = {} if age is None else {"age": f"{age / 12:.4g}"}
    shown |= covariates | {name: values[name] for name in DATED if name in values}
    shown |= {name: value for name, value in past.items() if name != "age"}
    given = listing((f"{name} = {value}" for name, value in shown.items()), 40)
    question = what_if.Question(start, covariates, _calendar(values, profile), months, women)
    return question, ("single" if state == SINGLE.name else f"in a {state}") + f" with {given}" * bool(given)


def life_courses(
    fit: Fitted,
    parameters: Parameters,
    scenarios: Mapping[str, Mapping[str, int]],
    profile: Mapping[str, Any],
    history: Mapping[str, Any],
    start: str,
    months: int,
    women: int,
    progress: bool,
) -> Curves:
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise ModelError(
            'Give scenarios by name, as in {"conception": {"conceive_in": 6}, "as it comes": {}}.'
        )
    space, sex = space_of(fit.spec), fit.about.data.origin.get("sex")
    if space.covers_whole_life:
        check_whole_life(fit.spec)
    each = max(1, whole_number(women, "women", 1000, ModelError) // (2 * _COURSE_DRAWS))
    question, described = _question(fit, start, profile, history, checked_months(months), each)
    draws, halves, outcomes = {}, {}, what_if.outcomes(space)
    with Reporter(progress).stage("Simulating life courses", 2 * len(scenarios), "runs") as stage:
        for scenario in scenarios.items():
            runs = []
            for seed in (fit.about.seed, fit.about.seed + 1):
                runs.append(what_if.follow(parameters, fit.thinned(_COURSE_DRAWS), question, scenario, seed))
                stage.advance()
            for outcome, a, b in zip(outcomes, *runs, strict=True):
                key = scenario[0], outcome[0], outcome[1]
                draws[key] = Drawn((a + b) / 2)
                halves[key] = (a - b) / 2
    notes = [
        *doubts(fit),
        worded(f"From {women:,} simulated women who start ", sex)
        + f"{described}; {percent(fit.level)} bands.",
        footing({"": fit}),
        worded(what_if.ASSUMPTIONS, sex),
    ]
    labels = {name: name.capitalize() for _, name in outcomes}
    return Curves(CurveDraws(np.arange(1, months + 1), draws, fit.level, halves), labels, notes)
