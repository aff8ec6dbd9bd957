"""A life table from published shares, each cause on its own grid of times."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from multiproc.errors import DataError
from multiproc.files.atomic import PathLike
from multiproc.files.settings import Kind, checked, is_kind, one_of, read_toml, whole_number
from multiproc.lifetable.decrements import METHODS, LifeTable
from multiproc.lifetable.rates import UncertainRates
from multiproc.lifetable.survivorship import Survivorship, follow
from multiproc.lifetable.ties import tied, tolerance
from multiproc.lifetable.units import per_year
from multiproc.uncertainty.drawn import Drawn
from multiproc.uncertainty.intervals import USUAL_LEVEL, checked_level, percent

_READINGS = {
    "share": "as a share of those who had no other exit by its last time",
    "single_decrement": "as the survival if that cause acted alone",
}
_SERIES: dict[str, Kind] = {"cumulative": list, "remaining": list, "n": int, "counts": bool}
_DRAWS = 400


@dataclass(frozen=True)
class _Series:
    name: str
    times: np.ndarray
    gone: np.ndarray  # the share that has left by each time
    conditional: bool
    n: int  # the sample's size, or zero where it is not given

    def figure(self, i: int) -> str:
        return (
            f"'{self.name}' ({1 - self.gone[i] if self.conditional else self.gone[i]:.4g} at "
            f"{self.times[i]:g})"
        )


def _series(name: str, table: Any) -> _Series:
    where = f"Cause '{name}'"
    given = checked(table, where, DataError, {"times": list}, _SERIES)
    if ("cumulative" in given) == ("remaining" in given):
        raise DataError(f"{where} needs either `cumulative` or `remaining`.")
    times, values = given["times"], given["cumulative" if "cumulative" in given else "remaining"]
    if not 0 < len(times) == len(values) <= 100 or not all(
        is_kind(each, float) for each in [*times, *values]
    ):
        raise DataError(f"{where} needs one number for each of its `times`, and at most 100.")
    if not (np.diff([0, *times]) > 0).all():
        raise DataError(f"{where}: `times` must be above 0 and in rising order.")
    n = whole_number(given["n"], f"{name}.n", 1, DataError) if "n" in given else 0
    if given.get("counts") and not n:
        raise DataError(f"{where}: `counts` needs `n`.")
    shares = np.array(values, float) / (n if given.get("counts") else 1)
    if shares.min() < 0 or shares.max() > 1:
        raise DataError(
            f"{where}: the figures must be shares from 0 to 1 (0.18 for 18%), or counts up to `n` with "
            "counts = true."
        )
    series = _Series(
        name, np.array(times, float), 1 - shares if "remaining" in given else shares, "remaining" in given, n
    )
    for i in np.flatnonzero(np.diff(series.gone) < 0)[:1]:
        raise DataError(
            f"{series.figure(i)} and {series.figure(i + 1)} contradict each other: those who left cannot "
            "come back."
        )
    return series


@dataclass(frozen=True)
class _System:
    """The equations that tie each cause's rates, one for each of its own intervals, to its figures."""

    series: list[_Series]
    edges: np.ndarray
    years: np.ndarray
    method: str
    reading: str

    @property
    def closed(self) -> bool:
        """Whether the figures have everyone leave by the last time."""
        if len(self.series) > 1 and any(each.conditional for each in self.series):
            return False
        return bool(abs(sum(each.gone[-1] for each in self.series) - 1) < 1e-9)

    @property
    def life(self) -> Survivorship:
        return Survivorship(self.years, self.method, self.closed)

    def rates(self, unknowns: np.ndarray) -> np.ndarray:
        own = np.split(unknowns, np.cumsum([len(each.times) for each in self.series])[:-1])
        return np.column_stack(
            [
                rates[np.searchsorted(each.times, self.edges[1:])]
                for rates, each in zip(own, self.series, strict=True)
            ]
        )

    def implied(self, rates: np.ndarray) -> list[np.ndarray]:
        gone, found = self.life.exits(rates).cumsum(axis=0), []
        for k, each in enumerate(self.series):
            at = np.searchsorted(self.edges[1:], each.times)
            if each.conditional and self.reading == "single_decrement":
                widths = np.diff([0, *self.years.cumsum()[at]])
                found.append(1 - follow(widths, rates[at, k : k + 1], self.life.linear[at])[0][1:])
            else:
                found.append(gone[at, k] / (1 - np.delete(gone[-1], k).sum() if each.conditional else 1))
        return found

    def solve(self, start: np.ndarray) -> np.ndarray:
        target = np.concatenate([each.gone for each in self.series])
        with np.errstate(all="ignore"):
            found = least_squares(
                lambda x: np.concatenate(self.implied(self.rates(x**2))) - target,
                np.sqrt(start),
                method="lm",
                xtol=1e-14,
                ftol=1e-14,
            )
        rates = self.rates(found.x**2)
        left = self.life.survivors(rates)
        if not np.abs(found.fun).max() < 1e-8 or left[: -1 if self.closed else None].min() < 1e-7:
            figures = [each.figure(i) for each in self.series for i in range(len(each.times))]
            late = (
                np.concatenate([each.times for each in self.series])
                == self.edges[np.argmax(left < 1e-3) or -1]
            )
            worst = (
                np.abs(found.fun) > 0.3 * np.abs(found.fun).max() if np.abs(found.fun).max() > 1e-6 else late
            )
            raise DataError(
                f"No finite rates give these figures together: {', '.join(np.array(figures)[worst | late])}. "
                "Between them, more than everyone leaves, or all do before the last time. Check them, and "
                "which are `cumulative` and which `remaining`."
            )
        return found.x**2


