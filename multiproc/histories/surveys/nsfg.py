"""The history tables from the NSFG's female respondent and pregnancy files.

The dates are the century months of the woman's answers. NCHS's recodes are not used, as they pass off one
imputation as known. Each cell keeps its row and variable, for the check to name.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.source import Source
from multiproc.files.tables import ReadOptions, open_table
from multiproc.histories.intervals import Intervals
from multiproc.histories.surveys import nsfg_dates
from multiproc.histories.surveys.nsfg_files import Download, find_download
from multiproc.words import count, listing, loose

_RESPONDENT = (
    "caseid cmbirth cmintvw sest hieduc hisprace intctfam fmarno rmarital cmstrtcp marend01 marend01_i"
)
_EACH_PARTNER = "cmmarrhx lvtoghx cmpmcohx marendhx cmhsbdiex cmstphsbx cmcohstx cmstpcohx"
_PREGNANCY = "caseid outcome cmbabdob"
_EACH_CHILD = "cmkidlft cmkidied"

_YES, _NO = 1, 5
_NOT_KNOWN = {7: "not ascertained", 8: "refused", 9: "don't know"}  # in a month, 9997 to 9999
_NO_MONTH = _NOT_KNOWN | {9990 + code: label for code, label in _NOT_KNOWN.items()}
_LIVE_BIRTH, _COHABITING = 1, 2
_MOST_MARRIAGES = 10
_EDUCATION = {
    **dict.fromkeys(range(1, 9), "none"),
    9: "high_school",
    **dict.fromkeys((10, 11), "some_college"),
    **dict.fromkeys(range(12, 16), "degree"),
}
_RACE = {1: "hispanic", 2: "white", 3: "black", 4: "other"}
_REPORTED_END = {1: "widowhood", 2: "divorce", 3: "divorce"}  # the last is an annulment
_RECODED_END = {1: "divorce", 2: "separation", 3: "widowhood"}


@dataclass(frozen=True)
class Decoded:
    """The history tables, what the check report should say of them, and their partly known dates."""

    tables: Mapping[str, Source] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()
    intervals: Intervals = field(default_factory=dict)


def _open(path: Path, options: ReadOptions, single: Sequence[str], numbered: str, optional: str) -> Source:
    """Only the variables that are used. `numbered` ones stand once for each partner or child."""
    wanted = [*map(re.escape, single), *(rf"{name}\d*" for name in numbered.split())]
    wanted += [optional, nsfg_dates.VARIABLES]
    source = open_table(path, path.name, replace(options, missing=(), columns=("|".join(wanted),)))
    absent = [name for name in single if not source.has(name)]
    absent += [name for name in numbered.split() if not source.has(_numbered(source, name, 1))]
    if absent:
        raise DataError(
            f"{path} has no variable {listing(name.upper() for name in absent)}. Check the dictionary, and "
            "any `covariates` in the mapping. Public files from 2015-2017 on lack the months."
        )
    return source


def _numbered(source: Source, name: str, number: int) -> str:
    """The first of a series has no number, except among the children of later cycles."""
    return name if number == 1 and source.has(name) else f"{name}{number}"


def _numbers(source: Source, name: str) -> np.ndarray:
    """Blank if the variable is absent, as NCHS leaves out the later ones of a series that nobody reached."""
    return source.floats(source.column(name)) if source.has(name) else np.full(len(source.frame), np.nan)


def _codes(source: Source, name: str, known: Iterable[int], blanks: bool = True) -> pd.Series:
    values = _numbers(source, name)
    source.refuse(
        ~(np.isin(values, list(known)) | (np.isnan(values) & blanks)),
        name,
        "is not one of the NSFG's codes for it. Check that the dictionary is this file's.",
    )
    return pd.Series(values)


def _rows(source: Source, kept: Any, dates: Mapping[str, str | None], **fixed: tuple[Any, str]) -> Source:
    """The `kept` rows of a history table. Each date is a variable or None. Each other column is given as its
    values, and the variable that they rest on."""
    columns = {key: _numbers(source, name) if name else np.nan for key, name in dates.items()}
    columns |= {key: np.asarray(values) if np.ndim(values) else values for key, (values, _) in fixed.items()}
    shown = {key: name or key for key, name in dates.items()} | {
        key: name for key, (_, name) in fixed.items()
    }
    table = source.derived({"woman_id": source.ids("caseid"), **columns}, {"woman_id": "caseid", **shown})
    return replace(table, labels=dict.fromkeys(dates, _NO_MONTH)).take(np.flatnonzero(kept))


def _in_file_order(parts: Iterable[Source]) -> Source:
    table = Source.stacked(list(parts))
    return table.take(np.argsort(table.frame.index, kind="stable"))


def _women(source: Source, download: Download, further: Source) -> Source:
    def recoded(name: str, meanings: Mapping[int, Any]) -> tuple[pd.Series, str]:
        return _codes(source, name, meanings).map(meanings), name

    women = _rows(
        source,
        np.ones(len(source.frame)),
        {"birth": "cmbirth", "interview": "cmintvw"},
        weight=(source.numbers(download.weight), download.weight),
        education=recoded("hieduc", _EDUCATION),
        race=recoded("hisprace", _RACE),
        family_disruption=recoded("intctfam", {1: 0, 2: 1}),
        stratum=(source.numbers("sest"), "sest"),
        cluster=(source.numbers(download.cluster), download.cluster),
    )
    names = {f"nsfg_{name}" if women.has(name) else name: name for name in further.frame.columns}
    added = further.derived({new: further.column(name) for new, name in names.items()}, names, names)
    return replace(
        women,
        frame=pd.concat([women.frame, added.frame], axis=1),
        origins={**women.origins, **added.origins},
        withheld=added.withheld,
    )


def _how_marriage_ended(source: Source, number: int) -> pd.Series:
    """As she reported it. The question skips a couple who only parted, whom the recode has."""
    reported = _codes(source, _numbered(source, "marendhx", number), [*_REPORTED_END, *_NOT_KNOWN])
    recode = _codes(source, f"marend{number:02}", _RECODED_END)
    trusted = recode.where(_numbers(source, f"marend{number:02}_i") == 0)
    ended = reported.notna() | recode.notna()
    reasons = [reported.map(_REPORTED_END), trusted.map(_RECODED_END)]
    return pd.Series(
        np.select([*(each.notna() for each in reasons), ended], [*reasons, "unknown"], "ongoing")
    )


def _marriages(source: Source) -> Iterator[Source]:
    marriages = _codes(source, "fmarno", range(_MOST_MARRIAGES + 1), blanks=False)
    for number in range(1, int(marriages.max()) + 1):
        wedding, lived, began, how, died, parted = (
            _numbered(source, name, number) for name in _EACH_PARTNER.split()[:6]
        )
        together = _codes(source, lived, [_YES, _NO, *_NOT_KNOWN])
        widowed, reason = _numbers(source, how) == 1, _how_marriage_ended(source, number)
        # If she did not say whether they lived together first, that answer stands as the unknown start.
        starts = {began: together == _YES, wedding: together == _NO, lived: ~together.isin([_YES, _NO])}
        for start, starting in starts.items():
            for end, ending in {died: widowed, parted: ~widowed}.items():
                yield _rows(
                    source,
                    (marriages >= number) & starting & ending,
                    {"start": start, "marriage": wedding, "end": end},
                    end_reason=(reason, how),
                    married=(1, "fmarno"),
                )


def _former_partners(source: Source) -> Iterator[tuple[str, str, np.ndarray]]:
    """For each place in the file: the start, the end, and who has a partner there."""
    for start in source.frame.columns:
        if found := re.fullmatch(r"cmcohstx(\d*)", start):
            end = f"cmstpcohx{found[1]}"
            yield start, end, ~(np.isnan(_numbers(source, start)) & np.isnan(_numbers(source, end)))


def _cohabitations(source: Source) -> Iterator[Source]:
    def rows(kept: np.ndarray, start: str, end: str | None) -> Source:
        dates = {"start": start, "marriage": None, "end": end}
        reason = "separation" if end else "ongoing"
        return _rows(source, kept, dates, end_reason=(reason, end or "rmarital"), married=(0, start))

    for start, end, kept in _former_partners(source):
        yield rows(kept, start, end)
    current = (_numbers(source, "rmarital") == _COHABITING) | ~np.isnan(_numbers(source, "cmstrtcp"))
    yield rows(current, "cmstrtcp", None)


def _births(source: Source) -> Iterator[Source]:
    live = _codes(source, "outcome", range(1, 7), blanks=False) == _LIVE_BIRTH
    if source.has("bornaliv"):
        babies = _numbers(source, "bornaliv")
    else:  # 2002 has only her own count, and a question on whether she meant one delivery
        babies = np.where(_numbers(source, "multbrth") == _NO, 1, source.numbers("nbrnaliv", blanks=True))
    babies = np.where(np.isin(babies, range(1, min(_NOT_KNOWN))), babies, 1)
    for number in range(1, int(babies.max()) + 1):
        left, died = (_numbered(source, name, number) for name in _EACH_CHILD.split())
        yield _rows(source, live & (babies >= number), {"birth": "cmbabdob", "left_home": left, "died": died})


def _undated_partners(source: Source) -> tuple[str, ...]:
    dated = np.sum([kept for _, _, kept in _former_partners(source)], axis=0)
    more = _numbers(source, "prevcohb") > dated
    if not more.any():
        return ()
    return (
        f"For {count(more.sum(), 'woman', 'women')}, PREVCOHB counts more former cohabiting partners than "
        f"the file has dates for (first: row {source.frame.index[more][0]} of {Path(source.name).name}). "
        "Those unions are absent, and their months count as outside a union.",
    )


def _doubt_pregnancies(women: Source, pregnancies: Source) -> None:
    """A file that was cut at the end of a line shows no other sign of it."""
    found = women.ids("caseid").map(pregnancies.ids("caseid").value_counts()).fillna(0)
    short = found < _numbers(women, "pregnum")
    if short.any():
        warn(
            f"{pregnancies.name} has fewer pregnancies than PREGNUM counts for "
            f"{count(short.sum(), 'woman', 'women')} (first: row {short.idxmax()} of {women.name}), so "
            "births may be absent. Check that the file is whole."
        )


def read_nsfg(data: object, options: ReadOptions, covariates: Sequence[str]) -> Decoded:
    """`covariates` are further variables of the respondent file. Codes for missing apply only to them."""
    if options.dictionary:
        raise DataError("The NSFG's two dictionaries are found by their names. Leave `dictionary` out.")
    if len(options.missing) and not covariates:
        raise DataError(
            "The NSFG's codes for missing are known, so `missing` is only for the further `covariates` of a "
            "mapping file. Leave it out."
        )
    download, covariates = find_download(data), list(dict.fromkeys(map(loose, covariates)))
    single = [*_RESPONDENT.split(), download.weight, download.cluster, *covariates]
    women = _open(download.respondents, options, single, _EACH_PARTNER, r"marend\d\d(_i)?|prevcohb|pregnum")
    pregnancies = _open(
        download.pregnancies, options, _PREGNANCY.split(), _EACH_CHILD, "bornaliv|nbrnaliv|multbrth"
    )
    _doubt_pregnancies(women, pregnancies)
    further = replace(women, frame=women.frame[[women.column(name).name for name in covariates]])
    tables = {
        "women": _women(women, download, further.without(options.missing)),
        "unions": _in_file_order([*_marriages(women), *_cohabitations(women)]),
        "births": _in_file_order(_births(pregnancies)),
    }
    intervals = nsfg_dates.partly_known({"unions": women, "births": pregnancies}, tables)
    return Decoded(tables, _undated_partners(women), intervals)
