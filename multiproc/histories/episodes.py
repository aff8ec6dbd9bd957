"""Unions from a table that has a row for each cohabitation and each marriage."""

import numpy as np
import pandas as pd

from multiproc.errors import warn
from multiproc.files.dates.months import DateSettings
from multiproc.files.dates.partial import read_dates
from multiproc.files.source import Source, as_text
from multiproc.histories.extras import extra_columns
from multiproc.histories.surveys.mapping import FIELDS
from multiproc.words import count


def _covariate_rows(source: Source, name: str, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The row that gives each union this covariate: its first, unless that is blank."""
    codes = pd.factorize(source.column(name).where(source.filled(name)))[0]
    differs = (codes[first] != codes[last]) & (codes[first] >= 0) & (codes[last] >= 0)
    if differs.any():
        row, column = source.places(name, last[differs])[0]
        warn(
            f"{source.name}, row {row}, column '{column}': the marriage differs from the cohabitation before "
            f"it, whose value is used for both ({count(differs.sum(), 'union')} in all). A covariate that "
            "changes within a union belongs in `changes`."
        )
    return np.where(codes[first] >= 0, first, last)


def join_episodes(source: Source, dates: DateSettings) -> Source:
    """Join each cohabitation that ends in "marriage" to the marriage that follows it.

    The wedding is in the cohabitation's last month; the marriage may be dated from that month or the next.
    Whatever does not fit is left as a union with an unknown date, for the check to report.
    """
    state, reason = source.codes("state").fillna("unknown"), source.codes("end_reason")
    source.refuse(
        ~state.isin(["cohabitation", "marriage", "unknown"]),
        "state",
        "is not cohabitation, marriage or unknown. Translate your codes in a mapping file.",
    )
    starts, ends = (read_dates(source, name, dates) for name in ("start", "end"))
    start, end = (np.nan_to_num(each.month, nan=np.nan, posinf=np.nan) for each in (starts, ends))
    partner = (
        source.column("union").astype(object).fillna("").map(as_text).to_numpy()
        if source.has("union")
        else ""
    )
    rows = pd.DataFrame(
        {
            "woman": source.ids("woman_id").to_numpy(),
            "partner": partner,
            "when": np.fmin(starts.latest, ends.latest),
            "state": state.to_numpy(),
            "reason": reason.to_numpy(),
        }
    ).sort_values(["woman", "partner", "when", "state"])
    before = rows.groupby(["woman", "partner"]).shift()
    follows = (
        (before["reason"] == "marriage") & (before["state"] == "cohabitation") & (rows["state"] == "marriage")
    ).to_numpy()
    order = rows.index.to_numpy()
    first, last = order[~follows], order[np.append(~follows[1:], True)[: len(order)]]

    def cells(name: str, positions: np.ndarray) -> np.ndarray:
        column = source.column(name)
        if name in ("start", "end"):  # a code such as 997 for "Refused" must not outlive its label
            column = column.mask(source.gaps(name).notna().to_numpy())
        return column.to_numpy(object)[positions]

    cohabited, wed = (state == "cohabitation").to_numpy()[first], (reason == "marriage").to_numpy()[first]
    gap = np.where(first == last, 0, start[last] - end[first])
    vaguer = np.isnan(end[first]) & (np.isfinite(start[last]) | np.isnan(ends.latest[first]))
    wedding = np.where(vaguer & (first != last), cells("start", last), cells("end", first))
    wedding = np.where((gap < 0) | (gap > 1), np.nan, wedding)
    direct = np.where((state == "marriage").to_numpy()[first], cells("start", first), np.nan)
    dangling = (reason == "marriage").to_numpy()[last]
    columns = {
        "woman_id": rows["woman"].loc[first].to_numpy(object),
        "start": cells("start", first),
        "marriage": np.where(cohabited, np.where(wed, wedding, np.nan), direct),
        "married": (wed | ~cohabited).astype(int),
        "end": np.where(dangling, np.nan, cells("end", last)),
        "end_reason": np.where(dangling, np.nan, reason.to_numpy(object)[last]),
    }
    if source.has("union"):  # a reunion with the same partner is another union
        joined = rows.loc[first]
        again = joined.groupby(["woman", "partner"]).cumcount()
        columns["union"] = (
            (joined["partner"] + ("_" + (again + 1).astype(str)).where(again > 0, ""))
            .where(joined["partner"] != "")
            .to_numpy(object)
        )
    origins = {
        name: source.places(name, last if name.startswith("end") else first)
        for name in ("woman_id", "start", "end", "end_reason")
    }
    origins |= dict.fromkeys(("marriage", "married"), source.places("state", first))
    extras = extra_columns(source, FIELDS["unions"])
    for name in extras:
        own = _covariate_rows(source, name, first, last)
        columns[name], origins[name] = cells(name, own), source.places(name, own)
    return Source(
        source.name,
        pd.DataFrame(columns, source.frame.index[first], dtype=object),
        source.decimal_comma,
        False,
        labels={name: source.labels[name] for name in extras if name in source.labels},
        origins=origins,
    )
