"""A commented model file that runs on given records."""

import json
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import tomli_w

from multiproc.errors import ModelError
from multiproc.files.source import Source
from multiproc.histories.definitions import calendar_year
from multiproc.histories.states import PARTNERSHIPS, StateSpace
from multiproc.model import support
from multiproc.model.design import build_design
from multiproc.model.spec import Equation, ModelSpec
from multiproc.records.partnerships import COHORT, record_columns
from multiproc.records.spells import MADE_COLUMNS

_MOST_CATEGORIES = 12
_PAPERS_BACKGROUND = ("education", "social_class", "family_disruption")
_HEADER = """\
# A starting point from `multiproc init`. Edit it, then: multiproc fit THIS_FILE DATA --out FOLDER
#
# Each [equations.NAME] is one hazard:
#   at_risk  picks its records;
#   event    is the column that counts its events;
#   formula  lists its covariates, such as x + C(group) + I(t**2) + bs(t, df=4) + x:group;
#   process  decides which correlations --single-process removes.
# Each list in `competing` is a set of exits from one state. [variables] cut columns into categories and
# name them for the tables. [priors] holds the defaults. docs/models.md has every setting.
"""


def _name(column: str) -> str:
    return column if column.isidentifier() else f"`{column}`"


def _covariates(source: Source, taken: list[str], notes: list[str]) -> Iterator[str]:
    for column in source.others([*taken, *MADE_COLUMNS, "age_in_months"]):
        values = source.covariate(column)
        if re.search(r"weight|wgt", column.lower()):
            notes.append(f"{column}: it looks like a survey weight, and the fit is unweighted")
        elif not pd.api.types.is_numeric_dtype(values) and values.nunique() > _MOST_CATEGORIES:
            notes.append(f"{column}: it has {values.nunique():,} categories")
        else:
            yield _name(column)


def _objection(base: ModelSpec, name: str, terms: list[str], source: Source) -> str | None:
    """Why the records cannot support this equation with these terms, if they cannot."""
    try:
        equation = replace(base.equations[name], formula=" + ".join(terms) or "1")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            design = build_design(base.replace(equations={name: equation}, competing=()), source)
        if support.unsupported_terms(design):
            return "a category has no events"
        return "a category is empty" if design.equations[0].basis.empty else None
    except ModelError as error:
        return " ".join(str(error).split()).split(". ")[0]


def _supported(
    base: ModelSpec, wanted: Mapping[str, list[str]], source: Source, notes: list[str]
) -> ModelSpec:
    equations = {}
    for name, terms in wanted.items():
        if objection := _objection(base, name, [], source):
            notes.append(f"the equation {name}: {objection}")
            continue
        kept = terms if _objection(base, name, terms, source) is None else []
        for term in [] if kept else terms:
            objection = _objection(base, name, [*kept, term], source)
            notes += [f"{term} in {name}: {objection}"] * bool(objection)
            kept += [term] * (not objection)
        equations[name] = replace(base.equations[name], formula=" + ".join(kept) or "1")
    if not equations:
        raise ModelError("No equation can be fitted to these data:\n  " + "\n  ".join(notes))
    competing = [[name for name in group if name in equations] for group in base.competing]
    used = {variable for name, equation in equations.items() for variable in equation.parsed(name).names}
    variables = {name: variable for name, variable in base.variables.items() if name in used}
    return base.replace(
        equations=equations, competing=[group for group in competing if len(group) > 1], variables=variables
    )


def _text(spec: ModelSpec, notes: list[str]) -> str:
    left_out = "".join(f"#   {' '.join(note.split())}\n" for note in notes)
    return _HEADER + (f"#\n# Left out:\n{left_out}" if notes else "") + "\n" + tomli_w.dumps(spec.to_dict())


def _made_cohort(source: Source) -> list[str]:
    """The column of birth cohorts, if it is the records' own and not a covariate of the user's."""
    names = (COHORT, "first_month", "age_in_months")
    if not all(map(source.has, names)):
        return []
    cohort, month, age = (source.floats(source.column(name)) for name in names)
    return [COHORT] if (cohort == calendar_year(month - age)).all() else []


def for_partnerships(source: Source, space: StateSpace = PARTNERSHIPS) -> str:
    """The states' built-in model, with the user's covariates in place of Steele et al.'s background ones."""
    paper, notes = ModelSpec.load(space.model), list[str]()
    own = list(_covariates(source, [*record_columns(space), *_made_cohort(source)], notes))
    variables = {name: each for name, each in paper.variables.items() if name not in _PAPERS_BACKGROUND}
    wanted = {
        name: [
            term for term in " ".join(equation.formula.split()).split(" + ") if term not in _PAPERS_BACKGROUND
        ]
        + [term for term in own if term not in variables]
        for name, equation in paper.equations.items()
    }
    return _text(_supported(paper.replace(variables=variables), wanted, source, notes), notes)


def for_events(
    source: Source, subject: str, events: list[str], exposure: str | None, spells: Mapping[str, Any] | None
) -> str:
    """An equation for each event in each state. The exits from spells compete."""
    notes: list[str] = []
    keys = [name for name in ("process", "state") if source.has(name)]
    terms = ["t"] * source.has("t") + list(
        _covariates(source, [subject, *events, exposure or "", *keys], notes)
    )
    table = source.covariates([*keys, *events])
    equations: dict[str, Equation] = {}
    competing = []
    for values, rows in table.groupby(keys, observed=True) if keys else [((), table)]:
        at_risk = " and ".join(
            f"{key} == {json.dumps(value if isinstance(value, str) else float(value))}"
            for key, value in zip(keys, values, strict=True)
        )
        names = {
            re.sub(r"\W", "_", "_".join([*map(str, values), event])): event
            for event in events
            if rows[event].any()
        }
        process = next(map(str, values)) if "process" in keys else None
        equations |= {
            name: Equation(event, "1", at_risk=at_risk or None, process=process)
            for name, event in names.items()
        }
        competing += [list(names)] * (spells is not None and len(names) > 1)
    base = ModelSpec(id=subject, exposure=exposure, equations=equations, competing=competing, spells=spells)
    return _text(_supported(base, dict.fromkeys(equations, terms), source, notes), notes)
