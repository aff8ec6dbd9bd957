"""The general expander: any spells into discrete-time records."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.settings import one_of, whole_number
from multiproc.files.source import Source, as_text, per_value
from multiproc.limits import MAX_SPELL_MONTHS
from multiproc.records.provenance import describe_origin
from multiproc.records.splitting import Stretches, interval, moment, month_of, same_subject, split
from multiproc.words import count, loose

SCHEMES = ("exact", "coarse")
MADE_COLUMNS = ("t", "months", "first_month")
_MOST_OUTCOMES = 100


def is_censored(outcome: object) -> bool:
    """Whether an outcome means that no event was seen."""
    return loose(as_text(outcome)) in ("censored", "0", "0.0")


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


@dataclass(frozen=True)
class _Track:
    """One time-varying covariate: its values, and the sorted moments from which they hold."""

    moments: np.ndarray
    values: pd.Series

    @classmethod
    def of(cls, source: Source, name: str, moments: np.ndarray) -> "_Track":
        values = source.covariate(name)
        rows = np.flatnonzero(values.notna().to_numpy() & (moments >= 0))
        rows = rows[np.argsort(moments[rows], kind="stable")]
        codes = pd.factorize(values.iloc[rows])[0]
        conflict = np.zeros(len(values), bool)
        conflict[rows[1:]] = (np.diff(moments[rows]) == 0) & (np.diff(codes) != 0)
        source.refuse(conflict, name, "differs from another value for the same month. Keep one of them.")
        return cls(moments[rows], values.iloc[rows].reset_index(drop=True))

    def pooled(self, initial: pd.Series | None, spells: int) -> pd.Series:
        """The changes' values followed by each spell's own, which holds until the first change."""
        if initial is None:
            return self.values.reindex(range(len(self.values) + spells))
        return pd.concat(
            [part for part in (self.values, initial) if len(part)] or [initial], ignore_index=True
        )

    def position(self, moments: np.ndarray, spell: np.ndarray) -> np.ndarray:
        """Where in `pooled` the value of each moment stands."""
        if not len(self.moments):
            return spell
        at = np.searchsorted(self.moments, moments, side="right") - 1
        return np.where((at >= 0) & same_subject(self.moments[at], moments), at, len(self.moments) + spell)

    def real_changes(self, pooled: pd.Series, spells: Stretches) -> np.ndarray:
        """The moments within spells at which the value differs from the month before."""
        spell = spells.holding(self.moments)
        moments, spell = self.moments[spell >= 0], spell[spell >= 0]
        codes = pd.factorize(pooled)[0]
        return moments[codes[self.position(moments, spell)] != codes[self.position(moments - 1, spell)]]

    def column(self, pooled: pd.Series, moments: np.ndarray, spell: np.ndarray) -> pd.Series:
        values = pooled.take(self.position(moments, spell)).reset_index(drop=True)
        return values.astype(self.values.dtype) if self._lost_type(values) else values

    def _lost_type(self, values: pd.Series) -> bool:
        whole = self.values.dtype.kind in "ib" and values.dtype != self.values.dtype
        return whole and values.notna().all() and bool(values.isin(self.values.unique()).all())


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
        f"makes the spell longer than the limit of {MAX_SPELL_MONTHS:,} months. Is it a code for missing?",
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


def event_names(source: Source, column: str) -> np.ndarray:
    values = source.column(column)
    source.refuse(values.isna(), column, "is not allowed. Write 'censored' where no event was seen.")
    if values.nunique() > _MOST_OUTCOMES:
        raise DataError(
            f"{source.name}: '{column}' has over {_MOST_OUTCOMES} values. Is it the right column?"
        )

    def name(value: object) -> str:
        value = source.labels.get(values.name, {}).get(value, value) if not is_censored(value) else value
        text = as_text(value) if source.typed else loose(as_text(value))
        return "" if is_censored(value) else f"{column.strip()}_{text}" if text[:1].isdigit() else text

    return per_value(values, name)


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
) -> pd.DataFrame:
    """Cut spells into records, each with a duration `t`, an exposure `months` and its events.

    Args:
        spells: One row a spell, at risk from its `start` month through its `end` month. `outcome` names
            the event in that last month, or is "censored" (or 0). Every other column, such as the state,
            is carried onto the records.
        changes: One table or several with `subject`, `month` and values that hold from that month on.
            A blank changes nothing. Until the first change, a column of that name in `spells` holds.
        events: Events that do not end a spell: `subject`, `month` and `event`, its name.
        width: The months in each interval of `t`.
        scheme: "exact" ends a record wherever a covariate changes. "coarse" ends it only at an event or
            a new interval, and keeps the covariates as they were when it opened.
        subject, start, end, outcome: The names of those columns.
        entry: The column with the first month at risk, for late entry; by default "entry" if there is one.
            The clock runs from `start` all the same.

    Returns:
        The records by subject and time, with a column of counts for each outcome and event.
    """
    width = whole_number(width, "width", 1, DataError)
    one_of(scheme, "scheme", SCHEMES, DataError)
    source = _source(spells, "spells")
    if source.frame.empty:
        raise DataError(f"{source.name} has no rows, so there is nothing to expand.")
    entry = entry or ("entry" if source.has("entry") and "entry" not in (start, end, outcome) else None)
    ids = source.ids(subject)
    who, known = pd.factorize(ids, sort=True)
    order, clock, at_risk = _read_spells(source, who, start, end, entry)
    fixed = source.covariates(source.others([subject, start, end, outcome, entry]))
    fixed = fixed.iloc[order].reset_index(drop=True)

    tracks: dict[Any, _Track] = {}
    for table in [changes] if isinstance(changes, pd.DataFrame | Source) else changes or ():
        table = _source(table, "changes")
        moments = _moments(table, subject, known)
        for name in table.others([subject, "month"]):
            if name in tracks:
                raise DataError(f"'{name}' stands in two tables of changes. Keep it in one.")
            tracks[name] = _Track.of(table, name, moments)
    pools = {name: track.pooled(fixed.get(name), len(order)) for name, track in tracks.items()}

    names, when = event_names(source, outcome)[order], at_risk.last
    if events is not None:
        table = _source(events, "events")
        names = np.concatenate([names, event_names(table, "event")])
        when = np.concatenate([when, _moments(table, subject, known)])
        outside = (at_risk.holding(when) < 0).sum()
        if outside:
            warn(f"{table.name}: {count(outside, 'event')} fell in no month at risk, and made no record.")

    cuts = [when + 1]
    if scheme == "exact":
        cuts += [track.real_changes(pools[name], at_risk) for name, track in tracks.items()]
    spell, records = split(at_risk, clock, width, np.concatenate(cuts))

    made: dict[Any, Any] = {
        subject: ids.take(order[spell]).reset_index(drop=True),
        "t": interval(records.first - clock[spell], width),
        "months": records.last - records.first + 1,
    }
    row = records.holding(when)
    for name in sorted(set(names) - {""}):
        if name in (subject, *MADE_COLUMNS):
            raise DataError(f"An outcome cannot be called '{name}': the records need that name. Rename it.")
        made[name] = np.bincount(row[(names == name) & (row >= 0)], minlength=len(spell))
    if subject in MADE_COLUMNS:
        raise DataError(f"The subject column cannot be called '{subject}': the records need that name.")
    renamed = free_names([*fixed.columns, *tracks], [*made, *MADE_COLUMNS])
    for name in dict.fromkeys([*fixed.columns, *tracks]):
        made[renamed.get(name, name)] = (
            tracks[name].column(pools[name], records.first, spell)
            if name in tracks
            else fixed[name].take(spell).reset_index(drop=True)
        )
    made["first_month"] = month_of(records.first)
    result = pd.DataFrame(made, copy=False)
    describe_origin(result, width=width, scheme=scheme)
    return result


def _source(table: pd.DataFrame | Source, name: str) -> Source:
    return table if isinstance(table, Source) else Source.of(table, name)
