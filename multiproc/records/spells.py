"""The general expander: any spells into discrete-time records."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.dates.months import DateSettings, read_times
from multiproc.files.outcomes import read_outcomes
from multiproc.files.settings import one_of, whole_number
from multiproc.files.source import Source
from multiproc.histories.series import read_series
from multiproc.limits import MAX_SPELL_MONTHS
from multiproc.records import late_entry
from multiproc.records.events import NO_EVENT, event_names
from multiproc.records.periods import Calendar, Periods
from multiproc.records.plain_numbers import packing, question_calendar, question_unit
from multiproc.records.provenance import describe_origin
from multiproc.records.spell_times import Times
from multiproc.records.splitting import Stretches, interval, moment, month_of, split
from multiproc.records.tracks import SharedTrack, Track
from multiproc.words import count

SCHEMES = ("exact", "coarse")
MADE_COLUMNS = ("t", "months", "first_month")


def free_names(names: Iterable[Any], taken: Iterable[str]) -> dict[Any, str]:
    """New names, announced by a warning, for the user's columns that the records' own would overwrite."""
    names, taken = list(dict.fromkeys(names)), set(taken)
    renamed = {}
    for name in (name for name in names if name in taken):
        new = f"{name}_user"
        while new in names:
            new += "_"
        renamed[name] = new
        warn(f"The records have a column '{name}' of their own, so yours is called '{new}' there.")
    return renamed


def _months(source: Source, name: str, blanks: bool = False) -> np.ndarray:
    values = source.numbers(name, whole=True, blanks=blanks)
    return values if blanks else values.astype(np.int64)


def _read_spells(
    source: Source, who: np.ndarray, start: str, end: str, entry: str | None
) -> tuple[np.ndarray, np.ndarray, Stretches]:
    """Check the spells; return their order in time, and in that order their clocks and months at risk."""
    begins, ends = _months(source, start), _months(source, end)
    source.refuse(ends < begins, end, f"is before the spell's '{start}'. Correct one of them.")
    source.refuse(
        ends - begins >= MAX_SPELL_MONTHS,
        end,
        f"makes the spell longer than the limit of {MAX_SPELL_MONTHS:,} months. Is it a code for missing, or "
        "does it count days?",
    )
    enters = begins
    if entry:
        given = _months(source, entry, blanks=True)
        enters = np.fmax(given, begins).astype(np.int64)
        source.refuse(enters > ends, entry, "is after the spell's end. Remove the spell, or correct it.")
    order = np.lexsort((enters, who))
    spells = Stretches(moment(who, enters)[order], moment(who, ends)[order])
    overlap = np.zeros(len(who), bool)
    overlap[order[1:]] = spells.first[1:] <= spells.last[:-1]
    source.refuse(
        overlap,
        start,
        "begins a spell before this subject's last one is over. A spell includes its end month, so the "
        "next may begin a month later at the earliest.",
    )
    return order, moment(who, begins)[order], spells


def _moments(source: Source, subject: str, known: pd.Index) -> np.ndarray:
    who = known.astype(str).get_indexer(source.ids(subject).astype(str))
    if (who < 0).any():
        warn(f"{source.name}: {count((who < 0).sum(), 'row')} of subjects with no spell were not used.")
    return moment(who, _months(source, "month"))


def _question_reach(source: Source, name: str, track: Track, at_risk: Stretches, has_initial: bool) -> None:
    """Warn of a calendar series that begins late, or that stops though its dates are regular."""
    months, first, last = month_of(track.moments), month_of(at_risk.first), month_of(at_risk.last)
    if not has_initial and (early := (first < months[0]).sum() if len(months) else len(first)):
        warn(
            f"{source.name}: '{name}' has no value yet when {count(early, 'spell')} begin, and is missing "
            "until it has. Extend the series, or check that its dates are on the scale of the others."
        )
    steps = np.diff(months)
    if len(steps) > 1 and (steps == steps[0]).all() and (late := (last >= months[-1] + steps[0]).sum()):
        warn(
            f"{source.name}: '{name}' stops before the end of {count(late, 'spell')}, and its last value is "
            "carried on. Extend the series, or check that its dates are on the scale of the others."
        )


def _tracks(
    changes: Sequence[Source], subject: str, known: pd.Index, at_risk: Stretches, fixed: pd.DataFrame
) -> dict[Any, Track]:
    tracks: dict[Any, Track] = {}
    for table in changes:
        shared = not table.has(subject)
        moments = moment(np.zeros(1), _months(table, "month")) if shared else _moments(table, subject, known)
        for name in table.others([subject, "month"]):
            if name in tracks:
                raise DataError(f"'{name}' stands in two tables of changes. Keep it in one.")
            tracks[name] = (SharedTrack if shared else Track).of(table, name, moments)
            if shared:
                _question_reach(table, name, tracks[name], at_risk, name in fixed)
    return tracks


def with_event_names(events: Source) -> Source:
    """A table of events that do not end a spell, with `event` as the records will call it."""
    outcomes = read_outcomes(events, "event", expect_censored=False)
    return events.with_columns({outcomes.column: event_names(events, outcomes)})


def _unpacked(source: Source, names: Sequence[str | None], plain: bool) -> Source:
    """With those of these columns that hold packed dates turned into century months."""
    given = [] if plain else [name for name in names if name]
    months = {
        source.column(name).name: read_times(source, name, DateSettings(form), blanks=True)
        for name in given
        if (form := packing(source, name, *given))
    }
    return source.with_columns(months)


def _late_entrants(
    source: Source, subject: str, start: str, end: str, entry: str | None
) -> dict[str, np.ndarray]:
    """The working columns that describe late entry, if there is any."""
    if entry is None:
        return {}
    begins = _months(source, start)
    times = Times(begins, np.fmax(_months(source, entry, blanks=True), begins), _months(source, end))
    unobserved = late_entry.unobserved_months([source.ids(subject).to_numpy()], times)
    return late_entry.working_columns(unobserved, times.entry)


def expand_spells(
    spells: pd.DataFrame | Source,
    *,
    changes: pd.DataFrame | Source | Sequence[pd.DataFrame | Source] = (),
    events: pd.DataFrame | Source | None = None,
    width: int = 6,
    scheme: str = "exact",
    subject: str = "subject",
    start: str = "start",
    end: str = "end",
    outcome: str = "outcome",
    entry: str | None = None,
    censored: object | None = None,
    calendar: Calendar = None,
    plain_times: bool = False,
) -> pd.DataFrame:
    """Cut spells into records, each with a duration `t`, an exposure `months` and its events.

    Args:
        spells: One row a spell, at risk from its `start` month through its `end` month. `outcome` names
            the event in that last month, or says that it is censored. Every other column, such as the state,
            is carried onto the records. Months are whole numbers on any one scale, or dates packed as
            YYYYMM or YYYYMMDD.
        changes: One table or several with `subject`, `month` and values that hold from that month on.
            A blank changes nothing. Until the first change, a column of that name in `spells` holds.
            A table without `subject` is a calendar series, which holds for everyone.
        events: Events that do not end a spell: `subject`, `month` and `event`, its name.
        width: The months in each interval of `t`.
        scheme: "exact" ends a record wherever a covariate changes. "coarse" ends it only at an event or
            a new interval, and keeps the covariates as they were when it opened.
        subject: The name of the column of subjects.
        start: That of each spell's first month.
        end: That of its last month.
        outcome: That of its outcome.
        entry: The column with the first month at risk, for late entry; by default "entry" if there is one.
            The clock runs from `start` all the same. If anyone enters late, the records get the columns
            `before_entry_EVENT` and `interval_months`, with which a fit allows for their selection.
        censored: The outcome or outcomes that mean no event, or "nobody". By default "censored" and its
            usual spellings, 0 and False.
        calendar: Cut the records at calendar periods too: "year" gives them a `calendar_year`, and a list
            of beginnings, such as [1980, "1992-07"], a `calendar_period`. Months must be century months.
        plain_times: Take the numbers as they are, however much they look like dates or days.

    Returns:
        The records by subject and time, with a column of counts for each outcome and event.
        `attrs["multiproc"]["outcomes"]` says which outcomes were taken as what.

    Example:
        >>> import pandas as pd
        >>> import multiproc as mp
        >>> spells = pd.DataFrame(
        ...     {"subject": [1, 2], "start": [1, 1], "end": [8, 4], "outcome": ["hired", "censored"]}
        ... )
        >>> mp.expand_spells(spells, width=6)[["subject", "t", "months", "hired"]]
           subject  t  months  hired
        0        1  1       6      0
        1        1  2       2      1
        2        2  1       4      0
    """
    given = _source(spells, "spells")
    refuse_empty(given)
    entry = entry or ("entry" if given.has("entry") and "entry" not in (start, end, outcome) else None)
    source = _unpacked(given, [start, end, entry], plain_times)
    outcomes = read_outcomes(source, outcome, censored)

    def months(table: Source) -> np.ndarray:
        return _months(_unpacked(table, ["month"], plain_times), "month")

    def dated(table: Source) -> Source:
        if table.has(subject):
            return _unpacked(table, ["month"], plain_times)
        return Source.of(read_series(table, subject, months), table.name)

    tables = [changes] if isinstance(changes, pd.DataFrame | Source) else changes or ()
    if events is not None:
        events = with_event_names(_unpacked(_source(events, "events"), ["month"], plain_times))
    names = event_names(source, outcomes, outcome)
    records = cut_spells(
        source.with_columns({outcomes.column: names} | _late_entrants(source, subject, start, end, entry)),
        changes=[dated(_source(table, "changes")) for table in tables],
        events=events,
        width=width,
        scheme=scheme,
        periods=Periods.of(calendar),
        columns=(subject, start, end, outcome, entry),
    )
    others = set() if events is None else set(events.column("event"))
    records = late_entry.with_entry_columns(records, set(names) - {NO_EVENT}, others - {NO_EVENT}, int(width))
    begins = _months(source, start)
    if np.array_equal(begins, given.numbers(start)):
        if not plain_times:
            question_unit(source, start, begins, _months(source, end))
        if calendar is not None:
            question_calendar(source, start, begins)
    describe_origin(records, width=int(width), scheme=scheme, outcomes=outcomes.describe())
    return records


def refuse_empty(source: Source) -> None:
    if source.frame.empty:
        raise DataError(f"{source.name} has no rows, so there is nothing to expand.")


def cut_spells(
    source: Source,
    *,
    changes: Sequence[Source],
    events: Source | None,
    width: int,
    scheme: str,
    periods: Periods | None,
    columns: tuple[str, str, str, str, str | None],
) -> pd.DataFrame:
    """The work of `expand_spells`, once times are months and each outcome is an event's name or NO_EVENT.

    `columns` names the subject, start, end, outcome and entry.
    """
    subject, start, end, outcome, entry = columns
    width = whole_number(width, "width", 1, DataError)
    one_of(scheme, "scheme", SCHEMES, DataError)
    refuse_empty(source)
    ids = source.ids(subject)
    who, known = pd.factorize(ids, sort=True)
    order, clock, at_risk = _read_spells(source, who, start, end, entry)
    fixed = source.covariates(source.others([subject, start, end, outcome, entry]))
    fixed = fixed.iloc[order].reset_index(drop=True)

    tracks = _tracks(changes, subject, known, at_risk, fixed)
    pools = {name: track.pooled(fixed.get(name), len(order)) for name, track in tracks.items()}

    names, when = source.column(outcome).to_numpy(object)[order], at_risk.last
    if events is not None:
        names = np.concatenate([names, events.column("event").to_numpy(object)])
        when = np.concatenate([when, _moments(events, subject, known)])
        outside = (at_risk.holding(when) < 0).sum()
        if outside:
            warn(f"{events.name}: {count(outside, 'event')} fell in no month at risk, and made no record.")

    cuts = [when + 1]
    if scheme == "exact":
        cuts += [track.real_changes(pools[name], at_risk) for name, track in tracks.items()]
    if periods:
        first, last = month_of(at_risk.first).min(), month_of(at_risk.last).max()
        cuts.append(at_risk.crossing(periods.beginnings(first, last))[1])
    spell, records = split(at_risk, clock, width, np.concatenate(cuts))

    made: dict[Any, Any] = {
        subject: ids.take(order[spell]).reset_index(drop=True),
        "t": interval(records.first - clock[spell], width),
        "months": records.last - records.first + 1,
    }
    row = records.holding(when)
    own = [*MADE_COLUMNS, *([periods.name] if periods else [])]
    for name in sorted(set(names) - {NO_EVENT}):
        if name in (subject, *own):
            raise DataError(f"An outcome cannot be called '{name}': the records need that name. Rename it.")
        made[name] = np.bincount(row[(names == name) & (row >= 0)], minlength=len(spell))
    if subject in own:
        raise DataError(f"The subject column cannot be called '{subject}': the records need that name.")
    renamed = free_names([*fixed.columns, *tracks], [*made, *own])
    for name in dict.fromkeys([*fixed.columns, *tracks]):
        made[renamed.get(name, name)] = (
            tracks[name].column(pools[name], records.first, spell)
            if name in tracks
            else fixed[name].take(spell).reset_index(drop=True)
        )
    made["first_month"] = month_of(records.first)
    if periods:
        made[periods.name] = periods.column(made["first_month"])
    return pd.DataFrame(made, copy=False)


def _source(table: pd.DataFrame | Source, name: str) -> Source:
    return table if isinstance(table, Source) else Source.of(table, name)
