"""What the NSFG says of a date whose month the woman did not give.

NCHS's century month is then January, April, July or October for a season, and June for a year alone. Her own
answer stands beside it, in a month and a year variable.
"""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from multiproc.files.source import Source
from multiproc.histories.intervals import Intervals

_ASKED = {  # each century month, and the question that it was made from
    "cmmarrhx": "whmarhx",
    "cmpmcohx": "strtoghx",
    "cmhsbdiex": "wndiehx",
    "cmstphsbx": "wnstphx",
    "cmdivorcx": "divdathx",
    "cmstrtcp": "wnstrtcp",
    "cmcohstx": "strtothx",
    "cmstpcohx": "stptogcx",
    "cmbabdob": "babydob",
    "cmkidlft": "whenleft",
    "cmkidied": "whendied",
}
_AGES = {"cmmarrhx": "agemarhx", "cmstrtcp": "cpherage", "cmcohstx": "heragecx"}  # asked if the date is vague
VARIABLES = rf"({'|'.join(_ASKED.values())})_m\d*|({'|'.join(_AGES.values())}|cmdivorcx)\d*"
_SPANS = {  # by the month's code: its name, and its first and last month counted from that year's January
    13: ("winter ", 0, 2),
    14: ("spring ", 3, 5),
    15: ("summer ", 6, 8),
    16: ("fall ", 9, 11),
    **dict.fromkeys((97, 98, 99), ("", 1, 12)),
}
_NO_MONTH, _NO_AGE = 9997, 97  # the least of the codes for an answer that was not given
_DATES = {"unions": ("start", "marriage", "end"), "births": ("birth", "left_home", "died")}

# A row and a variable; the first and the last month that its date allows, and her answer in words.
_Answer = tuple[tuple[int, str], tuple[float, float, str]]


def _answered(source: Source, name: str) -> pd.Series:
    values = source.floats(source.column(name)) if source.has(name) else np.nan
    return pd.Series(values, source.frame.index, float)


def _seasons_and_years(source: Source, stem: str, number: str) -> Iterator[_Answer]:
    month, code = _answered(source, stem + number), _answered(source, f"{_ASKED[stem]}_m{number}")
    for row in month.index[month.between(1, _NO_MONTH - 1) & code.isin(_SPANS)]:
        (season, first, last), years = _SPANS[int(code[row])], int(month[row] - 1) // 12
        yield (row, stem + number), (12 * years + first, 12 * years + last, f"{season}{1900 + years}")


def _ages(source: Source, stem: str, number: str) -> Iterator[_Answer]:
    born, age = _answered(source, "cmbirth"), _answered(source, _AGES[stem] + number)
    for row in age.index[
        (_answered(source, stem + number) >= _NO_MONTH) & (age < _NO_AGE) & (born < _NO_MONTH)
    ]:
        birthday = born[row] + 12 * age[row]  # she may have that age for a part of either end's month
        yield (row, stem + number), (birthday, birthday + 12, f"at age {age[row]:.0f}")


def _by_divorce(source: Source, number: str) -> Iterator[_Answer]:
    """A couple who parted at an unknown date did so between their wedding and their divorce."""
    parted, wedding, divorce = (
        _answered(source, stem + number) for stem in ("cmstphsbx", "cmmarrhx", "cmdivorcx")
    )
    for (row, _), (first, _, _) in _seasons_and_years(source, "cmmarrhx", number):
        wedding[row] = first
    for (row, _), (_, last, _) in _seasons_and_years(source, "cmdivorcx", number):
        divorce[row] = last
    for row in parted.index[~(parted < _NO_MONTH) & (wedding < divorce) & (divorce < _NO_MONTH)]:
        yield (row, f"cmstphsbx{number}"), (wedding[row], divorce[row], "before the divorce")


def _answers(source: Source) -> dict[tuple[int, str], tuple[float, float, str]]:
    answers: dict[tuple[int, str], tuple[float, float, str]] = {}
    for name in source.frame.columns:
        if found := re.fullmatch(rf"({'|'.join(_ASKED)})(\d*)", name):
            stem, number = found.groups()
            answers.update(_seasons_and_years(source, stem, number))
            if stem in _AGES:
                answers.update(_ages(source, stem, number))
            if stem == "cmstphsbx":
                answers.update(_by_divorce(source, number))
    # The same interval for a start and a wedding would be read as a direct marriage.
    for (row, name), (first, last, given) in answers.items():
        wedding = answers.get((row, name.replace("cmpmcohx", "cmmarrhx")), ())
        if name.startswith("cmpmcohx") and wedding[:2] == (first, last):
            answers[row, name] = (first, last - 1, given)
    return answers


def partly_known(files: Mapping[str, Source], tables: Mapping[str, Source]) -> Intervals:
    """The intervals of the dates in `tables`, each of which was made from the file of the same key."""
    intervals = {}
    for table, names in _DATES.items():
        answers = _answers(files[table])
        for name in names:
            places = enumerate(map(tuple, tables[table].places(name)))
            found = {position: answers[place] for position, place in places if place in answers}
            if found:
                columns = ["earliest", "latest", "given"]
                intervals[table, name] = pd.DataFrame(list(found.values()), list(found), columns)
    return intervals
