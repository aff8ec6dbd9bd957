"""Finding what is missing or impossible in the histories, and up to which month each is still sound."""

from typing import Any

import numpy as np
import pandas as pd

from multiproc.files.source import as_text
from multiproc.histories.definitions import GESTATION, LEAST_BIRTH_GAP
from multiproc.histories.parsing import LONGEST_LIFE, NO_FATHER, UNION_ORDER, Parsed, bounds

PROBLEMS = {
    "duplicate_id": "the id stands on several rows of the women's table",
    "unknown_id": "the id is not in the women's table",
    "woman_undated": "her birth or interview date is missing",
    "woman_impossible": "her interview is before her birth, or over 120 years after it",
    "unreadable_date": "the cell holds no date (a code for missing, or a slip)",
    "partial_date": "the date gives a year, season or quarter, but no month",
    "date_outside_life": "the date is before her birth or after her interview",
    "start_missing": "the union's start is missing",
    "end_missing": "the union ended, or may have, on an unknown date",
    "marriage_missing": "they married, or may have, but the date is missing",
    "marriage_contradicted": "a wedding date or a divorce, though `married` is 0",
    "ongoing_with_end": "the union is ongoing but has an end before the interview",
    "dates_out_of_order": "start, marriage and end are not in that order",
    "overlap": "the union starts before an earlier one has ended",
    "duplicate_union": "two of her unions have the same number",
    "birth_missing": "the child's birth date is missing",
    "births_too_close": "two births 2 to 6 months apart",
    "gone_before_birth": "the child left home or died before its birth",
    "unknown_father": "`union` names none of her unions",
    "change_undated": "the month of the change is missing",
    "changes_conflict": "two different values from the same month",
}
NOTHING = -np.inf  # no month of her history is known to be sound
EVERYTHING = np.inf


class _Finder:
    """Collects the problems of one table."""

    def __init__(self, parsed: Parsed, table: str) -> None:
        self.source = parsed.sources[table]
        self.table: pd.DataFrame = getattr(parsed, table)
        woman = self.table["woman"].to_numpy()
        self.known = woman >= 0
        self.born = parsed.women["birth"].to_numpy()[woman]
        self.interview = parsed.women["interview"].to_numpy()[woman]
        self.found: list[tuple[str, str, np.ndarray, np.ndarray]] = []
        self._add("unknown_id", ~self.known, "woman_id", EVERYTHING)

    def _add(self, kind: str, where: Any, column: str, sound_until: Any) -> None:
        rows = np.flatnonzero(np.asarray(where))
        if len(rows):
            until = np.broadcast_to(np.asarray(sound_until, float), len(self.table))[rows]
            self.found.append((kind, column, rows, until))

    def described(self, kind: str, column: str, rows: np.ndarray, sound_until: np.ndarray) -> pd.DataFrame:
        cells = [None] * len(rows)
        if self.source.has(column):
            gaps = self.source.gaps(column).iloc[rows]
            cells = np.where(gaps.isna(), self.source.column(column).iloc[rows].astype(object), gaps).tolist()
        found = {
            "kind": kind,
            "file": self.source.name,
            "row": self.source.places(column, rows)[:, 0].astype(int),
            "column": self.source.places(column, rows)[:, 1],
            "value": ["" if pd.isna(cell) else as_text(cell) for cell in cells],
            "woman_id": self.table["woman_id"].to_numpy()[rows],
            "woman": self.table["woman"].to_numpy()[rows],
            "sound_until": sound_until,
        }
        return pd.DataFrame(found)

    def add(self, kind: str, where: Any, column: str, sound_until: Any) -> None:
        self._add(kind, np.asarray(where) & self.known, column, sound_until)

    def usable(self, column: str) -> np.ndarray:
        """The dates that are readable and within her life so far; NaN for the others."""
        dates = self.table[column].to_numpy()
        outside = (dates < self.born) | (dates > self.interview)
        return np.where(np.isfinite(dates) & ~outside, dates, np.nan)

    def earliest(self, column: str, after: Any = np.nan, before: Any = np.nan) -> np.ndarray:
        """The first month of each partial date that fits her life and these neighbours; else NaN."""
        earliest, latest = bounds(self.table, column)
        fits = np.fmax(earliest, np.fmax(self.born, after)) <= np.fmin(
            latest, np.fmin(self.interview, before)
        )
        return np.where((earliest < latest) & fits, earliest, np.nan)

    def add_inexact(self, column: str, sound_until: Any, partly_until: Any, where: Any = True) -> None:
        """`partly_until` is the last month that a partial date leaves sound, if it says more."""
        earliest, latest = bounds(self.table, column)
        self.add(
            "unreadable_date", np.isinf(self.table[column]) & np.isnan(earliest) & where, column, sound_until
        )
        self.add("partial_date", (earliest < latest) & where, column, np.fmax(sound_until, partly_until))

    def add_unusable(self, column: str, sound_until: Any, partly_until: Any, where: Any = True) -> None:
        earliest, latest = bounds(self.table, column)
        outside = (latest < self.born) | (earliest > self.interview)
        self.add_inexact(column, sound_until, partly_until, ~outside & where)
        self.add("date_outside_life", outside & where, column, sound_until)


