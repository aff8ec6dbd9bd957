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
from multiproc.files.source import Source, as_text
from multiproc.model.checks import support
from multiproc.model.design import build_design
from multiproc.model.specification.equation import Equation
from multiproc.model.specification.spec import ModelSpec
from multiproc.model.specification.variables import Variable, natural_levels
from multiproc.records.late_entry import is_entry_column
from multiproc.records.spells import MADE_COLUMNS
from multiproc.uncertainty.design_columns import design_role, likely_weights, replicate_weights
from multiproc.words import listing, loose

_MOST_CATEGORIES = 12
_HEADER = """\
# A starting point from `multiproc init`. Edit it, then: multiproc fit THIS_FILE DATA --out FOLDER
#
# Each [equations.NAME] is one hazard:
#   at_risk  picks its records;
#   event    is the column that counts its events;
#   formula  lists its covariates, such as x + C(group) + I(t**2) + bs(t, df=4) + x:group;
#   process  decides which correlations --single-process removes.
# Each list in `competing` is a set of exits from one state. [variables] cut columns into categories and
# name them for the tables. The priors are the defaults. docs/models.md has every setting.
"""


def _name(column: str) -> str:
    return column if column.isidentifier() else f"`{column}`"


def _is_count(column: str, values: pd.Series) -> bool:
    whole = pd.api.types.is_integer_dtype(values) and values.min() >= 0
    return whole and loose(column) in ("count", "freq", "frequency")


def usable_covariates(source: Source, taken: list[str], notes: list[str]) -> Iterator[str]:
    columns = source.others([*taken, *MADE_COLUMNS, "age_in_months"])
    if replicates := replicate_weights(source, columns):
        notes.append(f"{listing(replicates, 3)}: they look like replicate weights")
    for column in columns:
        if is_entry_column(column) or column in replicates:
            continue
        values = source.covariate(column)
        if re.search(r"weight|wgt", column.lower()) or likely_weights([column]):
            notes.append(f"{column}: it looks like a survey weight, and the fit is unweighted")
        elif _is_count(column, values):
            notes.append(f"{column}: it looks like a frequency; if it is, give it as --frequency")
        elif design_role(column):
            notes.append(f"{column}: it looks like part of a survey's design; see [survey] at the end")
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
            alone = base.replace(equations={name: equation}, competing=())
            design = build_design(alone, source)
        if support.unsupported_terms(design):
            return "a category has no events"
        return "a category is empty" if design.equations[0].basis.empty else None
    except ModelError as error:
        return " ".join(str(error).split()).split(". ")[0]


def supported_model(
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


def _with_levels(spec: ModelSpec, source: Source) -> ModelSpec:
    """Declare each column of categories, with the one that most subjects have as its reference.

    One that lacks a category in some equation's records stays undeclared, so that each takes those it has.
    """
    names = {name: equation.parsed(name).names for name, equation in spec.equations.items()}
    for column in dict.fromkeys(each for used in names.values() for each in used):
        if column in spec.variables or pd.api.types.is_numeric_dtype(values := source.covariate(column)):
            continue
        subjects = source.ids(spec.id).groupby(values.to_numpy(object)).nunique()
        variable = Variable(levels=natural_levels(values.dropna()), reference=as_text(subjects.idxmax()))
        declared = spec.replace(variables={**spec.variables, column: variable})
        if not any(
            _objection(declared, name, [_name(column)], source) for name in names if column in names[name]
        ):
            spec = declared
    return spec


def _survey_table(source: Source) -> str:
    columns = source.others(replicate_weights(source, source.frame.columns))
    guessed = dict(zip(["weight"], likely_weights(columns), strict=False))
    guessed |= {role: name for name in columns if (role := design_role(name))}
    lines = tomli_w.dumps({"survey": guessed or dict.fromkeys(("weight", "strata", "cluster"), "COLUMN")})
    advice = "check these guesses" if guessed else "name the columns that you have"
    return f"\n# For a survey's design, {advice} and remove each #.\n" + "".join(
        f"# {line}\n" for line in lines.splitlines()
    )


def commented_text(spec: ModelSpec, notes: list[str], source: Source) -> str:
    left_out = "".join(f"#   {' '.join(note.split())}\n" for note in notes)
    header = _HEADER + (f"#\n# Left out:\n{left_out}" if notes else "")
    return f"{header}\n{_with_levels(spec, source).to_toml()}{_survey_table(source)}"


def for_events(
    source: Source, subject: str, events: list[str], exposure: str | None, spells: Mapping[str, Any] | None
) -> str:
    """An equation for each event in each state. The exits from spells compete."""
    notes: list[str] = []
    keys = [name for name in ("process", "state") if source.has(name)]
    terms = ["t"] * source.has("t") + list(
        usable_covariates(source, [subject, *events, exposure or "", *keys], notes)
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
    return commented_text(
        supported_model(base, dict.fromkeys(equations, terms), source, notes), notes, source
    )
