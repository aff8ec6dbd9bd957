"""From sound dates to months at risk: the rules for ties, conceptions and fathers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from multiproc.files.source import as_text
from multiproc.histories.checking.censoring import Sound
from multiproc.histories.definitions import (
    GESTATION,
    NEVER,
    NO_EARLIER_UNION,
    NO_UNION,
    YOUNGEST,
    completed_years,
    father_of,
)
from multiproc.histories.parsing import UNION_ORDER

TIES = {
    "wedding_and_separation": "wedding and separation in one month: the wedding counts a month earlier",
    "back_to_back": "a union starts in the month the last one ended: it is at risk from the next month",
    "no_month_left": "a union lies wholly in the month the last one ended: it and its end make no record",
    "no_month_to_cohabit": "back-to-back, wedding and separation leave one month: a direct marriage",
    "unknown_reason": "a union ended for an unknown reason: censored at its end",
    "twins_across_months": "births one month apart: one conception",
    "close_births": "births 7 to 9 months apart: conceived in the month after the earlier birth",
    "very_young": "a union or birth before age 12: kept as reported",
}


@dataclass(frozen=True)
class Timeline:
    """Plain integer tables. `woman` is a position in the women's table; `father` one in `unions`.

    `unions` has `start`, `entry` (first month at risk), `wedding`, `end`, `end_reason`, `separated`,
    `direct`, `cohabited` (as reported), the covariates fixed within a union, and `row`, its position in the
    histories' table. `children` has `conception`, `birth`, `gone` and `father`. A date that never comes is
    NEVER.
    """

    unions: pd.DataFrame
    children: pd.DataFrame
    until: np.ndarray
    ties: pd.DataFrame


def _months(column: pd.Series) -> np.ndarray:
    return column.to_numpy(np.int64, na_value=NEVER)


def _previous(values: np.ndarray, woman: np.ndarray, first: int | str) -> np.ndarray:
    """Each row's predecessor among the same woman's rows."""
    same = np.diff(woman, prepend=-1) == 0
    return np.where(same, np.roll(values, 1), first)


def _ever_before(flag: np.ndarray, woman: np.ndarray) -> np.ndarray:
    return (pd.Series(flag).groupby(woman).cumsum().to_numpy() > flag).astype(np.int64)


def _unions(table: pd.DataFrame, born: np.ndarray) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    woman = table["woman"].to_numpy()
    start, marriage, end = (_months(table[name]) for name in ("start", "marriage", "end"))
    reason = table["end_reason"].to_numpy(object)
    separated = reason == "separation"
    back_to_back = start == _previous(end, woman, -NEVER)
    entry = start + back_to_back
    same_month = separated & (marriage == end) & (marriage > start)
    wedding = marriage - same_month
    squeezed = (marriage > start) & (wedding < entry)
    age = completed_years(start, born[woman])
    unions = {
        "woman": woman,
        "row": table.index.to_numpy(),
        "union": table["union"].to_numpy(),
        "start": start,
        "entry": entry,
        "wedding": wedding,
        "end": end,
        "end_reason": reason,
        "separated": separated,
        "cohabited": marriage > start,
        "earlier_unions": np.arange(len(woman)) - np.searchsorted(woman, woman),
        "last_union_ended": _previous(reason, woman, NO_EARLIER_UNION),
        "direct": (marriage == start) | squeezed,
        "age_at_start": age,
        "previously_married": _ever_before(marriage < NEVER, woman),
        "previously_cohabited": _ever_before(marriage > start, woman),
    }
    ties = {
        "wedding_and_separation": same_month,
        "back_to_back": back_to_back,
        "no_month_left": entry > end,
        "no_month_to_cohabit": squeezed,
        "unknown_reason": reason == "unknown",
        "very_young": age < YOUNGEST // 12,
    }
    return pd.DataFrame(unions), ties


def union_in(unions: pd.DataFrame, woman: np.ndarray, month: np.ndarray) -> np.ndarray:
    """The position of the union to which each woman's month belongs, or NO_UNION."""
    real = np.flatnonzero(unions["entry"] <= unions["end"])
    if not len(real):
        return np.full(len(woman), NO_UNION)
    hers, entry, end = (unions[name].to_numpy()[real] for name in ("woman", "entry", "end"))
    at = np.searchsorted(hers * 4 * NEVER + entry, woman * 4 * NEVER + month, side="right") - 1
    return np.where((at >= 0) & (hers[at] == woman) & (month <= end[at]), real[at], NO_UNION)


def _children(
    table: pd.DataFrame, born: np.ndarray, unions: pd.DataFrame
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    woman, birth = table["woman"].to_numpy(), _months(table["birth"])
    earlier = _previous(birth, woman, -NEVER)
    twin = birth - earlier <= 1
    eldest = np.maximum.accumulate(np.where(twin, 0, np.arange(len(birth))))
    conception = np.maximum(birth - GESTATION, earlier + 1)[eldest]

    father = father_of(union_in(unions, woman, conception), union_in(unions, woman, birth[eldest]))
    named = table["union"].notna().to_numpy()
    if named.any():
        keys = zip(unions["woman"], map(as_text, unions["union"]), strict=True)
        position = {key: i for i, key in enumerate(keys)}
        pairs = zip(woman[named], map(as_text, table["union"][named]), strict=True)
        father[named] = [position.get(pair, NO_UNION) for pair in pairs]
    children = {
        "woman": woman,
        "conception": conception,
        "birth": birth,
        "gone": np.minimum(_months(table["left_home"]), _months(table["died"])),
        "father": father,
        "twin": twin,
    }
    ties = {
        "twins_across_months": birth - earlier == 1,
        "close_births": ~twin & (birth - earlier <= GESTATION),
        "very_young": birth - born[woman] < YOUNGEST,
    }
    return pd.DataFrame(children), ties


def build_timeline(tables: Sound) -> Timeline:
    """Apply the rules. Rows of women who are not in the women's table are passed over."""
    ids = pd.Index(tables.women["woman_id"])
    born = _months(tables.women["birth"])

    def hers(table: pd.DataFrame, order: list[str]) -> pd.DataFrame:
        table = table.assign(woman=ids.get_indexer(table["woman_id"])).reset_index(drop=True)
        return table[table["woman"] >= 0].sort_values(["woman", *order])

    unions, union_ties = _unions(hers(tables.unions, UNION_ORDER), born)
    children, birth_ties = _children(hers(tables.births, ["birth"]), born, unions)
    ties = [
        pd.DataFrame({"kind": kind, "woman_id": ids[table["woman"][rows]], "month": table[date][rows]})
        for table, date, found in ((unions, "start", union_ties), (children, "birth", birth_ties))
        for kind, rows in found.items()
    ]
    until = np.minimum(
        _months(tables.women["observed_until"]), _months(tables.women["interview"]) - GESTATION
    )
    return Timeline(unions, children, until, pd.concat(ties, ignore_index=True))
