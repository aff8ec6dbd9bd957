"""A scenario's rates, from its tables of transitions and of mortality."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from multiproc.errors import warn
from multiproc.files.published_numbers import amounts
from multiproc.files.source import Source, per_value
from multiproc.projection.dynamics import open_group_rate
from multiproc.projection.inputs import DEAD, MOST_RATE, Axes, as_array, of_sexes, rate_axes, within
from multiproc.projection.smoothing import CountedRates
from multiproc.words import listing

Counted = Mapping[tuple[int, int, int], CountedRates]  # by sex, origin and destination
# Yearly rates above these are taken for rates per 1,000.
_LIKELY_MOST, _LIKELY_MOST_DYING_YOUNG, _YOUNG = 5.0, 0.5, 60
_PER = "If the rates are per 1,000, say rates_per = 1000 in the scenario"


def _in_force(source: Source, year: int) -> list[tuple[Source, float]]:
    """The rows of the years around this one, each with its share. Outside them, the nearest holds."""
    if not source.has("year"):
        return [(source, 1.0)]
    years = source.numbers("year", whole=True)
    given = np.unique(years)
    shares = [float(np.interp(year, given, given == each)) for each in given]
    pairs = zip(given, shares, strict=True)
    return [(source.take(np.flatnonzero(years == each)), share) for each, share in pairs if share]


@dataclass(frozen=True)
class RateReader:
    """Reads rates by sex, age, origin and destination.

    Attributes:
        axes: Those of the population.
        smoothing: Of rates that are given as counts.
        per: The years at risk that a `rate` is for, if the scenario says.
        open_ended: Whether the last age holds all who are older too.
    """

    axes: Axes
    smoothing: float | str
    per: float | None
    open_ended: bool

    def _rates(self, source: Source) -> np.ndarray:
        """The column `rate`, for one year at risk."""
        rates = amounts(source, "rate") / (self.per or 1)
        source.refuse(
            rates > MOST_RATE, "rate", f"is above {MOST_RATE:g} a year. {_PER}; if not, correct it."
        )
        if self.per is None:
            dying = (source.codes("destination") == DEAD).to_numpy() if source.has("destination") else True
            young = dying & (source.numbers("age") < min(_YOUNG, self.axes["age"][-1]))
            for row in np.flatnonzero(rates > np.where(young, _LIKELY_MOST_DYING_YOUNG, _LIKELY_MOST))[:1]:
                warn(
                    f"{source.name}, row {source.frame.index[row]}, column 'rate': {rates[row]:g} is very "
                    f"high for one person in a year. {_PER}; if not, rates_per = 1."
                )
        return rates

    def _check_against_counts(self, source: Source, rates: np.ndarray) -> None:
        """Refuse a `rate` that its own events and exposure contradict, beyond any rounding."""
        events, exposure = (
            per_value(source.column(name), source.number, float) for name in ("events", "exposure")
        )
        written = amounts(source, "rate")
        places = next(
            (k for k in range(10) if np.allclose(written.round(k), written, rtol=0, atol=1e-12)), 10
        )
        rounding = 0.5 * 10.0**-places / (self.per or 1) * exposure + 0.5 * (1 + rates) + 0.01 * events
        with np.errstate(invalid="ignore"):
            source.refuse(
                np.abs(rates * exposure - events) > rounding,
                "rate",
                f"is not this row's events over its exposure. {_PER}. Otherwise remove either `rate`, or "
                "`events` and `exposure`.",
            )

    def _transitions(self, source: Source, axes: Axes, values: np.ndarray) -> np.ndarray:
        same = source.codes("origin") == source.codes("destination")
        source.refuse(same, "destination", "is the same as the origin. Remove the row.")
        return as_array(source, axes, values, ("sex", "origin", "destination"))

    def _of_transitions(self, source: Source) -> tuple[np.ndarray, Counted]:
        axes = rate_axes(self.axes)
        if source.has("rate"):
            values = self._rates(source)
            if source.has("events") and source.has("exposure"):
                self._check_against_counts(source, values)
            return self._transitions(source, axes, values), {}

        by_row = amounts(source, "events"), amounts(source, "exposure")
        events, exposure = (self._transitions(source, axes, each) for each in by_row)
        too_many = by_row[0] > MOST_RATE * by_row[1]
        source.refuse(too_many, "events", "is too many for its exposure. Correct one of them.")
        rates, counted = np.zeros_like(events), {}
        for sex, origin, destination in map(tuple, np.argwhere(exposure.any(axis=1))):
            at = (sex, slice(None), origin, destination)
            name = f"{source.name}, {axes['origin'][origin]} to {axes['destination'][destination]}"
            series = CountedRates(events[at], exposure[at], self.smoothing, name, self.open_ended)
            counted[sex, origin, destination] = series
            rates[at] = series.rates.clip(max=MOST_RATE)
        return rates, counted

    def _of_mortality(self, source: Source) -> np.ndarray:
        """By sex, age and status. Rates that run past the open age are combined into one for it."""
        source, ages = of_sexes(source, self.axes), self.axes["age"]
        oldest = int(source.numbers("age").max(initial=ages[-1])) if self.open_ended else ages[-1]
        axes = {**self.axes, "age": list(range(ages[0], oldest + 1))}
        source = within(source, "age", axes["age"])
        if source.has("status"):
            rates = as_array(source, axes, self._rates(source))
        else:
            rates = as_array(source, {"sex": axes["sex"], "age": axes["age"]}, self._rates(source))[..., None]
        last = len(ages) - 1
        rates[:, last] = open_group_rate(np.moveaxis(rates[:, last:], 1, -1))
        return rates[:, : last + 1]

    def in_year(self, source: Source, mortality: Source | None, year: int) -> tuple[np.ndarray, Counted]:
        """The rates of one year; and, if they came from counts, those of each series in the nearest year."""
        parts = [(share, *self._of_transitions(rows)) for rows, share in _in_force(source, year)]
        rates = np.sum([share * own for share, own, _ in parts], axis=0)
        if mortality is not None:
            twice = source.codes("destination") == DEAD
            source.refuse(twice, "destination", "is given under `mortality` too. Keep one.")
            rates[..., -1] = sum(
                share * self._of_mortality(rows) for rows, share in _in_force(mortality, year)
            )
        return rates, max(parts, key=lambda part: part[0])[2]

    def by_year(self, source: Source, mortality: Source | None, years: Sequence[int]) -> np.ndarray | None:
        """Each year's rates; None unless they differ by year."""
        dated = [each for each in (source, mortality) if each is not None and each.has("year")]
        knots = np.unique(np.concatenate([[], *(each.numbers("year", whole=True) for each in dated)]))
        if len(knots) < 2:
            return None
        knots = np.unique(np.clip([*knots, years[0], years[-1]], years[0], years[-1])).astype(int)
        at_knots = np.array([self.in_year(source, mortality, year)[0] for year in knots])
        shares = np.array([np.interp(years, knots, knots == each) for each in knots])
        return np.tensordot(shares.T, at_knots, axes=1)

    def draws(self, source: Source, rates: np.ndarray) -> np.ndarray:
        """The rates by draw. A series that the table lacks keeps these rates in every draw."""
        numbers = sorted(set(source.numbers("draw", whole=True).astype(int)))
        axes = {"draw": numbers, **rate_axes(self.axes)}
        given = self._transitions(source, axes, np.ones(len(source.frame))) > 0
        return np.where(given, self._transitions(source, axes, self._rates(source)), rates)

    def question_deaths(self, name: str, rates: np.ndarray) -> None:
        """Warn of people who never die, in a scenario in which others do."""
        if not rates[..., -1].any():
            return
        never = ~rates[..., -1].any(axis=1)
        at_the_end = ~never & (rates[:, -1, :, -1] == 0) & self.open_ended
        for immortal, where in ((never, ""), (at_the_end, f" at the open age, {self.axes['age'][-1]}")):
            if immortal.any():
                who = listing(
                    f"{self.axes['sex'][k]} {self.axes['status'][j]}" for k, j in np.argwhere(immortal)
                )
                remedy = "give them a rate above 0" if where else f"add rows with the destination '{DEAD}'"
                warn(f"{name} gives no deaths{where} for: {who}. They never die; {remedy}.")
