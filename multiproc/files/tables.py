"""One door for reading a table, and one for writing it."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.files.atomic import PathLike, atomic_file
from multiproc.files.delimited import read_delimited
from multiproc.files.source import Source, as_text, per_value
from multiproc.files.text import check_file
from multiproc.limits import MAX_FILE_BYTES
from multiproc.words import loose

SUFFIXES = (".csv", ".tsv", ".txt")


def open_table(table: PathLike | pd.DataFrame | Source, name: str, encoding: str | None = None) -> Source:
    """Read a file, or wrap a DataFrame under `name`."""
    if isinstance(table, Source):
        return table
    if not isinstance(table, str) and not hasattr(table, "__fspath__"):
        return Source.of(table, name)
    path = Path(table)
    check_file(path, MAX_FILE_BYTES)
    cells, separator = read_delimited(path, encoding)
    return Source(str(path), _with_header(path, cells), decimal_comma=separator != ",", typed=False)


def _trimmed(value: object) -> object:
    return (value.replace("\u200b", "").strip() or np.nan) if isinstance(value, str) else value


def _with_header(path: Path, cells: pd.DataFrame) -> pd.DataFrame:
    """Take the first row as the header, trim every cell, and pass over rows that are wholly empty."""
    columns = {i: per_value(cells[i], _trimmed) for i in cells.columns}
    cells = pd.DataFrame(columns, cells.index, dtype=object, copy=False)
    header, body = cells.iloc[0], cells.iloc[1:].dropna(how="all")
    for position, key in enumerate(cells.columns):
        # An unnamed first column holds the row numbers that R and pandas write.
        if position and pd.isna(header[key]) and body[key].notna().any():
            raise DataError(
                f"{path}, row {body[key].first_valid_index()}: a value in column {position + 1}, which has "
                f"no name in the header (row {cells.index[0]}). Name the column, or quote the cell if it "
                "holds the separator."
            )
    header = header.dropna()
    return body[header.index].set_axis(_names(path, [as_text(name) for name in header]), axis=1)


def _names(path: Path, header: list[str]) -> list[str]:
    """Headers in lower case with underscores, unless that would make two of them alike."""
    if len(set(header)) < len(header):
        twice = next(name for name in header if header.count(name) > 1)
        raise DataError(f"{path} has two columns called '{twice}'. Rename one.")
    plain = [loose(name) for name in header]
    return [new if plain.count(new) == 1 else old for old, new in zip(header, plain, strict=True)]


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a table whole or not at all."""
    with atomic_file(path) as scratch:
        frame.to_csv(scratch, index=False, lineterminator="\n")


def write_results(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a table for people to open. An apostrophe keeps a spreadsheet from running text as a formula."""

    def guarded(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and re.match(r"[=@]|[+-].*[^\d.]", value) else value

    texts = {
        name: column.map(guarded)
        for name, column in frame.items()
        if not pd.api.types.is_numeric_dtype(column)
    }
    write_table(
        pd.DataFrame({name: texts.get(name, column) for name, column in frame.items()}).rename(
            columns=guarded
        ),
        path,
    )
