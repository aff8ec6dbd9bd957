"""The months outside unions: where each single spell lies, and the rules at its edges."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.files.settings import whole_number
from multiproc.histories.checking.censoring import Sound
from multiproc.histories.definitions import (
    NEVER,
    NO_EARLIER_UNION,
    NO_UNION,
    between_unions,
    completed_years,
    first_observed,
)
from multiproc.histories.parsing import UNKNOWN_STATE
from multiproc.histories.partnerships import COHABITATION, MARRIAGE
from multiproc.histories.timeline import Timeline, build_timeline, union_in

SINGLE_TIES = {
    "union_by_from_age": "a union had begun by the first month observed: it has its records, but no entry",
    "no_single_month": "no month lies between a union and the one before: it has no entry",
    "single_before_from_age": "a union ended before the first age: the single clock runs from its end",
    "widowed": "the partner died: no separation, and single from the next month",
    "conceived_at_edge": "a conception in a union's first or last month: it is the union's",
    "conceived_before_from_age": "conceived while single, before the first age: no event, but a child",
    "entry_at_cut": "a history is cut as a union of known start and kind begins: its entry counts",
    "entry_unknown": "a history is cut where a union may begin: that last single month is left out",
}


@dataclass(frozen=True)
class SingleLife:
    """What a timeline leaves between its unions.

    Attributes:
        spells: Those with a month under observation: `woman`, the clock's `start`, the first and last month
            at risk (`entry`, `end`), the state that she `enters` after it or "", its `place` among the
            timeline's unions, and the covariates fixed within it.
        ties: As a timeline's.
        left_out: The months and conceptions of the sound histories that lie in no record, by reason.
    """

    spells: pd.DataFrame
    ties: pd.DataFrame
    left_out: dict[str, int]


def checked_age(from_age: int) -> int:
    return whole_number(from_age, "from_age", 0, DataError)


def _gaps(tables: Sound, timeline: Timeline) -> pd.DataFrame:
    """The stretch before each woman's first union and after each of her unions, however short."""
    unions, women = timeline.unions, np.arange(len(tables.women))
    first = pd.DataFrame(
        {"woman": women, "place": between_unions(np.searchsorted(unions["woman"], women)), "after": -NEVER}
    ).assign(
        earlier_unions=0, last_union_ended=NO_EARLIER_UNION, previously_married=0, previously_cohabited=0
    )
    later = {
        "woman": unions["woman"],
        "place": between_unions(np.arange(len(unions)) + 1),
        "after": unions["end"],
        "earlier_unions": unions["earlier_unions"] + 1,
        "last_union_ended": unions["end_reason"],
        "previously_married": unions["previously_married"] | (unions["wedding"] < NEVER),
        "previously_cohabited": unions["previously_cohabited"] | unions["cohabited"],
    }
    gaps = pd.concat([first, pd.DataFrame(later).astype(first.dtypes)])
    gaps = gaps.sort_values(["woman", "earlier_unions"], ignore_index=True)
    closed = gaps["woman"].duplicated(keep="last")
    gaps["before"], gaps["enters"] = NEVER, ""
    gaps.loc[closed, "before"] = unions["start"].to_numpy()
    gaps.loc[closed, "enters"] = np.where(unions["direct"], MARRIAGE.name, COHABITATION.name)
    return gaps


def single_life(tables: Sound, from_age: int, timeline: Timeline | None = None) -> SingleLife:
    timeline = timeline or build_timeline(tables)
    gaps, ids = _gaps(tables, timeline), pd.Index(tables.women["woman_id"])
    born = tables.women["birth"].to_numpy(np.int64)
    begins, woman = first_observed(born, from_age), gaps["woman"].to_numpy()
    first, until = begins[woman], timeline.until[woman]
    after, before = gaps["after"].to_numpy(), gaps["before"].to_numpy()

    start = np.where(after == -NEVER, first, after + 1)
    entry = np.maximum(start, first)
    after_cut = (
        tables.after_cut.set_index("woman_id")["state"].reindex(ids).fillna("").to_numpy(object)[woman]
    )
    at_cut = (before == NEVER) & (entry <= until) & (after_cut != "")
    unknown = at_cut & (after_cut == UNKNOWN_STATE)
    end = np.minimum(before - 1, until - unknown)
    enters = np.select([at_cut & ~unknown, before - 1 <= until], [after_cut, gaps["enters"].to_numpy()], "")
    spells = gaps.drop(columns=["after", "before"]).assign(
        start=start, entry=entry, end=end, enters=enters, age_at_start=completed_years(start, born[woman])
    )

    children = timeline.children[~timeline.children["twin"]]
    mother, month = children["woman"].to_numpy(), children["conception"].to_numpy()
    union, seen = union_in(timeline.unions, mother, month), month <= timeline.until[mother]
    edges = np.vstack([timeline.unions[["entry", "end"]].to_numpy(np.int64), [NEVER, NEVER]])[union]
    early = seen & (union == NO_UNION) & (month < begins[mother])
    ties = {
        "union_by_from_age": (woman, before, before <= np.minimum(first, until)),
        "no_single_month": (woman, before, (first < before) & (before <= np.minimum(start, until + 1))),
        "single_before_from_age": (woman, entry, (start < entry) & (entry <= end)),
        "widowed": (woman, after, (gaps["last_union_ended"] == "widowhood").to_numpy() & (after <= until)),
        "conceived_at_edge": (mother, month, seen & (edges == month[:, None]).any(axis=1)),
        "conceived_before_from_age": (mother, month, early),
        "entry_at_cut": (woman, until, at_cut & ~unknown),
        "entry_unknown": (woman, until, unknown),
    }
    found = [
        pd.DataFrame({"kind": kind, "woman_id": ids[who[rows]], "month": when[rows]})
        for kind, (who, when, rows) in ties.items()
    ]
    in_doubt = np.isin(mother, woman[unknown]) & (month == timeline.until[mother])
    left_out = {
        "months": int(unknown.sum()),
        "conceptions_too_early": int(early.sum()),
        "conceptions_too_late": int((~seen | in_doubt).sum()),
    }
    return SingleLife(
        spells[entry <= end].reset_index(drop=True), pd.concat(found, ignore_index=True), left_out
    )
