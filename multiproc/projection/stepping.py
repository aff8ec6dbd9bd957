"""The projection, a year at a time: events from the rates, then consistency, then a birthday."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from multiproc.errors import DataError
from multiproc.projection.consistency import Constraints, adjust
from multiproc.projection.dynamics import person_years
from multiproc.projection.scenario import Scenario

_SLACK_WEIGHT = 1e4  # so large that keeping a stock from going negative is all that it does
_DERIVED_WEIGHT = 1e6  # so large that a derived flow moves to meet the one that it is derived from


@dataclass(frozen=True)
class Flows:
    """One year's flows, by age at its start. Entrants join at its end, at the youngest age."""

    events: np.ndarray
    migrants: np.ndarray
    entrants: np.ndarray

    def change(self) -> np.ndarray:
        return self.events[..., :-1].sum(axis=-2) - self.events.sum(axis=-1) + self.migrants


@dataclass(frozen=True)
class Year:
    before: Flows
    after: Flows
    stock: np.ndarray  # at the start of the next year
    floored: bool  # whether some stock had to be kept from going negative


class Stepper:
    """The flows are adjusted as one vector: the events that can happen, the migrants, and the entrants."""

    def __init__(self, scenario: Scenario, possible: np.ndarray) -> None:
        self.scenario, self.possible, shape = scenario, possible, scenario.population.shape
        sex, age, self.origin, self.destination = np.nonzero(possible)
        self.cell, cells = sex * shape[1] + age, shape[0] * shape[1]
        self.bounds = np.cumsum([len(sex), cells * shape[2]])
        deaths = np.where(self.destination == shape[2], self.cell, 2 * cells + shape[0])
        self.group = np.concatenate([deaths, np.repeat(cells + np.arange(cells + shape[0]), shape[2])])
        self.signed = (self.group >= cells) & (self.group < 2 * cells)
        if scenario.national is None:
            self.group = 0 * self.group
        self.rows = np.zeros((len(scenario.equalities), len(self.group)))
        for row, weights in zip(self.rows, scenario.equalities.values(), strict=True):
            row[: len(sex)] = weights[possible]

    def _expected(self, step: int, stock: np.ndarray, rates: np.ndarray) -> Flows:
        scenario, national = self.scenario, self.scenario.national
        entrants, migrants = np.zeros(stock.shape[::2]), np.zeros(stock.shape)
        if (
            national is not None
        ):  # unless the scenario says more, entrants are in the first status, and migrants like the rest
            entrants[:, 0], migrants = (
                national.entrants[step],
                national.migrants[step][..., None] * _shares(stock),
            )
        entrants = entrants if scenario.entrants is None else scenario.entrants[step]
        migrants = migrants if scenario.migrants is None else scenario.migrants[step]
        return Flows(
            rates * person_years(stock, migrants, rates, scenario.model).clip(0)[..., None],
            migrants,
            entrants,
        )

    def _stock_row(self, place: int) -> np.ndarray:
        """How each flow changes one stock."""
        (cell, status), row = divmod(place, len(self.scenario.axes["status"])), np.zeros(len(self.group))
        row[: self.bounds[0]] = (self.cell == cell) * (
            1.0 * (self.destination == status) - (self.origin == status)
        )
        row[self.bounds[0] + place] = 1
        return row

    def _name(self, groups: int, floors: list[int], number: int) -> str:
        axes, shape = self.scenario.axes, self.scenario.population.shape
        names, cells = list(self.scenario.equalities), shape[0] * shape[1]
        if number >= groups + len(names):
            sex, age, status = map(int, np.unravel_index(floors[number - groups - len(names)], shape))
            return f"no negative stock ({axes['sex'][sex]}, {axes['status'][status]}, age {axes['age'][age]})"
        if number >= groups:
            return f"'{names[number - groups]}'"
        if number >= 2 * cells:
            return f"national entrants ({axes['sex'][number - 2 * cells]})"
        sex, age = divmod(number % cells, shape[1])
        return (
            f"national {'deaths' if number < cells else 'migrants'} ({axes['sex'][sex]}, age "
            f"{axes['age'][age]})"
        )

    def _consistent(self, step: int, stock: np.ndarray, flows: Flows) -> tuple[Flows, bool]:
        national, floors = self.scenario.national, list[int]()
        totals = (
            np.zeros(0)
            if national is None
            else np.concatenate([each[step].ravel() for each in vars(national).values()])
        )
        counts = np.concatenate([flows.events[self.possible], flows.migrants.ravel(), flows.entrants.ravel()])
        weights = np.abs(counts)
        weights[: self.bounds[0]][self.scenario.derived[self.possible]] *= _DERIVED_WEIGHT
        if national is not None:  # migrants that the scenario has none of go by the stock's shares
            moving = np.abs(flows.migrants)
            weights[self.bounds[0] : self.bounds[1]] = np.where(
                moving.any(axis=-1, keepdims=True), moving, _shares(stock)
            ).ravel()
        while True:
            # Each stock that would go negative gets a row, and a count of its own that cannot.
            n = len(floors)
            rows = np.vstack([self.rows, *map(self._stock_row, floors)]) if n else self.rows
            slack = _SLACK_WEIGHT * (np.abs(rows[len(self.rows) :]) @ weights + 1e-9)
            rules = Constraints(
                np.append(self.group, np.full(n, len(totals))),
                totals,
                np.hstack([rows, -np.eye(len(rows))[:, len(self.rows) :]]) if n else rows,
                np.append(np.zeros(len(self.rows)), -stock.ravel()[floors]),
                partial(self._name, len(totals), floors),
            )
            found = adjust(
                np.append(counts, np.zeros(n)),
                np.append(weights, slack),
                np.append(self.signed, np.zeros(n, bool)),
                rules,
            )
            happened, migrants, entrants = np.split(found[: len(counts)], self.bounds)
            events = np.zeros_like(flows.events)
            events[self.possible] = happened
            adjusted = Flows(events, migrants.reshape(stock.shape), entrants.reshape(flows.entrants.shape))
            negative = set(np.flatnonzero(stock + adjusted.change() < -1e-10).tolist()) - set(floors)
            if not negative:
                return adjusted, bool(floors)
            floors += sorted(negative)

    def run(self, variant: str, initial: np.ndarray) -> Iterator[Year]:
        stock = self.scenario.population
        for step, year in enumerate(self.scenario.years[:-1]):
            before = self._expected(step, stock, self.scenario.rates_at_start(variant, step, initial))
            try:
                after, floored = self._consistent(step, stock, before)
            except DataError as error:
                raise DataError(f"In {year}, variant '{variant}', {error}") from None
            ending = (stock + after.change()).clip(0)
            stock = np.concatenate([after.entrants[:, None], ending[:, :-1]], axis=1)
            if self.scenario.open_ended:
                stock[:, -1] += ending[:, -1]
            yield Year(before, after, stock, floored)


def _shares(stock: np.ndarray) -> np.ndarray:
    """Each status's share of its age and sex; an empty age belongs to the first status."""
    total = stock.sum(axis=-1, keepdims=True)
    return np.divide(
        stock, total, out=np.broadcast_to(np.eye(stock.shape[-1])[0], stock.shape).copy(), where=total > 0
    )
