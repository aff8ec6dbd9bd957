"""A scenario's tables as arrays, with every key and value checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.files.published_numbers import amounts
from multiproc.files.source import Source, per_value
from multiproc.words import listing, loose

DEAD = "dead"
MOST_RATE = 50.0
Axes = Mapping[str, Sequence[Any]]


def positions(source: Source, axes: Axes) -> tuple[np.ndarray, ...]:
    """Each row's place along every axis. An unknown or repeated key is refused."""
    places = []
    for name, labels in axes.items():
        if isinstance(labels[0], str):
            known = {loose(label): i for i, label in enumerate(labels)}
            place = per_value(source.codes(name), lambda code, known=known: known.get(code, np.nan), float)  # type: ignore[misc]
            source.refuse(np.isnan(place), name, f"is unknown. The scenario has: {listing(labels)}.")
        else:
            place = pd.Index(labels).get_indexer(source.numbers(name, whole=True))
            source.refuse(
                place < 0,
                name,
                f"is outside the scenario's {labels[0]} to {labels[-1]}. Remove the row, or correct it.",
            )
        places.append(place.astype(int))
    cell = np.ravel_multi_index(places, [len(labels) for labels in axes.values()])
    source.refuse(
        pd.Series(cell).duplicated(),
        list(axes)[-1],
        f"repeats an earlier row's {listing(axes)}. Keep one of them.",
    )
    return tuple(places)


def _refuse_gaps(
    source: Source, axes: Axes, given: np.ndarray, needed: Any, places: tuple[np.ndarray, ...]
) -> None:
    for gap in np.argwhere(needed & ~given)[:1]:
        nearest = int(
            np.argmin(
                sum(
                    np.abs(place - at) * (1 if name == "age" else 1000)
                    for name, place, at in zip(axes, places, gap, strict=True)
                )
            )
        )
        key = ", ".join(f"{name} {labels[at]}" for (name, labels), at in zip(axes.items(), gap, strict=True))
        raise DataError(
            f"{source.name}: there is no row for {key} (the nearest is row {source.frame.index[nearest]}). "
            "Add it."
        )


def as_array(source: Source, axes: Axes, values: np.ndarray, series: Sequence[str] = ()) -> np.ndarray:
    """The values on the full grid. Every cell needs a row, except that a whole `series` may be absent,
    and is 0."""
    if source.frame.empty:
        raise DataError(f"{source.name} has no rows.")
    places, shape = positions(source, axes), [len(labels) for labels in axes.values()]
    array, given = np.zeros(shape), np.zeros(shape, bool)
    array[places], given[places] = values, True
    needed = given.any(axis=tuple(i for i, name in enumerate(axes) if name not in series), keepdims=True)
    _refuse_gaps(source, axes, given, needed, places)
    return array


def within(source: Source, name: str, wanted: Sequence[int]) -> Source:
    """The rows of these years or ages; a table may run on beyond the projection."""
    kept = np.isin(source.numbers(name, whole=True), wanted)
    if not kept.any():
        raise DataError(f"{source.name} has no row for the {name}s {wanted[0]} to {wanted[-1]}. Add them.")
    return source.take(np.flatnonzero(kept))


def by_year(
    source: Source, years: Sequence[int], axes: Axes, name: str, series: Sequence[str], **limits: Any
) -> np.ndarray:
    """A table with a row for every year, or with no `year` at all, in which case it holds for each."""
    if not source.has("year"):
        return np.repeat(
            as_array(source, axes, amounts(source, name, **limits), series)[None], len(years), axis=0
        )
    source = within(source, "year", years)
    return as_array(source, {"year": years, **axes}, amounts(source, name, **limits), series)


def rate_axes(axes: Axes) -> Axes:
    return {
        "sex": axes["sex"],
        "age": axes["age"],
        "origin": axes["status"],
        "destination": [*axes["status"], DEAD],
    }


def of_sexes(source: Source, axes: Axes) -> Source:
    """The rows of the scenario's sexes. If there are none, `positions` will say which it has."""
    own = source.codes("sex").isin(axes["sex"]).to_numpy()
    return source.take(np.flatnonzero(own)) if own.any() else source


@dataclass(frozen=True)
class National:
    """The national projection's flows by year and sex, and by age at the start of the year."""

    deaths: np.ndarray
    migrants: np.ndarray
    entrants: np.ndarray


def national_flows(source: Source, years: Sequence[int], axes: Axes, base: np.ndarray) -> National:
    """From populations and deaths. Net migrants are what is left over, unless the table gives them too."""
    grid, source = {"sex": axes["sex"], "age": axes["age"]}, within(source, "year", years)
    population = by_year(source, years, grid, "population", ())
    places = positions(source, {"year": years, **grid})

    def refuse(wrong: np.ndarray, column: str, complaint: str) -> None:
        source.refuse(wrong[places], column, complaint)

    differs = np.zeros(population.shape, bool)
    differs[0] = ~np.isclose(population[0], base, rtol=1e-9, atol=1e-6)
    refuse(
        differs, "population", "differs from the base population's sum over the statuses. Make them agree."
    )
    population[0] = base
    deaths = by_year(source, years[:-1], grid, "deaths", ())
    migrants = (
        by_year(source, years[:-1], grid, "migrants", (), signed=True)
        if source.has("migrants")
        else 0 * deaths
    )
    survivors = population[:-1] - deaths + migrants
    excess = population[1:, :, 1:] - survivors[..., :-1]
    excess[..., -1] -= survivors[..., -1]
    if source.has("migrants"):
        differs[0], differs[1:, :, 1:] = False, np.abs(excess) > 1e-6 * (1 + population[1:, :, 1:])
        refuse(
            differs,
            "population",
            "is not last year's, less its deaths, plus its migrants. Remove the column 'migrants' to take "
            "them as what is left over.",
        )
    # The open age draws on two ages, which share its excess by their sizes.
    oldest = population[:-1, :, -1] / np.maximum(population[:-1, :, -2:].sum(axis=-1), 1e-300)
    migrants[..., :-1] += excess
    migrants[..., -2] -= oldest * excess[..., -1]
    migrants[..., -1] += oldest * excess[..., -1]
    return National(deaths, migrants, population[1:, :, 0])
