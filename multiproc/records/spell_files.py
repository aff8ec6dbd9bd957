"""Spell tables as researchers hold them: durations or dates, their own codes, and parallel processes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import DataError, MultiprocError, warn
from multiproc.files.dates import DATE_KEYS, DateSettings, read_times
from multiproc.files.settings import Kind, checked, whole_number
from multiproc.files.source import Source, as_text
from multiproc.files.tables import AnyTable, ReadOptions, find_table, open_table
from multiproc.records.provenance import describe_origin
from multiproc.records.spells import MADE_COLUMNS, event_names, expand_spells
from multiproc.words import count, loose

NO_STATE = "none"
_KEYS: dict[str, Kind] = {
    **dict.fromkeys(("start", "end", "duration", "entry", "outcome", "state", "process", "scheme"), str),
    **dict.fromkeys(("width", "period", "censor_after"), int),
    "codes": dict,
    "dates": dict,
}
_START, _END, _ENTRY, _OUTCOME = " start", " end", " entry", " outcome"  # apart from any column of the user's


@dataclass(frozen=True)
class SpellSettings:
    """The [spells] table of a model file; docs/spells.md describes each."""

    start: str = "start"
    end: str = "end"
    duration: str | None = None
    entry: str | None = None
    outcome: str = "outcome"
    state: str = "state"
    process: str | None = None
    codes: Mapping[str, str] = field(default_factory=dict)
    width: int = 6
    scheme: str = "exact"
    period: int = 1
    censor_after: int | None = None
    dates: DateSettings = field(default_factory=DateSettings)

    @classmethod
    def of(cls, table: Mapping[str, Any], error: type[MultiprocError]) -> "SpellSettings":
        settings = checked(table, "[spells]", error, None, _KEYS)
        for key in (key for key, kind in _KEYS.items() if kind is int and key in settings):
            whole_number(settings[key], f"spells.{key}", 1, error)
        checked(
            settings.get("codes", {}), "[spells.codes]", error, dict.fromkeys(settings.get("codes", {}), str)
        )
        if "period" in settings and "duration" not in settings:
            raise error("[spells]: `period` needs `duration`. With dates, use `width` to group the months.")
        settings["dates"] = DateSettings(
            **checked(settings.get("dates", {}), "[spells.dates]", error, None, DATE_KEYS)
        )
        return cls(**{each.name: settings[each.name] for each in fields(cls) if each.name in settings})


def holds_spells(folder: Path) -> bool:
    return folder.is_dir() and find_table(folder, "spells") is not None


def _from_durations(
    source: Source, subject: str, how: SpellSettings, entry: str | None, censored: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Start, entry and end, with a subject's spells laid end to end in the order of the rows."""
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
        if entry is None
        else np.nan_to_num(source.numbers(entry, whole=True, blanks=True))
    )
    source.refuse(
        enters >= length,
        entry or how.duration,
        "is not before the spell's end. It counts the months that passed unobserved.",
    )
    start = pd.Series(periods).groupby(source.ids(subject).to_numpy()).cumsum().to_numpy() - periods + 1
    return start, start + enters // how.period, start + periods - 1


def _from_dates(
    source: Source, who: list[np.ndarray], how: SpellSettings, entry: str | None
) -> tuple[np.ndarray, ...]:
    start, end = (read_times(source, name, how.dates) for name in (how.start, how.end))
    source.refuse(end < start, how.end, f"is before the spell's '{how.start}'. Correct one of them.")
    enters = start if entry is None else np.fmax(read_times(source, entry, how.dates, blanks=True), start)
    source.refuse(
        enters > end, entry or how.start, "is after the spell's end. Remove the spell, or correct it."
    )
    times = pd.DataFrame({"enters": enters, "end": end}).sort_values(["enters", "end"])
    last_end = times["end"].groupby([key[times.index] for key in who]).shift().sort_index().to_numpy()
    touching = (enters == last_end) & (end > enters)
    if touching.any():
        warn(
            f"{source.name}: {count(touching.sum(), 'spell')} begin in the month that the last one ended, "
            "and are at risk from the next."
        )
    return start, enters + touching, end


def _standard(source: Source, subject: str, how: SpellSettings, process: str | None) -> Source:
    """The spells with whole-number times and named outcomes, under working names."""
    entry = how.entry or ("entry" if source.has("entry") else None)
    named = (
        source.derived({_OUTCOME: source.translated(how.outcome, how.codes)}, {_OUTCOME: how.outcome})
        if how.codes
        else None
    )
    outcome = event_names(named, _OUTCOME) if named else event_names(source, how.outcome)
    if how.duration:
        start, enters, end = _from_durations(source, subject, how, entry, outcome == "")
    else:
        who = [source.ids(subject).to_numpy(), *([source.codes(process).to_numpy()] if process else [])]
        start, enters, end = _from_dates(source, who, how, entry)
    last = np.minimum(end, start + how.censor_after - 1) if how.censor_after else end
    timing = [how.duration] if how.duration else [how.start, how.end]
    rest = source.others([*timing, entry, how.outcome])
    columns = {name: source.column(name) for name in rest}
    columns |= {
        _START: start,
        _ENTRY: enters,
        _END: last,
        _OUTCOME: np.where((outcome == "") | (last < end), "censored", outcome),
    }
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
    if how.duration:
        raise DataError(f"{table.name} needs spells with dates, since a duration cannot be placed in time.")
    rest = table.others(["month"])
    columns = {name: table.column(name) for name in rest} | {"month": read_times(table, "month", how.dates)}
    return table.derived(columns, {}, {name: name for name in rest})


def read_spells(
    data: AnyTable, subject: str, how: SpellSettings, options: ReadOptions | None = None
) -> pd.DataFrame:
    """Records from a table of spells, or from a folder with `spells` and perhaps `changes` and `events`."""
    extras: dict[str, Source] = {}
    if not isinstance(data, pd.DataFrame | Source) and Path(data).is_dir():
        found = {name: find_table(Path(data), name) for name in ("spells", "changes", "events")}
        data = found.pop("spells") or Path(data) / "spells.csv"
        extras = {name: _dated(open_table(path, name, options), how) for name, path in found.items() if path}
    source = open_table(data, "the spells", options)
    process = how.process or ("process" if source.has("process") else None)
    if process and (how.duration or "events" in extras):
        raise DataError("Parallel processes need spells with dates, and cannot take a table of events.")
    spells = _standard(source, subject, how, process)
    groups = {"": spells}
    if process:
        spells.refuse(spells.column(process).isna(), process, "is not allowed. Name each spell's process.")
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
        parts.append(
            expand_spells(
                each.with_columns(dict.fromkeys(states, NO_STATE)),
                changes=[_theirs(table, each, subject) if process else table for table in changes],
                events=extras.get("events"),
                width=how.width,
                scheme=how.scheme,
                subject=subject,
                start=_START,
                end=_END,
                outcome=_OUTCOME,
                entry=_ENTRY,
            )
        )
    outcomes = sorted(
        {loose(name) if not spells.typed else name for name in spells.column(_OUTCOME).unique()}
        - {"censored"}
    )
    records = pd.concat(parts, ignore_index=True)
    records[outcomes] = records[outcomes].fillna(0).astype(np.int64)
    describe_origin(
        records,
        events=outcomes,
        width=how.width,
        scheme=how.scheme,
        **({"period": how.period} if how.period > 1 else {}),
    )
    return records
