"""Running a scenario's variants and draws, and labelling the results."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from multiproc.errors import DataError, warn
from multiproc.files.atomic import PathLike
from multiproc.files.settings import whole_number
from multiproc.machine import require_memory
from multiproc.projection.inputs import DEAD, MOST_RATE
from multiproc.projection.large_moves import warn_of_large_moves
from multiproc.projection.result import Projection
from multiproc.projection.scenario import Scenario, read_scenario
from multiproc.projection.stepping import Flows, Stepper, Year
from multiproc.uncertainty.intervals import USUAL_LEVEL, checked_level, limits_of_draws

_STOCK = ("year", "sex", "age", "status")


def _drawn_rates(scenario: Scenario, count: int, seed: int) -> Iterator[np.ndarray]:
    if scenario.rate_draws is not None:
        yield from scenario.rate_draws[:count]
        return
    rng = np.random.default_rng(seed)
    for _ in range(count):
        rates = scenario.rates.copy()
        for (sex, origin, destination), series in scenario.counted.items():
            drawn = series.draw(rng)
            if scenario.yearly_rates is not None:  # the counts may be of another year than the first
                ratio = np.divide(drawn, series.rates, out=np.ones_like(drawn), where=series.rates > 0)
                drawn = rates[sex, :, origin, destination] * ratio
            rates[sex, :, origin, destination] = drawn.clip(max=MOST_RATE)
        yield rates


def _stocks(scenario: Scenario, years: list[Year]) -> np.ndarray:
    return np.array([scenario.population, *(year.stock for year in years)])


def _central(scenario: Scenario, years: list[Year]) -> xr.Dataset:
    def stacked(side: str, name: str) -> np.ndarray:
        flows: list[Flows] = [getattr(year, side) for year in years]
        return np.array([getattr(each, name) for each in flows])

    dims = {
        "events": ("sex", "age", "origin", "destination"),
        "migrants": _STOCK[1:],
        "entrants": ("sex", "status"),
    }
    variables: dict[str, Any] = {"population": (_STOCK, _stocks(scenario, years))}
    for name, own in dims.items():
        variables |= {
            name: (("period", *own), stacked("after", name)),
            f"unadjusted_{name}": (("period", *own), stacked("before", name)),
        }
    if scenario.cohabiting is not None:
        variables["cohabiting"] = (_STOCK, variables["population"][1] * scenario.cohabiting)
    return xr.Dataset(variables)


def _bands(scenario: Scenario, central: xr.Dataset, stocks: np.ndarray, level: float) -> xr.Dataset:
    """From (draw, year, sex, age, status). A total's interval is not the sum of its ages', so both are
    kept."""
    variables: dict[str, Any] = {}
    for name, values in {
        "population": stocks,
        **({} if scenario.cohabiting is None else {"cohabiting": stocks * scenario.cohabiting}),
    }.items():
        variables[f"{name}_draws"] = (("draw", "year", "sex", "status"), values.sum(axis=3))
        for side, quantiles in (
            limits_of_draws(values, level).holding(central[name].to_numpy())._asdict().items()
        ):
            variables[f"{name}_{side}"] = (_STOCK, quantiles)
    return xr.Dataset(variables)


def _count_draws(scenario: Scenario, draws: int | None) -> int:
    supplied = 0 if scenario.rate_draws is None else len(scenario.rate_draws)
    count = whole_number(
        scenario.settings.get("draws", supplied) if draws is None else draws, "draws", 0, DataError
    )
    if count > supplied and (supplied or not scenario.counted):
        raise DataError(
            f"{count} draws need rates given as events and exposure, or that many under `rate_draws`; there "
            f"are {supplied}."
        )
    require_memory(
        4 * 8 * count * len(scenario.years) * scenario.population.size,
        f"A projection with {count:,} draws",
        "Use fewer.",
    )
    return count


def project(
    scenario: PathLike | Mapping[str, Any],
    *,
    draws: int | None = None,
    seed: int | None = None,
    level: float = USUAL_LEVEL,
) -> Projection:
    """Project a population by age, sex and status. docs/projection.md describes the scenario.

    Args:
        scenario: A scenario file, or its settings as a dictionary, in which the tables may be DataFrames.
        draws: How many draws of the rates to carry through to intervals, in place of the scenario's number.
        seed: For draws from the counts, in place of the scenario's; by default 0.
        level: Of the intervals, such as 0.9.

    Returns:
        The projection of every variant, as labelled arrays and tables.
    """
    level = checked_level(level)
    with threadpool_limits(1):  # the matrices are so small that more threads only wait for each other
        plan = read_scenario(scenario)
    count, seed = (
        _count_draws(plan, draws),
        whole_number(plan.settings.get("seed", 0) if seed is None else seed, "seed", 0, DataError),
    )
    possible = plan.rates > 0
    for more in (plan.rate_draws, plan.yearly_rates):
        possible |= False if more is None else (more > 0).any(axis=0)
    stepper, results = Stepper(plan, np.broadcast_to(possible.any(axis=1, keepdims=True), possible.shape)), []
    with threadpool_limits(1):
        for variant in plan.variants:
            years = list(stepper.run(variant, plan.rates))
            if floored := [year for year, each in zip(plan.years, years, strict=False) if each.floored]:
                warn(
                    f"Variant '{variant}': from {floored[0]}, some flows were cut to keep a stock from going "
                    "negative. See the adjustments."
                )
            warn_of_large_moves(plan, variant, years)
            result = _central(plan, years)
            if count:  # every variant gets the same draws
                stocks = np.array(
                    [
                        _stocks(plan, list(stepper.run(variant, rates)))
                        for rates in _drawn_rates(plan, count, seed)
                    ]
                )
                result = result.merge(_bands(plan, result, stocks, level))
            results.append(result)
    coords = {
        **plan.axes,
        "year": plan.years,
        "period": plan.years[:-1],
        "origin": plan.axes["status"],
        "destination": [*plan.axes["status"], DEAD],
    }
    data = xr.concat(results, pd.Index(list(plan.variants), name="variant", dtype=object)).assign_coords(
        coords
    )
    return Projection(
        data.assign_attrs(title=plan.settings.get("title", "Projection"), model=plan.model, level=level), plan
    )
