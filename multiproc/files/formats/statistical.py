"""Stata, SPSS and SAS files, with their dates, their value labels and the values that they call missing."""

import codecs
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.files.dates.display_formats import DateFormat, date_format
from multiproc.files.gaps import Gap, labelled_gaps
from multiproc.files.source import per_value
from multiproc.limits import MAX_ROWS

READERS = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
_PROGRAMS = {"dta": "stata", "sav": "spss", "por": "spss", "sas7bdat": "sas", "xport": "sas"}
_ICONV_NAMES = {"utf-8-sig": "UTF-8", "mac-roman": "MACINTOSH", "shift_jis": "SHIFT_JIS"}


@dataclass
class Contents:
    """A file's table, and by column what the file says of it. The fields are those of a `Source`."""

    frame: pd.DataFrame
    labels: dict[Any, dict[Any, str]] = field(default_factory=dict)
    withheld: dict[Any, np.ndarray] = field(default_factory=dict)
    formats: dict[Any, DateFormat] = field(default_factory=dict)


def _iconv_name(encoding: str) -> str:
    """ReadStat knows encodings by iconv's names, which Python's (such as latin-1) often are not."""
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    return _ICONV_NAMES.get(name, re.sub(r"^iso(?=\d)", "iso-", name).replace("_", "-").upper())


def _parse(path: Path, kind: str, encoding: str | None) -> tuple[pd.DataFrame, Any, dict[Any, Any]]:
    """The raw numbers, pyreadstat's metadata, and the value labels."""
    import pyreadstat

    options: dict[str, Any] = {"encoding": _iconv_name(encoding)} if encoding and kind != "por" else {}
    read = getattr(pyreadstat, f"read_{kind}")
    if (read(str(path), metadataonly=True, **options)[1].number_rows or 0) > MAX_ROWS:
        raise DataError(f"{path} has more than the limit of {MAX_ROWS:,} rows. Use a sample of subjects.")
    raw: dict[str, Any] = {"user_missing": True, "disable_datetime_conversion": True, **options}
    if kind in ("xport", "por"):  # their own functions do not pass `user_missing` on to the parser
        from pyreadstat._readstat_parser import parser_entry_point

        frame, meta = parser_entry_point(str(path), kind, **raw)
    else:
        frame, meta = read(str(path), **raw)
    if tagged := list(meta.missing_user_values):
        # In a column of integers, pyreadstat leaves arbitrary numbers in the blanks that follow a tag.
        plain = read(str(path), usecols=tagged, disable_datetime_conversion=True, **options)[0]
        for name in tagged:
            frame[name] = frame[name].where(
                plain[name].notna() | frame[name].isin(meta.missing_user_values[name])
            )
    labels = dict(meta.variable_value_labels)
    catalog = path.with_suffix(".sas7bcat")
    if kind == "sas7bdat" and catalog.exists():  # SAS keeps its labels apart
        formats = pyreadstat.read_sas7bcat(str(catalog), **options)[1].value_labels
        for name, shown_as in meta.variable_to_label.items():
            if found := formats.get(shown_as) or formats.get(shown_as.rstrip("0123456789.")):
                labels[name] = found
    return frame, meta, labels


def _declared_gaps(column: pd.Series, meta: Any, labels: dict[Any, str]) -> dict[Any, Gap]:
    """Stata's .a, SAS's .A and the values in SPSS's missing ranges."""
    gaps = {
        tag: Gap.declared(f".{tag}", labels.get(tag)) for tag in meta.missing_user_values.get(column.name, ())
    }
    for span in meta.missing_ranges.get(column.name, ()):
        for value in column.dropna().unique():
            if span["lo"] <= value <= span["hi"]:
                gaps[value] = Gap.declared(value, labels.get(value))
    return gaps


def _as_dates(
    column: pd.Series, form: DateFormat, labels: dict[Any, str], gaps: dict[Any, Gap]
) -> tuple[pd.Series, dict[Any, Gap]]:
    """The dates, and `gaps` with the numbers that are none."""
    gaps = labelled_gaps(labels) | gaps
    dates = {value: form.read(float(value)) for value in column.dropna().unique() if value not in gaps}
    gaps |= {value: Gap.declared(value, labels.get(value)) for value, date in dates.items() if date is None}
    return pd.Series(per_value(column, lambda value: dates.get(value, np.nan)), dtype=object), gaps


def read_statistical(path: Path, encoding: str | None) -> Contents:
    import pyreadstat

    kind = READERS[path.suffix.lower()]
    try:
        frame, meta, labelled = _parse(path, kind, encoding)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError) as error:
        raise DataError(
            f"{path} cannot be read as a {path.suffix} file: {error}. Save it again, or name its encoding."
        ) from None
    contents = Contents(frame)
    for name in frame.columns:
        column = values = frame[name]
        labels, numeric = labelled.get(name, {}), meta.readstat_variable_types[name] != "string"
        gaps = _declared_gaps(column, meta, labels)
        form = date_format(_PROGRAMS[kind], meta.original_variable_types[name] or "") if numeric else None
        if form and form.gives_month:
            values, gaps = _as_dates(column, form, labels, gaps)
        elif labels:
            contents.labels[name] = {k: v for k, v in labels.items() if not (numeric and isinstance(k, str))}
        if form:
            contents.formats[name] = form
        if (absent := column.isin(list(gaps))).any():
            contents.withheld[name] = per_value(column, gaps.get)
            values = values.mask(absent).infer_objects()
        if values is not column:
            frame[name] = values
    return contents
