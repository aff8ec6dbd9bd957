"""A scenario file: its population, rates, assumptions and constraints."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.ages import OLDEST
from multiproc.files.atomic import PathLike
from multiproc.files.published_numbers import amounts
from multiproc.files.settings import Kind, checked, is_kind, one_of, read_toml, whole_number
from multiproc.files.source import Source
from multiproc.files.tables import ReadOptions, open_table
from multiproc.projection import inputs
from multiproc.projection.dynamics import MODELS, by_age_at_start
from multiproc.projection.equalities import (
    DERIVED_WIDOWHOOD,
    FLOW_KEYS,
    STATUSES,
    derive_widowhood,
    has_two_sexes,
    picked_flows,
    read_equalities,
)
from multiproc.projection.inputs import DEAD, Axes, National
from multiproc.projection.published import plain_table
from multiproc.projection.rate_tables import Counted, RateReader
from multiproc.words import loose

AT_START, AT_EVENT = "at_start", "at_event"
PRINCIPAL = "principal"
_TABLES = (
    *("population", "shares", "rates", "rate_draws", "mortality"),
    *("migrants", "entrants", "national", "cohabitation"),
)
_SETTINGS: dict[str, Kind] = {
    **dict.fromkeys(("title", "model", "rate_ages", "decimal", "encoding"), str),
    "rates_per": float,
    **dict.fromkeys(("statuses", "sexes", "ages", "assumptions", "equal", "notes"), list),
    "smoothing": (float, str),
    **dict.fromkeys(("two_sex", "steady_entrants"), bool),
    "variants": dict,
    "draws": int,
    "seed": int,
}
_SEXES = ("male", "female")
_MOST_YEARS = 300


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
    yearly_rates: np.ndarray | None  # if the tables' rates differ by year; `rates` are then the first year's
    derived: np.ndarray  # the rates that only say where a constraint is to put a flow
    counted: Counted
    rate_draws: np.ndarray | None
    migrants: np.ndarray | None
    entrants: np.ndarray | None
    national: National | None
    cohabiting: np.ndarray | None
    equalities: Mapping[str, np.ndarray]  # weights on the events, whose sum must be 0
    variants: Mapping[str, list[Assumption]]
    notes: list[str]  # on how its tables were read

    @property
    def model(self) -> str:
        return str(self.settings.get("model", MODELS[0]))

    @property
    def open_ended(self) -> bool:
        """Whether the last age holds all who are older too. If not, those who pass it leave."""
        return "ages" not in self.settings

    @property
    def at_event(self) -> bool:
        """Whether its rates are by age at the event, and not by age at the start of the year."""
        return self.settings.get("rate_ages") == AT_EVENT

    def rates_at_start(self, variant: str, step: int, initial: np.ndarray) -> np.ndarray:
        """What `rates_in` gives, for the people of each age at the start of the year."""
        rates = self.rates_in(variant, step, initial)
        return by_age_at_start(rates) if self.at_event else rates

    def rates_in(self, variant: str, step: int, initial: np.ndarray) -> np.ndarray:
        """A year's rates, by the ages of the tables. `initial` are the first year's, or a draw of them."""
        if self.yearly_rates is not None:
            drawn = np.divide(initial, self.rates, out=np.ones_like(initial), where=self.rates > 0)
            initial = self.yearly_rates[step] * drawn
        for each in self.variants[variant]:
            initial = np.where(each.flows, initial * each.by_year[step], initial)
        return initial


def _assumptions(
    tables: Sequence[Any], axes: Axes, years: list[int], rates: np.ndarray, owner: str
) -> list[Assumption]:
    found = []
    for number, table in enumerate(tables, 1):
        where = f"Assumption {number}{owner}"
        given = checked(table, where, DataError, {"multipliers": dict}, FLOW_KEYS)
        points = {str(year): value for year, value in given["multipliers"].items()}
        if not points or not all(
            year.isdigit() and is_kind(value, float) and 0 <= value <= 100 for year, value in points.items()
        ):
            raise DataError(
                f"{where}: `multipliers` must map years to numbers from 0 to 100, as in "
                f"{{ 2030 = 1.0, 2050 = 0.8 }}."
            )
        flows = picked_flows(given, axes, where)
        if not rates[flows].any():
            raise DataError(f"{where} picks only rates that are 0. Check its origin and destination.")
        found.append(
            Assumption(flows, np.interp(years, *np.array(sorted((int(y), v) for y, v in points.items())).T))
        )
    return found


def _axes(settings: Mapping[str, Any], population: Source) -> Axes:
    ages, statuses = (
        population.numbers("age", whole=True),
        [loose(each) for each in settings.get("statuses", STATUSES)],
    )
    sexes = [loose(each) for each in settings.get("sexes", _SEXES)]
    if "ages" in settings:
        span = settings["ages"]
        if (
            len(span) != 2
            or not all(is_kind(age, int) for age in span)
            or not 0 <= span[0] < span[1] <= OLDEST
        ):
            raise DataError(f"`ages` must be a first and a later last age, from 0 to {OLDEST}.")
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
    counts = amounts(source, "count")
    if source.has("status") or "shares" not in sources:
        return inputs.as_array(source, axes, counts)
    table = inputs.within(sources["shares"], "age", axes["age"])
    shares = inputs.as_array(table, axes, amounts(table, "proportion", 1), ("status",))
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


def _checked_settings(table: Mapping[str, Any], where: str) -> dict[str, Any]:
    shown = {
        key: "" if key in _TABLES and isinstance(value, pd.DataFrame | os.PathLike) else value
        for key, value in table.items()
    }
    needed: dict[str, Kind] = {"start": int, "years": int, "population": str, "rates": str}
    settings = checked(shown, where, DataError, needed, {**_SETTINGS, **dict.fromkeys(_TABLES, str)})
    _check_together(settings, where)
    one_of(settings.get("model", MODELS[0]), "model", MODELS, DataError)
    one_of(settings.get("rate_ages", AT_START), "rate_ages", (AT_START, AT_EVENT), DataError)
    one_of(settings.get("decimal", "."), "decimal", (".", ","), DataError)
    smoothing = settings.get("smoothing", "auto")
    if smoothing != "auto" and (isinstance(smoothing, str) or smoothing < 0):
        raise DataError(f'{where}: `smoothing` must be "auto", or a number from 0 up.')
    if not settings.get("rates_per", 1) > 0:
        raise DataError(f"{where}: `rates_per` must be above 0, such as 1000.")
    if whole_number(settings["years"], "years", 1, DataError) > _MOST_YEARS:
        raise DataError(f"{where}: `years` counts the years to project, and the limit is {_MOST_YEARS}.")
    return settings


def _tables(
    table: Mapping[str, Any], folder: Path, settings: Mapping[str, Any], notes: list[str]
) -> tuple[dict[str, Source], Axes]:
    """The scenario's tables in plain form, and the axes that its population has."""
    decimal = settings.get("decimal")
    options = ReadOptions(encoding=settings.get("encoding"), decimal=decimal)
    sexes = [loose(each) for each in settings.get("sexes", _SEXES)]

    def read(key: str, oldest: int | None) -> Source:
        own = table[key] if isinstance(table[key], pd.DataFrame) else folder / table[key]
        return plain_table(open_table(own, key, options), sexes, decimal, oldest, notes)

    population = read("population", 0 if "ages" in settings else None)
    axes = _axes(settings, population)
    others = {key: read(key, axes["age"][-1]) for key in _TABLES[1:] if key in table}
    return {"population": population, **others}, axes