def _women(parsed: Parsed) -> _Finder:
    find, women = _Finder(parsed, "women"), parsed.women
    find.add("duplicate_id", women["woman_id"].duplicated(keep=False), "woman_id", NOTHING)
    for column in ("birth", "interview"):
        find.add("woman_undated", women[column].isna(), column, NOTHING)
        find.add_inexact(column, NOTHING, NOTHING)
    age = women["interview"] - women["birth"]
    find.add("woman_impossible", np.isfinite(age) & ~age.between(0, LONGEST_LIFE), "interview", NOTHING)
    return find


def _last_end_before(woman: np.ndarray, anchor: np.ndarray, end: np.ndarray) -> np.ndarray:
    """For each union, the latest end of another of hers before its month `anchor`."""
    rows = pd.DataFrame({"woman": woman, "anchor": anchor, "end": end, "row": np.arange(len(woman))})
    pairs = rows[["woman", "anchor", "row"]].merge(rows[["woman", "end"]].dropna(), on="woman")
    latest = pairs[pairs["end"] < pairs["anchor"]].groupby("row")["end"].max()
    return latest.reindex(rows["row"], fill_value=NOTHING).to_numpy(float)


def _unions(parsed: Parsed) -> _Finder:
    find, unions = _Finder(parsed, "unions"), parsed.unions
    woman = unions["woman"].to_numpy()
    start, marriage, end = (find.usable(column) for column in ("start", "marriage", "end"))
    ongoing = (unions["end_reason"] == "ongoing").to_numpy()
    denied = (unions["married"] == 0).to_numpy()

    # A union with no start cannot have begun before the end of any union that precedes its known dates.
    anchor = np.where(ongoing & np.isnan(marriage), np.inf, np.fmin(marriage, end))
    before = np.where(np.isnan(start), _last_end_before(woman, anchor, end), start - 1)
    partly = find.earliest("start")
    before = np.fmax(before, np.minimum(partly, np.fmin(partly, np.fmin(marriage, end))) - 1)
    find.add("start_missing", unions["start"].isna(), "start", before)
    find.add_unusable("start", before, before)

    # A union of which nothing at all is known is one problem, and not three.
    blank = unions["wedding_unknown"] & unions["reason_blank"] & unions[["start", "end"]].isna().all(axis=1)
    claimed = ((unions["married"] == 1) | (unions["divorced"] & ~denied)) & ~blank
    find.add("marriage_missing", claimed & unions["marriage"].isna(), "marriage", before)
    wed_from, ended_from = (
        find.earliest("marriage", start, end),
        find.earliest("end", np.fmax(start, marriage)),
    )
    find.add_unusable("marriage", np.where(denied, EVERYTHING, before), wed_from - 1)
    dated = np.isfinite(marriage) | np.isfinite(wed_from)
    find.add("marriage_contradicted", denied & (dated | unions["divorced"]), "married", before)

    # With no end, the union is known to have lasted only up to the wedding.
    lasted = np.fmax(np.where(marriage > start, marriage, before), wed_from - 1)
    find.add("end_missing", ~ongoing & ~blank & unions["end"].isna(), "end", lasted)
    find.add_unusable("end", lasted, ended_from - 1, ~ongoing)
    find.add(
        "unreadable_date", ongoing & np.isinf(unions["end"]) & unions["end_latest"].isna(), "end", EVERYTHING
    )
    early = ongoing & (unions["end_latest"] < find.interview)
    find.add("ongoing_with_end", early, "end", np.fmax(np.fmin(end, ended_from) - 1, before))

    earliest = np.fmin(start, np.fmin(marriage, end)) - 1
    find.add("dates_out_of_order", end < start, "end", earliest)
    find.add(
        "dates_out_of_order", ~(end < start) & ((marriage < start) | (marriage > end)), "marriage", earliest
    )

    spans = pd.DataFrame({"woman": woman, "start": start, "end": np.where(ongoing, np.inf, end)})
    least = np.fmax.reduce([start, marriage + 1, wed_from, ended_from])  # it outlasted the wedding
    spans["end"] = spans["end"].fillna(pd.Series(least))
    spans = spans.dropna().sort_values(["woman", "start", "end"])
    reach = spans.groupby("woman")["end"].cummax().groupby(spans["woman"]).shift()
    find.add(
        "overlap", (spans["start"] < reach).reindex(range(len(unions)), fill_value=False), "start", before
    )
    twice = unions["union"].notna() & unions.duplicated(["woman", "union"], keep=False)
    find.add("duplicate_union", twice, "union", before)
    return find


