"""A column of outcomes: which mean that no event was seen, and what the others are called."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.near_spellings import report_near_spellings, words_of
from multiproc.files.source import Source, as_text, per_value
from multiproc.words import count, listing, loose

NOBODY = "nobody"  # as `censored`, says that every row ended in an event
_MOST_OUTCOMES = 100
_REMEDY = "with --censored (`censored` in Python or a model file)"
_LOGICAL = {"false": "0", "f": "0", "no": "0", "n": "0", "true": "1", "t": "1", "yes": "1", "y": "1"}
# These patterns read a spelling's words, joined by single spaces.
_CENSORED = re.compile(r"(?<!not )(?<!non )(?<!un )\b(right|is)?cens(or|ored|oring|ured?)?\b")
_FOR_CENSORING = re.compile(r"\b(cnsrd?|csr|cens?r|cen|zens\w*)\b")  # in the name of a column
_NO_EVENT = re.compile(r"(0 (= )?)?(no ?event|event ?free|none|no|false|on ?going)")
_PERHAPS_NO_EVENT = re.compile(
    r"\b(still|intact|alive|continu\w+|ongoing|current|interview\w*|lost to|ltfu|attrition"
    r"|end of (study|follow ?up|observation|survey)|not ended)\b"
)
_NEGATION = re.compile(r"\b(no|not|never|without|none)\b")
_PERHAPS_MISSING = re.compile(r"-\d+|9{2,}|9+[78]|missing|refus(ed|al)|don ?t know|dk|not ascertained")


@dataclass(frozen=True)
class Outcomes:
    """The outcome of each row.

    Attributes:
        codes: By row, the place of its cause in `names`, or -1 if it is censored.
        names: The causes, sorted. A labelled code goes by its label.
        column: The column's name.
        censored: The rows of each spelling that was taken as censored.
    """

    codes: np.ndarray
    names: list[str]
    column: str
    censored: dict[str, int]

    def describe(self) -> str:
        """One sentence that says which outcomes were taken as what, with counts."""
        events = np.bincount(self.codes[self.codes >= 0], minlength=len(self.names))
        sides = [
            listing((f"'{name}' ({count(n, 'row')})" for name, n in rows), _MOST_OUTCOMES) or "none"
            for rows in (zip(self.names, events, strict=True), self.censored.items())
        ]
        return f"Outcomes in '{self.column}' taken as events: {sides[0]}; as censored: {sides[1]}."


@dataclass(frozen=True)
class _Value:
    """One distinct cell. `name` is its label, or else its `code`; both are empty for a blank."""

    code: str
    name: str
    rows: int

    @property
    def words(self) -> str:
        return " ".join(words_of(self.name))

    @property
    def shown(self) -> str:
        return self.name if self.name == self.code else f"{self.code} = {self.name}"


def _spelled(source: Source, value: Any) -> str:
    if pd.isna(value):
        return ""
    number = source.number(value)
    return as_text(number if np.isfinite(number) else value)


def _as_written(source: Source, column: str) -> tuple[pd.Series, np.ndarray]:
    """The cells with their codes for missing put back, so that none passes for a blank; and where."""
    cells = source.column(column)
    withheld = cells.isna().to_numpy()
    if withheld.any():
        gaps = source.gaps(column)
        withheld = withheld & gaps.notna().to_numpy()
        cells = cells.astype(object).mask(withheld, per_value(gaps, lambda gap: gap.code))
    return cells, withheld


def _is_logical(values: list[_Value]) -> bool:
    return all(loose(each.code) in (*_LOGICAL, "0", "1", "") for each in values)


def _named(source: Source, place: str, values: list[_Value], censored: object) -> list[bool]:
    """Which values the user has named as censored, by code or by label."""
    several = isinstance(censored, Iterable) and not isinstance(censored, str)
    logical, chosen = _LOGICAL if _is_logical(values) else {}, np.zeros(len(values), bool)
    for wanted in list(censored) if several else [censored]:  # type: ignore[call-overload]
        key = loose(_spelled(source, wanted))
        found = np.array([key in (loose(each.code), loose(each.name)) for each in values], bool)
        if not found.any():  # FALSE finds 0, and NA finds the blanks that a reader has made of it
            key = "" if key == "na" else logical.get(key, key)
            found = np.array([logical.get(loose(each.code), each.code) == key for each in values], bool)
        if not found.any() and key != NOBODY:
            raise DataError(
                f"{place}: no row holds '{as_text(wanted)}', which was given as censored. Choose from: "
                f"{listing((each.shown or 'a blank' for each in values), 30)}; or '{NOBODY}'."
            )
        chosen |= found
    names = {loose(each.name) for each, taken in zip(values, chosen, strict=True) if taken}
    if left := [each for each in values if _CENSORED.search(each.words) and loose(each.name) not in names]:
        warn(
            f"{place}: '{left[0].shown}' was taken as an event, since other outcomes were named as censored. "
            f"If it means no event, name it too, {_REMEDY}."
        )
    return chosen.tolist()


def _usual(place: str, column: str, values: list[_Value]) -> list[bool]:
    """Which values are censored by the usual spellings. A label counts for more than the code 0."""
    logical = _is_logical(values)
    chosen = [
        bool(_CENSORED.search(each.words) or _NO_EVENT.fullmatch(each.words))
        or each.name == "0"
        or (logical and _LOGICAL.get(loose(each.name)) == "0")
        for each in values
    ]
    for i, each in enumerate(values):
        if each.code != "0" or chosen[i]:
            continue
        if _PERHAPS_NO_EVENT.search(each.words) or (_NEGATION.search(each.words) and not any(chosen)):
            chosen[i] = True
        elif not (logical and any(chosen)):
            chosen[i] = not any(chosen)
            warn(
                f"{place}: 0 usually means censored, but is labelled '{each.name}'. It was taken as "
                f"{'censored' if chosen[i] else 'an event'}. Say which outcome means no event, {_REMEDY}."
            )
    name = " ".join(words_of(column))
    # ADaM's CNSR is 0 for an event, and numbers the reasons for censoring from 1.
    coded = logical or (name == "cnsr" and all(each.name.isdigit() for each in values))
    flag = coded and not any(_CENSORED.search(each.words) for each in values)
    if flag and any(chosen) and (_CENSORED.search(name) or _FOR_CENSORING.search(name)):
        warn(
            f"{place}: '{values[chosen.index(True)].shown}' was taken as censored, but a column of this name "
            f"may mean the opposite. Say which value means no event, {_REMEDY}."
        )
    return chosen


def _question(place: str, causes: list[_Value], guessed: bool, nobody_censored: bool) -> None:
    """Warn of causes that may be none."""
    if guessed and nobody_censored:
        warn(
            f"{place}: nobody is censored, as every outcome ({listing(each.shown for each in causes)}) was "
            f"taken as an event. Name the one that means no event {_REMEDY}, or give '{NOBODY}' there."
        )
    elif guessed and (doubtful := [each for each in causes if _PERHAPS_NO_EVENT.search(each.words)]):
        warn(
            f"{place}: '{doubtful[0].shown}' was taken as an event, but may mean that none was seen. Name "
            f"every outcome that is censored, {_REMEDY}."
        )
    labelled = [each for each in causes if each.name != each.code]
    for name, uses in Counter(each.name for each in labelled).items():
        if uses > 1:
            codes = listing(each.code for each in labelled if each.name == name)
            warn(
                f"{place}: the codes {codes} share the label '{name}', and were taken as one event. If they "
                "differ, give them different labels; if not, one code."
            )
    if doubtful := [each for each in causes if _PERHAPS_MISSING.fullmatch(each.words)]:
        warn(
            f"{place}: '{doubtful[0].shown}' ({count(doubtful[0].rows, 'row')}) was taken as an event, but "
            f"looks like a code for missing. Correct it, rename it, or name it as censored {_REMEDY}."
        )


def read_outcomes(
    source: Source, column: str, censored: object | None = None, *, expect_censored: bool = True
) -> Outcomes:
    """Read a column of outcomes. Spellings that differ only in case or spacing are one outcome.

    Args:
        censored: The code or label that means no event, or several; "" stands for a blank, and "nobody" or
            an empty list for none. By default, the usual spellings, 0 and a logical false.
        expect_censored: False for a list of events, where it is no surprise that nobody is censored.
    """
    (cells, withheld), place = _as_written(source, column), f"{source.name}, column '{column}'"
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    if len(distinct) > _MOST_OUTCOMES:
        raise DataError(
            f"{source.name}: '{column}' has over {_MOST_OUTCOMES} values. Is it the right column?"
        )
    labels, values = source.labels.get(cells.name, {}), []
    for cell, rows in zip(distinct, np.bincount(codes), strict=True):
        code = _spelled(source, cell)
        values.append(_Value(code, as_text(labels.get(cell, code)) if code else "", int(rows)))

    guessed = censored is None
    chosen = _usual(place, column, values) if guessed else _named(source, place, values, censored)
    if withheld.any():
        source.refuse(
            withheld & (guessed | ~np.array(chosen)[codes]),
            column,
            f"is no outcome. Fill it in, or name it as censored {_REMEDY}.",
        )
    for i, each in enumerate(values):
        if not chosen[i] and not each.code:
            source.refuse(codes == i, column, "is not allowed. Write 'censored' where no event was seen.")
        if not chosen[i] and np.isnan(source.number(each.code)) and each.words != "none":
            source.refuse(codes == i, column, "looks like a missing outcome. Fill it in.")
    causes = [each for each, taken in zip(values, chosen, strict=True) if not taken]
    _question(place, causes, guessed, expect_censored and bool(causes) and not any(chosen))

    logical = _LOGICAL if _is_logical(values) else {}

    def key(name: str) -> str:
        return logical.get(loose(name), loose(name))

    # Of spellings that differ in case, the lower one is kept.
    spelling = {key(name): name for name in sorted(each.name for each in causes)}
    events, no_events = Counter[str](), Counter[str]()
    for each, taken in zip(values, chosen, strict=True):
        if taken:
            no_events[each.shown] += each.rows
        else:
            events[spelling[key(each.name)]] += each.rows
    # All censored spellings are one outcome, which is compared with the causes under its commonest.
    report_near_spellings(place, events + Counter(dict(no_events.most_common(1))))
    names = sorted(events)
    places = [
        -1 if taken else names.index(spelling[key(each.name)])
        for each, taken in zip(values, chosen, strict=True)
    ]
    return Outcomes(np.array(places, int)[codes], names, str(cells.name), dict(sorted(no_events.items())))
