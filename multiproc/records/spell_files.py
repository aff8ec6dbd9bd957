"""Spell tables as researchers hold them: durations or dates, their own codes, and parallel processes."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.files.outcomes import Outcomes, read_outcomes
from multiproc.files.source import Source, as_text
from multiproc.files.tables import AnyTable, ReadOptions, find_table, open_table
from multiproc.histories.series import SERIES, read_series, split_series
from multiproc.records import late_entry
from multiproc.records.codes import carried_codes
from multiproc.records.events import NO_EVENT, event_names
from multiproc.records.periods import Periods
from multiproc.records.provenance import describe_origin
from multiproc.records.spell_settings import SpellSettings
from multiproc.records.spell_times import from_dates, from_durations, from_start_stop, months_of
from multiproc.records.spells import MADE_COLUMNS, cut_spells, refuse_empty, with_event_names
from multiproc.uncertainty.imputations import imputation_rows

NO_STATE = "none"
TABLES = ("spells", "changes", "events", SERIES)
_START, _END, _ENTRY, _OUTCOME = " start", " end", " entry", " outcome"  # apart from any column of the user's


def holds_spells(folder: Path) -> bool:
    return folder.is_dir() and find_table(folder, "spells") is not None


def _outcomes(source: Source, how: SpellSettings) -> tuple[Outcomes, np.ndarray]:
    """What the outcomes were taken as, and the name of each row's event."""
    if not how.codes:
        outcomes = read_outcomes(source, how.outcome, how.censored)
        return outcomes, event_names(source, outcomes, how.outcome)
    named = source.derived(
        {how.outcome: source.translated(how.outcome, how.codes)}, {how.outcome: how.outcome}
    )
    outcomes = read_outcomes(named, how.outcome, how.censored)
    return outcomes, event_names(named, outcomes, "outcome")


def _standard(source: Source, subject: str, how: SpellSettings, outcome: np.ndarray) -> Source:
    """The spells with whole-number times and named outcomes, under working names."""
    entry, censored = how.entry, outcome == NO_EVENT
    who = [source.ids(subject).to_numpy(), *([source.codes(how.process).to_numpy()] if how.process else [])]
    if how.duration:
        times = from_durations(source, subject, how, censored)
        unobserved = late_entry.unobserved_durations(who, times, censored)
    else:
        times = (
            from_start_stop(source, who, how, censored) if how.start_stop else from_dates(source, who, how)
        )
        unobserved = late_entry.unobserved_months(who, times)
    start, enters, end = times
    last = np.minimum(end, start + how.censor_after - 1) if how.censor_after else end
    timing = [how.duration] if how.duration else [how.start, how.end]
    rest = source.others([*timing, entry, how.outcome])
    columns = {name: source.column(name) for name in rest}
    columns |= {
        _START: start,
        _ENTRY: enters,
        _END: last,
        _OUTCOME: np.where(last < end, NO_EVENT, outcome),
    }
    if how.conditions_on_entry:
        columns |= late_entry.working_columns(np.where(enters <= last, unobserved, 0), enters)
    shown = {_START: timing[0], _END: timing[-1], _ENTRY: entry or timing[0], _OUTCOME: how.outcome}
    return source.derived(columns, shown, {name: name for name in rest}).take(np.flatnonzero(enters <= last))


def _state_changes(spells: Source, subject: str, state: str, name: str) -> pd.DataFrame:
    """One process's state, from every month that changes it, as a covariate for the others."""
    spells.refuse(
        spells.column(state).isna(), state, "is not allowed. Each spell of a process needs its state."
    )
    ids, states = (
        spells.ids(subject).to_numpy(),
        spells.covariate(state).astype(object).map(as_text).to_numpy(),
    )
    begins = pd.DataFrame({subject: ids, "month": spells.numbers(_ENTRY), name: states})
    gaps = pd.DataFrame({subject: ids, "month": spells.numbers(_END) + 1, name: NO_STATE})
    return pd.concat([begins, gaps]).drop_duplicates([subject, "month"])


def _theirs(table: Source, spells: Source, subject: str) -> Source:
    return table.take(np.flatnonzero(table.ids(subject).astype(str).isin(spells.ids(subject).astype(str))))


def _dated(table: Source, how: SpellSettings) -> Source:
    rest = table.others(["month"])
    columns = {name: table.column(name) for name in rest} | {"month": months_of(table, "month", how)}
    return table.derived(columns, {}, {name: name for name in rest})