def _births(parsed: Parsed) -> _Finder:
    find, births = _Finder(parsed, "births"), parsed.births
    birth = find.usable("birth")
    find.add("birth_missing", births["birth"].isna(), "birth", NOTHING)
    find.add_unusable("birth", NOTHING, find.earliest("birth") - GESTATION - 1)
    born = np.fmax(np.fmax(birth, find.earliest("birth")), NOTHING)  # a child counts from the month after
    for column in ("left_home", "died"):
        find.add_unusable(column, born, find.earliest(column, birth))
        find.add("gone_before_birth", find.usable(column) < birth, column, born)

    dated = pd.DataFrame({"woman": births["woman"].to_numpy(), "birth": birth}).sort_values("birth")
    gap = dated.groupby("woman")["birth"].diff().sort_index().to_numpy()
    find.add("births_too_close", (gap >= 2) & (gap < LEAST_BIRTH_GAP), "birth", birth - gap - GESTATION - 1)

    named = births["union"].notna() & ~births["union"].isin([NO_FATHER, "0"])
    if named.any():
        hers = set(zip(parsed.unions["woman"], union_labels(parsed.unions), strict=True))
        known = np.array([pair in hers for pair in zip(births["woman"], births["union"], strict=True)])
        find.add("unknown_father", named & ~known, "union", born)
    return find


def union_labels(unions: pd.DataFrame) -> pd.Series:
    """Each union's own number, or else its place among her unions in order of time."""
    ordered = unions.reset_index(drop=True).sort_values(UNION_ORDER)
    place = (ordered.groupby("woman").cumcount() + 1).sort_index().astype(str).to_numpy(object)
    return unions["union"].where(unions["union"].notna(), place)


def _changes(parsed: Parsed) -> _Finder:
    find, changes = _Finder(parsed, "changes"), parsed.changes
    find.add("change_undated", changes["month"].isna(), "month", NOTHING)
    find.add_inexact("month", NOTHING, changes["month_earliest"] - 1)
    keys = [changes["woman"].to_numpy(), changes["month"].to_numpy()]
    for column, values in parsed.varying.items():
        conflict = values.groupby(keys).transform("nunique") > 1
        find.add("changes_conflict", conflict, str(column), changes["month"] - 1)
    return find


def _finders(parsed: Parsed) -> list[_Finder]:
    return [check(parsed) for check in (_women, _unions, _births, _changes)]


def find_limits(parsed: Parsed) -> pd.DataFrame:
    """The columns `woman` and `sound_until` of `find_problems`, which are quicker found than the others."""
    woman, until = [np.empty(0, np.int64)], [np.empty(0)]
    for find in _finders(parsed):
        for _, _, rows, sound_until in find.found:
            woman.append(find.table["woman"].to_numpy()[rows])
            until.append(sound_until)
    return pd.DataFrame({"woman": np.concatenate(woman), "sound_until": np.concatenate(until)})


def find_problems(parsed: Parsed) -> pd.DataFrame:
    """One row for each problem: its kind, its place, and the last month that it leaves sound."""
    found = [find.described(*each) for find in _finders(parsed) for each in find.found]
    if not found:
        columns = ["kind", "file", "row", "column", "value", "woman_id", "woman", "sound_until"]
        return pd.DataFrame(columns=columns).astype({"woman": int, "sound_until": float})
    return pd.concat(found, ignore_index=True)
