"""Ages as statistical offices label them: 85+, Y_GE100, 15-19, "under 1", Total."""

import re
from dataclasses import dataclass

import numpy as np

from multiproc.files.source import Source, as_text, per_value

OLDEST = 150
_UNIT = r"(?: ?(?:years?|yrs?|y|ans?|jahre?|a[nñ]os?)(?: old)?)?"
_SINGLE = re.compile(rf"(?:y|aged? ?)?(\d+){_UNIT}")
_GROUP = re.compile(rf"(?:y|aged? ?)?(\d+) ?(?:-|–|—|to|à|bis) ?(\d+){_UNIT}")
_AND_OVER = r"(?:and|or|&|et|ou|und) (?:over|older|above|more|plus|mehr|älter)"
_OPEN = re.compile(
    rf"(?:aged? ?)?(\d+){_UNIT} ?(?:\+|plus|{_AND_OVER}){_UNIT}"
    rf"|(?:y_ge|>= ?|≥ ?)(\d+){_UNIT}"
)
_UNDER = re.compile(rf"(?:y_lt|< ?|under |less than )(\d+){_UNIT}")
_TOTAL = re.compile(r"(grand )?total|tot|all( ages| causes)?|t|insgesamt|ensemble|both( sexes)?|persons")
_NOT_KNOWN = re.compile(r"unk|unknown|not stated")


@dataclass(frozen=True)
class Ages:
    """By row of a table.

    Attributes:
        first: The youngest age that it holds; NaN for a total, or for an age that is not known.
        last: The oldest; infinite for an open group.
        total: Whether it is a total over all ages.
    """

    first: np.ndarray
    last: np.ndarray
    total: np.ndarray


def is_total(source: Source, name: str) -> np.ndarray:
    """By row, whether a key column says that it sums over the others, as "Total" and "All causes" do."""
    words = per_value(source.codes(name), lambda code: bool(_TOTAL.fullmatch(code.replace("_", " "))), float)
    return words == 1


def _span(text: str) -> tuple[float, float]:
    """(-1, -1) for what is no label."""
    if found := _SINGLE.fullmatch(text):
        return int(found[1]), int(found[1])
    if found := _GROUP.fullmatch(text):
        return (int(found[1]), int(found[2])) if int(found[1]) <= int(found[2]) else (-1, -1)
    if found := _OPEN.fullmatch(text):
        return int(found[1] or found[2]), np.inf
    if found := _UNDER.fullmatch(text):
        return 0, int(found[1]) - 1
    return (np.nan, np.nan) if _NOT_KNOWN.fullmatch(text) else (-1, -1)


def read_ages(source: Source, name: str = "age") -> Ages:
    """A column of ages, or of labels for them. Eurostat's Y_OPEN begins after the oldest other age."""

    def text(cell: object) -> str:
        number = source.number(cell)
        return as_text(number) if np.isfinite(number) else " ".join(str(cell).lower().split())

    column, total = source.column(name), is_total(source, name)
    labels = source.labels.get(column.name, {})
    texts = per_value(column, lambda cell: text(labels.get(cell, cell))).astype(str)
    distinct, place = np.unique(texts, return_inverse=True)
    first, last = np.array([_span(each) for each in distinct], float).reshape(-1, 2)[place].T
    after_the_others = texts == "y_open"
    first[after_the_others], last[after_the_others] = last[np.isfinite(last)].max(initial=0) + 1, np.inf
    first[total], last[total] = np.nan, np.nan
    source.refuse(
        (last < 0) | (first > OLDEST) | (np.isfinite(last) & (last > OLDEST)),
        name,
        f"is not an age from 0 to {OLDEST}, a group such as 15-19, or an open one such as 85+. Correct it. "
        "If a spreadsheet has turned a group into a date, type it again as 5 to 9.",
    )
    return Ages(first, last, total)