def _beside(folder: Path, subject: str, how: SpellSettings, options: ReadOptions | None) -> dict[str, Source]:
    """The folder's other tables, dated in months."""
    found = {name: find_table(folder, name) for name in TABLES[1:]}
    tables = {name: open_table(path, name, options) for name, path in found.items() if path}
    for table in tables.values() if how.duration else ():
        raise DataError(f"{table.name} needs spells with dates, since a duration cannot be placed in time.")
    series = split_series(tables, subject)
    tables = {name: _dated(table, how) for name, table in tables.items()}
    if "events" in tables:
        tables["events"] = with_event_names(tables["events"])
    if series is not None:
        values = read_series(series, subject, lambda table: months_of(table, "month", how))
        tables[SERIES] = Source.of(values, series.name)
    return tables


def _with_defaults(how: SpellSettings, source: Source) -> SpellSettings:
    """With the columns that are used, unless others are named, wherever the table has them."""
    stop = how.start_stop and how.end == "end" and not source.has("end") and source.has("stop")
    taken = (how.start, how.end, how.duration, how.outcome)
    return replace(
        how,
        end="stop" if stop else how.end,
        entry=how.entry or ("entry" if source.has("entry") and "entry" not in taken else None),
        process=how.process or ("process" if source.has("process") else None),
    )


def spell_table(data: AnyTable, options: ReadOptions | None = None) -> Source:
    """The spells themselves, from their table or their folder."""
    if not isinstance(data, pd.DataFrame | Source) and Path(data).is_dir():
        data = find_table(Path(data), "spells") or Path(data) / "spells.csv"
    return open_table(data, "the spells", options)


def read_spells(
    data: AnyTable, subject: str, how: SpellSettings, options: ReadOptions | None = None
) -> pd.DataFrame:
    """Records from a table of spells, or from a folder with `spells` and perhaps the other TABLES."""
    source, extras = spell_table(data, options), {}
    refuse_empty(source)
    if not isinstance(data, pd.DataFrame | Source) and Path(data).is_dir():
        extras = _beside(Path(data), subject, how, options)
    how = _with_defaults(how, source)
    outcomes, names = _outcomes(source, how)
    copies = imputation_rows(source)
    parts = [_cut(source.take(rows), names[rows], extras, subject, how) for rows in copies]
    records = pd.concat([part for copy in parts for part in copy], ignore_index=True)
    events = sorted(name for name in set(names) - {NO_EVENT} if name in records)
    records[events] = records[events].fillna(0).astype(np.int64)
    others = set(extras["events"].column("event")) - {NO_EVENT} if "events" in extras else set()
    records = late_entry.with_entry_columns(records, events, others, how.width)
    describe_origin(
        records,
        events=events,
        outcomes=outcomes.describe(),
        width=how.width,
        scheme=how.scheme,
        **({"period": how.period} if how.period > 1 else {}),
    )
    records.attrs |= carried_codes([source, *extras.values()])
    return records


def _cut(
    source: Source, names: np.ndarray, extras: dict[str, Source], subject: str, how: SpellSettings
) -> list[pd.DataFrame]:
    """The records of each process, from one imputation's spells and the `names` of their events."""
    process = how.process
    if process and (how.duration or "events" in extras):
        raise DataError("Parallel processes need spells with dates, and cannot take a table of events.")
    if process:
        source.refuse(source.column(process).isna(), process, "is not allowed. Name each spell's process.")
    spells = _standard(source, subject, how, names)
    groups = {"": spells}
    if process:
        codes = spells.codes(process).to_numpy()
        groups = {name: spells.take(np.flatnonzero(codes == name)) for name in sorted(set(codes))}
        for name in (name for name in groups if spells.has(name) or name in MADE_COLUMNS):
            raise DataError(
                f"{source.name}: the process '{name}' has the name of a column. Rename one of them."
            )
    states = {
        name: Source.of(_state_changes(each, subject, how.state, name), name)
        for name, each in groups.items()
        if name
    }

    parts = []
    for each in groups.values():
        changes = [*states.values(), *([extras["changes"]] if "changes" in extras else [])]
        changes = [_theirs(table, each, subject) if process else table for table in changes]
        parts.append(
            cut_spells(
                each.with_columns(dict.fromkeys(states, NO_STATE)),
                changes=[*changes, *([extras[SERIES]] if SERIES in extras else [])],
                events=extras.get("events"),
                width=how.width,
                scheme=how.scheme,
                periods=Periods.of(how.calendar),
                columns=(subject, _START, _END, _OUTCOME, _ENTRY),
            )
        )
    return parts