def _resampled(system: _System, rates: np.ndarray, rng: np.random.Generator) -> list[_Series]:
    """The figures of other samples of the same sizes."""
    series = system.series
    if len({each.n for each in series}) == 1 and not any(each.conditional for each in series):  # one sample
        exits = system.life.exits(rates)
        exits = exits / max(1, exits.sum() * (1 + 1e-12))
        gone = (
            rng.multinomial(series[0].n, [*exits.flat, 0])[:-1].reshape(exits.shape) / series[0].n
        ).cumsum(axis=0)
        return [
            replace(each, gone=gone[np.searchsorted(system.edges[1:], each.times), k])
            for k, each in enumerate(series)
        ]
    return [
        replace(each, gone=rng.multinomial(each.n, np.diff([0, *each.gone, 1]))[:-1].cumsum() / each.n)
        for each in series
    ]


def _on_shared_times(series: list[_Series]) -> list[_Series]:
    """The series, with times that differ between them only by floating-point error made one."""
    every = np.concatenate([each.times for each in series])
    own = np.split(tied(every, tolerance(every)), np.cumsum([len(each.times) for each in series])[:-1])
    return [replace(each, times=times) for each, times in zip(series, own, strict=True)]


def _build(table: Any, method: str | None, level: float) -> LifeTable:
    settings = checked(
        table,
        "The aggregates",
        DataError,
        {"causes": dict},
        dict.fromkeys(("unit", "method", "remaining_as"), str),
    )
    one_of(method := method or settings.get("method", "exact"), "method", METHODS, DataError)
    one_of(
        reading := settings.get("remaining_as", "share" if method == "exact" else "single_decrement"),
        "remaining_as",
        _READINGS,
        DataError,
    )
    series, year = (
        [_series(name, each) for name, each in settings["causes"].items()],
        per_year(settings.get("unit", "months")),
    )
    series = _on_shared_times(series) if series else series
    if len({each.times[-1] for each in series}) != 1:
        raise DataError(
            "There must be causes, all ending at the same time: "
            f"{', '.join(each.figure(-1) for each in series)}. Cut the longer ones."
        )
    edges = np.unique(np.concatenate([[0], *(each.times for each in series)]))
    system = _System(series, edges, np.diff(edges) / year, method, reading)
    start = np.concatenate([np.diff([0, *each.gone]) / np.diff([0, *each.times]) * year for each in series])
    solution = system.solve(start)

    notes, draws = [f"'{each.name}' is read {_READINGS[reading]}." for each in series if each.conditional], []
    if system.closed and method == "exact":
        notes.append("Everyone has left by the last time, so exits are spread evenly over the last interval.")
    if all(each.n for each in series):
        rng = np.random.default_rng(0)
        for _ in range(_DRAWS):
            with suppress(DataError):
                draws.append(
                    system.rates(
                        replace(system, series=_resampled(system, system.rates(solution), rng)).solve(
                            solution + 1e-4
                        )
                    )
                )
        dropped = f" ({_DRAWS - len(draws)} more had no solution)" * (len(draws) < _DRAWS)
        notes.append(f"The {percent(level)} intervals are from {len(draws)} bootstrap samples{dropped}.")
    rates = system.rates(solution).ravel()
    estimates = Drawn(np.reshape(draws, (len(draws), len(rates))), rates, by_rank=True)
    return LifeTable(
        edges,
        [each.name for each in series],
        UncertainRates(estimates, level if draws else None),
        method=method,
        unit=settings.get("unit", "months"),
        notes=notes,
        closed=system.closed,
    )


def life_table_from_aggregates(
    aggregates: PathLike | Mapping[str, Any], *, method: str | None = None, level: float = USUAL_LEVEL
) -> LifeTable:
    """A life table from published figures. docs/life-tables.md describes the file.

    Args:
        aggregates: A TOML file, or its settings as a dictionary.
        method: "exact" or "midpoint", in place of the file's.
        level: Of the intervals, which it has if every cause gives its sample size.

    Returns:
        The life table, with rates per year.
    """
    level = checked_level(level)
    if isinstance(aggregates, Mapping):
        return _build(aggregates, method, level)
    table = read_toml(aggregates, DataError)
    try:
        return _build(table, method, level)
    except DataError as error:
        raise DataError(f"{aggregates}: {error}") from None
