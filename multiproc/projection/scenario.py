"""A scenario file: its population, rates, assumptions and constraints."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.files.atomic import PathLike
from multiproc.files.settings import Kind, checked, is_kind, one_of, read_toml, whole_number
from multiproc.files.source import Source
from multiproc.files.tables import open_table
from multiproc.projection import inputs
from multiproc.projection.dynamics import MODELS
from multiproc.projection.inputs import DEAD, Axes, National
from multiproc.projection.smoothing import CountedRates
from multiproc.words import loose

STATUSES = ("never_married", "married", "divorced", "widowed")
PRINCIPAL = "principal"
_TABLES = (
    *("population", "shares", "rates", "rate_draws", "mortality"),
    *("migrants", "entrants", "national", "cohabitation"),
)
_SETTINGS: dict[str, Kind] = {
    **dict.fromkeys(("title", "model"), str),
    **dict.fromkeys(("statuses", "sexes", "ages", "assumptions", "equal", "notes"), list),
    "smoothing": (float, str),
    **dict.fromkeys(("two_sex", "steady_entrants"), bool),
    "variants": dict,
    "draws": int,
    "seed": int,
}
_FLOW: dict[str, Kind] = {**dict.fromkeys(("sex", "origin", "destination"), (str, list)), "ages": list}
_MOST_YEARS, _OLDEST = 300, 150


@dataclass(frozen=True)
class Assumption:
    flows: np.ndarray  # which rates it multiplies
    by_year: np.ndarray


@dataclass(frozen=True)
class Scenario:
    """Arrays run over (year,) sex, age, status; rates over sex, age, origin, destination."""

    settings: Mapping[str, Any]
    years: list[int]  # of the stocks: one more than of the flows
    axes: Axes
    population: np.ndarray
    rates: np.ndarray
    counted: Mapping[tuple[int, int, int], CountedRates]
    rate_draws: np.ndarray | None
    migrants: np.ndarray | None
    entrants: np.ndarray | None
    national: National | None
    cohabiting: np.ndarray | None
    equalities: Mapping[str, np.ndarray]  # weights on the events, whose sum must be 0
    variants: Mapping[str, list[Assumption]]

    @property
    def model(self) -> str:
        return str(self.settings.get("model", MODELS[0]))

    @property
    def open_ended(self) -> bool:
        """Whether the last age holds all who are older too. If not, those who pass it leave."""
        return "ages" not in self.settings

    def rates_in(self, variant: str, step: int, initial: np.ndarray) -> np.ndarray:
        for each in self.variants[variant]:
            initial = np.where(each.flows, initial * each.by_year[step], initial)
        return initial


def _flows(table: Mapping[str, Any], axes: Axes, where: str) -> np.ndarray:
    """The transitions that a table picks. Leaving out `destination` means any but death."""
    full, chosen = inputs.rate_axes(axes), []
    for name, labels in full.items():
        if name == "age":
            span = table.get("ages", [labels[0], labels[-1]])
            if (
                len(span) != 2
                or not all(is_kind(age, int) for age in span)
                or not labels[0] <= span[0] <= span[1] <= labels[-1]
            ):
                raise DataError(
                    f"{where}: `ages` must be a first and a last age from {labels[0]} to {labels[-1]}."
                )
            wanted: Any = range(span[0], span[1] + 1)
        else:
            wanted = [
                loose(each)
                for each in np.atleast_1d(table.get(name, [each for each in labels if each != DEAD]))
            ]
            for each in wanted:
                one_of(each, f"{where}, {name}", labels, DataError)
        chosen.append(np.isin(labels, wanted))
    return np.einsum("s,a,o,d->saod", *chosen)


def _assumptions(
    tables: Sequence[Any], axes: Axes, years: list[int], rates: np.ndarray, owner: str
) -> list[Assumption]:
    found = []
    for number, table in enumerate(tables, 1):
        where = f"Assumption {number}{owner}"
        given = checked(table, where, DataError, {"multipliers": dict}, _FLOW)
        points = {str(year): value for year, value in given["multipliers"].items()}
        if not points or not all(
            year.isdigit() and is_kind(value, float) and 0 <= value <= 100 for year, value in points.items()
        ):
            raise DataError(
                f"{where}: `multipliers` must map years to numbers from 0 to 100, as in "
                f"{{ 2030 = 1.0, 2050 = 0.8 }}."
            )
        flows = _flows(given, axes, where)
        if not rates[flows].any():
            raise DataError(f"{where} picks only rates that are 0. Check its origin and destination.")
        found.append(
            Assumption(flows, np.interp(years, *np.array(sorted((int(y), v) for y, v in points.items())).T))
        )
    return found


def _equalities(settings: Mapping[str, Any], axes: Axes) -> dict[str, np.ndarray]:
    tables, usual = (
        list(settings.get("equal", [])),
        set(STATUSES[1:]) <= set(axes["status"]) and len(axes["sex"]) == 2,
    )
    if "two_sex" not in settings and not usual and len(axes["sex"]) == 2 and not tables:
        raise DataError(
            "With statuses of your own, state the two-sex constraints under [[equal]], or set two_sex = "
            "false."
        )
    if settings.get("two_sex", usual):
        if not usual:
            raise DataError(
                "`two_sex` needs two sexes, and the statuses married, divorced and widowed. Use [[equal]] "
                "instead."
            )
        first, second = axes["sex"]
        events = {
            "marriages": {"destination": "married"},
            "divorces": {"origin": "married", "destination": "divorced"},
        }
        tables += [
            {
                "name": f"equal {name} of the sexes",
                "left": flow | {"sex": first},
                "right": flow | {"sex": second},
            }
            for name, flow in events.items()
        ]
        tables += [
            {
                "name": f"{dying} married deaths equal {left} widowings",
                "left": {"sex": dying, "origin": "married", "destination": DEAD},
                "right": {"sex": left, "origin": "married", "destination": "widowed"},
            }
            for dying, left in ((first, second), (second, first))
        ]
    found = {}
    for number, table in enumerate(tables, 1):
        given = checked(table, f"Constraint {number}", DataError, {"name": str, "left": dict, "right": dict})
        if given["name"] in found:
            raise DataError(f"Two constraints are called '{given['name']}'. Rename one.")
        left, right = (
            _flows(checked(given[side], given["name"], DataError, None, _FLOW), axes, given["name"])
            for side in ("left", "right")
        )
        found[given["name"]] = 1.0 * left - right
    return found


def _axes(settings: Mapping[str, Any], population: Source) -> Axes:
    ages, statuses = (
        population.numbers("age", whole=True),
        [loose(each) for each in settings.get("statuses", STATUSES)],
    )
    population.refuse((ages < 0) | (ages > _OLDEST), "age", f"is not an age from 0 to {_OLDEST}. Correct it.")
    sexes = [loose(each) for each in settings.get("sexes", ("male", "female"))]
    if "ages" in settings:
        span = settings["ages"]
        if (
            len(span) != 2
            or not all(is_kind(age, int) for age in span)
            or not 0 <= span[0] < span[1] <= _OLDEST
        ):
            raise DataError(f"`ages` must be a first and a later last age, from 0 to {_OLDEST}.")
        ages = np.array(span)
    if len(set(ages)) < 2:
        raise DataError(f"{population.name} needs at least two ages, of which the last is open.")
    if (
        not 0 < len(statuses) == len(set(statuses)) <= 20
        or DEAD in statuses
        or not 0 < len(sexes) == len(set(sexes)) <= 4
    ):
        raise DataError(
            f"`statuses` and `sexes` must list different names, at most 20 and 4, and none of them '{DEAD}'."
        )
    return {"sex": sexes, "age": list(range(int(ages.min()), int(ages.max()) + 1)), "status": statuses}


def _entrants(source: Source, years: list[int], axes: Axes) -> np.ndarray:
    source = source if source.has("status") else source.with_columns({"status": axes["status"][0]})
    return inputs.by_year(source, years, {"sex": axes["sex"], "status": axes["status"]}, "count", ("status",))


def _base_population(sources: Mapping[str, Source], axes: Axes) -> np.ndarray:
    source = inputs.within(sources["population"], "age", axes["age"])
    source = inputs.of_sexes(source, axes) if "shares" in sources else source
    counts = inputs.amounts(source, "count")
    if source.has("status") or "shares" not in sources:
        return inputs.as_array(source, axes, counts)
    table = inputs.within(sources["shares"], "age", axes["age"])
    shares = inputs.as_array(table, axes, inputs.amounts(table, "proportion", 1), ("status",))
    if not np.allclose(shares.sum(axis=-1), 1, atol=1e-3):
        raise DataError(f"{table.name}: the proportions of each sex and age must sum to 1. Correct them.")
    totals = inputs.as_array(source, {"sex": axes["sex"], "age": axes["age"]}, counts)
    return totals[..., None] * shares / shares.sum(axis=-1, keepdims=True)


def _check_together(settings: Mapping[str, Any], where: str) -> None:
    for key, other in (
        ("ages", "national"),
        ("steady_entrants", "national"),
        ("steady_entrants", "entrants"),
    ):
        if settings.get(key) and other in settings:
            raise DataError(f"{where}: `{key}` cannot go with `{other}`. Remove one of them.")


def read_scenario(scenario: PathLike | Mapping[str, Any]) -> Scenario:
    """From a file, whose tables are found from its folder; or from its settings, whose tables may be
    DataFrames."""
    table, folder = (
        (scenario, Path())
        if isinstance(scenario, Mapping)
        else (read_toml(scenario, DataError), Path(scenario).parent)
    )
    where = "The scenario" if isinstance(scenario, Mapping) else str(scenario)
    shown = {
        key: "" if key in _TABLES and isinstance(value, pd.DataFrame | os.PathLike) else value
        for key, value in table.items()
    }
    settings = checked(
        shown,
        where,
        DataError,
        {"start": int, "years": int, "population": str, "rates": str},
        {**_SETTINGS, **dict.fromkeys(_TABLES, str)},
    )
    _check_together(settings, where)
    sources = {
        key: open_table(table[key] if isinstance(table[key], pd.DataFrame) else folder / table[key], key)
        for key in _TABLES
        if key in table
    }
    one_of(settings.get("model", MODELS[0]), "model", MODELS, DataError)
    smoothing = settings.get("smoothing", "auto")
    if smoothing != "auto" and (isinstance(smoothing, str) or smoothing < 0):
        raise DataError(f'{where}: `smoothing` must be "auto", or a number from 0 up.')
    if whole_number(settings["years"], "years", 1, DataError) > _MOST_YEARS:
        raise DataError(f"{where}: `years` counts the years to project, and the limit is {_MOST_YEARS}.")
    years, axes = (
        list(range(settings["start"], settings["start"] + settings["years"] + 1)),
        _axes(settings, sources["population"]),
    )
    population = _base_population(sources, axes)
    rates, counted = inputs.initial_rates(sources["rates"], axes, smoothing, sources.get("mortality"))
    steady = np.repeat(population[None, :, 0], settings["years"], axis=0)

    shared = _assumptions(settings.get("assumptions", []), axes, years, rates, "")
    variants = {PRINCIPAL: shared}
    for name, each in settings.get("variants", {}).items():
        own = checked(each, f"Variant '{name}'", DataError, {"assumptions": list})["assumptions"]
        variants[name] = shared + _assumptions(own, axes, years, rates, f" of variant '{name}'")

    def optional(key: str, read: Any) -> Any:
        return read(sources[key]) if key in sources else None

    return Scenario(
        settings,
        years,
        axes,
        population,
        rates,
        counted,
        optional("rate_draws", lambda source: inputs.supplied_draws(source, axes, rates)),
        optional(
            "migrants",
            lambda source: inputs.by_year(source, years[:-1], axes, "count", ("status",), signed=True),
        ),
        steady
        if settings.get("steady_entrants")
        else optional("entrants", lambda source: _entrants(source, years[:-1], axes)),
        optional(
            "national", lambda source: inputs.national_flows(source, years, axes, population.sum(axis=-1))
        ),
        optional(
            "cohabitation",
            lambda source: inputs.by_year(source, years, axes, "proportion", ("status",), most=1),
        ),
        _equalities(settings, axes),
        variants,
    )