def _variants(
    settings: Mapping[str, Any], axes: Axes, years: list[int], rates: np.ndarray
) -> dict[str, list[Assumption]]:
    shared = _assumptions(settings.get("assumptions", []), axes, years, rates, "")
    variants = {PRINCIPAL: shared}
    for name, each in settings.get("variants", {}).items():
        own = checked(each, f"Variant '{name}'", DataError, {"assumptions": list})["assumptions"]
        variants[name] = shared + _assumptions(own, axes, years, rates, f" of variant '{name}'")
    return variants


def _question(plan: Scenario, where: str) -> None:
    """Warn of what a scenario leaves unsaid, and that changes its results."""
    if "rate_ages" not in plan.settings:
        warn(
            f"{where} does not say which age its rates are by, so they were taken to be by age at the start "
            "of the year. If they are by age at the event, as offices publish them, set rate_ages = "
            f'"{AT_EVENT}"; if not, rate_ages = "{AT_START}".'
        )
    if plan.entrants is None and plan.national is None:
        warn(
            f"{where}: nobody enters at the youngest age, {plan.axes['age'][0]}, so the population empties "
            "from below. Give `entrants`, with counts of 0 if that is meant; or set steady_entrants = true."
        )


def read_scenario(scenario: PathLike | Mapping[str, Any]) -> Scenario:
    """From a file, whose tables are found from its folder; or from settings, whose tables may be frames."""
    if isinstance(scenario, Mapping):
        table, folder, where = scenario, Path(), "The scenario"
    else:
        table, folder, where = read_toml(scenario, DataError), Path(scenario).parent, str(scenario)
    settings = _checked_settings(table, where)
    years = list(range(settings["start"], settings["start"] + settings["years"] + 1))
    notes: list[str] = []
    sources, axes = _tables(table, folder, settings, notes)
    population = _base_population(sources, axes)

    reader = RateReader(
        axes, settings.get("smoothing", "auto"), settings.get("rates_per"), "ages" not in settings
    )
    rates, counted = reader.in_year(sources["rates"], sources.get("mortality"), years[0])
    reader.question_deaths(sources.get("mortality", sources["rates"]).name, rates)
    yearly = reader.by_year(sources["rates"], sources.get("mortality"), years)
    derived = np.zeros(rates.shape, bool)
    if has_two_sexes(settings, axes):
        derived = derive_widowhood(rates if yearly is None else yearly, axes)
        rates = rates if yearly is None else yearly[0]
    if derived.any():
        notes.append(DERIVED_WIDOWHOOD)
        warn(f"{where}: {DERIVED_WIDOWHOOD} For other ages, give rates from married to widowed.")
    ever = rates if yearly is None else yearly.max(axis=0)

    def optional(key: str, read: Callable[[Source], Any]) -> Any:
        return read(sources[key]) if key in sources else None

    entrants = optional("entrants", lambda source: _entrants(source, years[:-1], axes))
    if settings.get("steady_entrants"):
        entrants = np.repeat(population[None, :, 0], settings["years"], axis=0)
    plan = Scenario(
        settings=settings,
        years=years,
        axes=axes,
        population=population,
        rates=rates,
        yearly_rates=yearly,
        derived=derived,
        counted=counted,
        rate_draws=optional("rate_draws", lambda source: reader.draws(source, rates)),
        migrants=optional(
            "migrants",
            lambda source: inputs.by_year(source, years[:-1], axes, "count", ("status",), signed=True),
        ),
        entrants=entrants,
        national=optional(
            "national", lambda source: inputs.national_flows(source, years, axes, population.sum(axis=-1))
        ),
        cohabiting=optional(
            "cohabitation",
            lambda source: inputs.by_year(source, years, axes, "proportion", ("status",), most=1),
        ),
        equalities=read_equalities(settings, axes, ever),
        variants=_variants(settings, axes, years, ever),
        notes=notes,
    )
    _question(plan, where)
    return plan
