"""When each spell's clock starts, and its first and last month at risk, from any layout of times."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.dates.months import read_times
from multiproc.files.source import Source, per_value
from multiproc.records.plain_numbers import packing, question_calendar, question_unit
from multiproc.records.spell_settings import SpellSettings
from multiproc.words import count

_AFTER_END = "is after the spell's end. Remove the spell, or correct it."


class Times(NamedTuple):
    """By row: the first month of the clock, and the first and last month at risk."""

    start: np.ndarray
    entry: np.ndarray
    end: np.ndarray


def months_of(source: Source, name: str, how: SpellSettings, blanks: bool = False) -> np.ndarray:
    """A column of dates, packed dates or plain numbers, as months.

    Beside packed dates, a number that is none is refused rather than counted.
    """
    form = how.dates.numbers or (None if how.plain_times else packing(source, name, how.start, how.end))
    return read_times(source, name, replace(how.dates, numbers=form), blanks)


def from_durations(source: Source, subject: str, how: SpellSettings, censored: np.ndarray) -> Times:
    """A subject's spells are laid end to end, in the order of the rows."""
    assert how.duration is not None
    length = source.numbers(how.duration, whole=True)
    source.refuse(
        length < 1, how.duration, "is not a duration. Count the month of the event, so that 1 is the least."
    )
    # A censored spell's last period, if it was seen only in part, cannot show that no event happened.
    periods = np.where(censored, length // how.period, -(-length // how.period))
    if partial := int(
        (censored & (length % how.period > 0) & (periods < (how.censor_after or np.inf))).sum()
    ):
        warn(f"{source.name}: the incomplete last period of {count(partial, 'censored spell')} is left out.")
    enters = (
        np.zeros(len(length))
        if how.entry is None
        else np.nan_to_num(source.numbers(how.entry, whole=True, blanks=True))
    )
    source.refuse(
        enters >= length,
        how.entry or how.duration,
        "is not before the spell's end. It counts the months that passed unobserved.",
    )
    start = pd.Series(periods).groupby(source.ids(subject).to_numpy()).cumsum().to_numpy() - periods + 1
    return Times(start, start + enters // how.period, start + periods - 1)


def _is_plain(source: Source, name: str, months: np.ndarray) -> bool:
    return source.has(name) and np.array_equal(months, per_value(source.column(name), source.number, float))


def _as_given(source: Source, how: SpellSettings) -> tuple[Times, bool]:
    """The columns' own times, and whether they are plain numbers rather than dates."""
    start, end = (months_of(source, name, how) for name in (how.start, how.end))
    source.refuse(end < start, how.end, f"is before the spell's '{how.start}'. Correct one of them.")
    plain = how.dates.numbers is None and _is_plain(source, how.start, start)
    if plain and not how.plain_times:
        question_unit(source, how.start, start, end)
    if plain and how.calendar:
        question_calendar(source, how.start, start)
    enters = start if how.entry is None else np.fmax(months_of(source, how.entry, how, blanks=True), start)
    source.refuse(enters > end, how.entry or how.start, _AFTER_END)
    return Times(start, enters, end), plain


def earlier_values(values: np.ndarray, order: np.ndarray, who: Sequence[np.ndarray]) -> np.ndarray:
    """Each row's predecessor among its subject's rows, taken in `order`; NaN for the first."""
    earlier = pd.Series(values[order], order, float).groupby([key[order] for key in who]).shift()
    return earlier.sort_index().to_numpy()


def from_dates(source: Source, who: list[np.ndarray], how: SpellSettings) -> Times:
    """Each row is a spell that includes its first month and its last."""
    (start, enters, end), _ = _as_given(source, how)
    touching = (enters == earlier_values(end, np.lexsort((end, enters)), who)) & (end > enters)
    if touching.any():
        warn(
            f"{source.name}: in {count(touching.sum(), 'spell')} the first month is the last of the one "
            "before, so the risk begins in the next. If the rows are (start, stop], as in R and Stata, "
            'say so with --intervals start_stop, or intervals = "start_stop" under [spells].'
        )
    return Times(start, enters + touching, end)


def from_start_stop(source: Source, who: list[np.ndarray], how: SpellSettings, censored: np.ndarray) -> Times:
    """Each row is at risk after its start and through its stop, on a clock that runs on across rows."""
    (start, enters, stop), plain = _as_given(source, how)
    empty = enters == stop
    source.refuse(
        empty & ~censored,
        how.end,
        "ends a row that has an event but no time at risk, as (start, stop] leaves out the start. "
        "Lengthen the row, or move the event to the row before.",
    )
    if empty.any():
        warn(
            f"{source.name}, row {source.frame.index[empty][0]}: a censored row that stops when it starts "
            f"has no time at risk, and makes no record ({count(empty.sum(), 'row')} in all)."
        )
    order = np.lexsort((stop, enters))
    source.refuse(
        enters < earlier_values(stop, order, who),
        how.start,
        "is before the stop of this subject's previous row. Correct one of them. If the times restart after "
        "each event, give the rows' lengths as `duration` instead.",
    )
    clock = how.clock or ("time" if plain else "subject")
    if clock == "time":
        if not plain:
            raise DataError(
                f'{source.name} has dates, which have no time 0. Set clock = "subject" or "spell".'
            )
        if how.clock is None and start.min() >= how.width:
            warn(
                f"{source.name}: `t` counts from time 0, as in R and Stata, but no row starts before "
                f'{start.min():.0f}. Under [spells], set clock = "subject" to count from each subject\'s '
                'first start, or clock = "time" to keep this.'
            )
        return Times(np.ones(len(start)), enters + 1, stop)
    restarts = np.isnan(earlier_values(stop, order, who))
    if clock == "spell":
        restarts |= earlier_values(censored, order, who) == 0
        if source.has(how.state):
            state = pd.factorize(source.codes(how.state))[0]
            restarts |= earlier_values(state, order, who) != state
    origin = pd.Series(np.where(restarts, start, np.nan)[order], order)
    origin = origin.groupby([key[order] for key in who]).ffill().sort_index()
    return Times(origin.to_numpy() + 1, enters + 1, stop)
