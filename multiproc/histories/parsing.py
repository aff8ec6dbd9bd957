"""The history tables in standard form: century months, standard codes, and each row's origin."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.files.dates.months import UNREADABLE, DateSettings, has_date, unknown_dates
from multiproc.files.dates.partial import read_dates
from multiproc.files.source import Source, as_text, per_value
from multiproc.histories.definitions import GESTATION
from multiproc.histories.partnerships import PARTNERSHIPS
from multiproc.words import listing, loose

END_REASONS = {
    "ongoing": "ongoing",
    "separation": "separation",
    "divorce": "separation",
    "widowhood": "widowhood",
    "death": "widowhood",
    "unknown": "unknown",
}
WOMEN_COLUMNS = ("woman_id", "birth", "interview", "observed_until")
AFTER_CUT = "state_after_cut"  # in a saved table of women: `Sound.after_cut`
UNKNOWN_STATE = "unknown"
UNION_ORDER = ["start", "end", "marriage", "end_reason"]  # in full, so that the order of rows never matters
NO_FATHER = "none"
LONGEST_LIFE = 120 * 12


@dataclass(frozen=True)
class Parsed:
    """The tables as reported, problems included. A date is NaN if blank and infinite if unreadable.

    Each table has the rows of its source, in order. `woman` is a position in `women`, or -1. A date's
    columns `_earliest` and `_latest` are the months that it allows. A partial date is itself infinite.
    """

    sources: Mapping[str, Source]
    women: pd.DataFrame
    unions: pd.DataFrame
    births: pd.DataFrame
    changes: pd.DataFrame
    fixed: pd.DataFrame  # the women's covariates
    varying: pd.DataFrame  # the values in `changes`

    def life(self, table: pd.DataFrame) -> np.ndarray:
        """The birth and the interview of each row's woman; NaN unless both are known and possible."""
        woman = table["woman"].to_numpy()
        born, interview = (self.women[name].to_numpy()[woman] for name in ("birth", "interview"))
        possible = np.isfinite(born) & (born <= interview) & (interview <= born + LONGEST_LIFE)
        return np.where((woman >= 0) & possible, [born, interview], np.nan)


def bounds(table: pd.DataFrame, name: str) -> np.ndarray:
    return np.array([table[f"{name}_earliest"], table[f"{name}_latest"]], float)


def settled(table: pd.DataFrame, name: str, rows: np.ndarray, months: np.ndarray) -> pd.DataFrame:
    """The table with these rows' dates fixed."""
    columns = {each: table[each].to_numpy(float, copy=True) for each in _date_columns(name)}
    for values in columns.values():
        values[rows] = months
    return table.assign(**columns) if len(months) else table


def _date_columns(name: str) -> tuple[str, str, str]:
    return name, f"{name}_earliest", f"{name}_latest"


def last_observed(women: pd.DataFrame) -> pd.Series:
    return np.fmin(women["observed_until"], women["interview"] - GESTATION)


def _dates(source: Source, settings: DateSettings, names: str, optional: str = "") -> pd.DataFrame:
    table = pd.DataFrame({"woman_id": source.ids("woman_id").array})
    for name in names.split() + optional.split():
        present = name in names.split() or has_date(source, name)
        dates = read_dates(source, name, settings) if present else (np.nan,) * 3
        table = table.assign(**dict(zip(_date_columns(name), dates, strict=True)))
        if present and name in optional.split():  # here a blank would say that it never happened
            table[name] = table[name].mask(unknown_dates(source, name), UNREADABLE)
    return table


def _link(table: pd.DataFrame, women: pd.DataFrame) -> pd.DataFrame:
    positions = {str(key): i for i, key in enumerate(women["woman_id"])}
    found = per_value(table["woman_id"], lambda key: positions.get(str(key), -1), float)
    return table.assign(woman=found.astype(np.int64))


def _union_labels(source: Source) -> np.ndarray:
    def label(value: object) -> object:
        number = source.number(value)
        if np.isfinite(number):
            return as_text(number)
        return loose(value) if np.isinf(number) or loose(value) == NO_FATHER else np.nan

    if not source.has("union"):
        return np.full(len(source.frame), np.nan, dtype=object)
    return per_value(source.column("union"), label)


def _unions(source: Source, settings: DateSettings) -> pd.DataFrame:
    unions = _dates(source, settings, "start marriage end")
    reasons = source.codes("end_reason").reset_index(drop=True)
    unions["reason_blank"] = reasons.isna() | reasons.isin(["na", "nan", "."])
    reasons = reasons.mask(unions["reason_blank"], "unknown")
    source.refuse(
        ~reasons.isin(END_REASONS),
        "end_reason",
        f"is not an end reason. Use one of: {', '.join(END_REASONS)}; or translate your codes in a "
        "mapping file.",
    )
    unions["end_reason"] = reasons.map(END_REASONS)
    unions["divorced"] = reasons == "divorce"
    unions["married"] = source.flags("married") if source.has("married") else np.nan
    # A wedding that is not known may have taken place, which a blank one has not.
    doubtful = unknown_dates(source, "marriage")
    if source.has("married"):
        doubtful = doubtful | source.unknown("married")
    unions["wedding_unknown"] = doubtful & unions["married"].isna() & unions["marriage"].isna()
    unions["married"] = unions["married"].mask(unions["wedding_unknown"], 1)
    unions["union"] = pd.Series(_union_labels(source), unions.index, dtype=object)
    return unions


def _after_cut(women: Source) -> np.ndarray:
    if not women.has(AFTER_CUT):
        return np.full(len(women.frame), "", object)
    states, known = women.codes(AFTER_CUT), (*PARTNERSHIPS.names, UNKNOWN_STATE)
    women.refuse(
        states.notna() & ~states.isin(known), AFTER_CUT, f"is not blank or one of: {listing(known)}."
    )
    return states.astype(object).fillna("").to_numpy(object)


def parse(sources: Mapping[str, Source], settings: DateSettings) -> Parsed:
    """Standardise the tables. Faults of a whole column raise; faults of a history are left for the check."""
    women = _dates(sources["women"], settings, "birth interview", "observed_until")
    if women.empty:
        raise DataError(f"{sources['women'].name} has no rows. It needs one for each woman.")
    if sources["women"].has("observed_until"):
        sources["women"].refuse(
            np.isinf(women["observed_until"]),
            "observed_until",
            "is no date. Correct it, or leave it blank if she was observed up to her interview.",
        )
    women["observed_until"] = last_observed(women)
    women[AFTER_CUT] = _after_cut(sources["women"])
    women["woman"] = _link(women, women)["woman"]

    births = _dates(sources["births"], settings, "birth", "left_home died")
    births["union"] = pd.Series(_union_labels(sources["births"]), births.index, dtype=object)

    source = sources.get("changes") or Source.of(pd.DataFrame(columns=["woman_id", "month"]), "changes")
    for name in source.others(["woman_id", "month"]):
        source.warn_of_unknown_changes(name)
    return Parsed(
        {**sources, "changes": source},
        women,
        _link(_unions(sources["unions"], settings), women),
        _link(births, women),
        _link(_dates(source, settings, "month"), women),
        sources["women"]
        .covariates(sources["women"].others([*WOMEN_COLUMNS, AFTER_CUT]))
        .reset_index(drop=True),
        source.covariates(source.others(["woman_id", "month"])).reset_index(drop=True),
    )
