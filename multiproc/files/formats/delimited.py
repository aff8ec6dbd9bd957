"""CSV and its relatives, as people and spreadsheets save them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.formats.text import read_text
from multiproc.limits import MAX_ROWS
from multiproc.words import count

_SEPARATORS = ",;\t|"
HEADER_SEARCH_ROWS = 30


def header_position(filled: Sequence[int]) -> int:
    """Find the header, given how many cells each of the first rows fills: a title fills fewer."""
    widest = max(filled, default=0)
    return next((i for i, n in enumerate(filled) if n >= widest - (widest > 3) and n), 0)


def _separator(lines: list[str]) -> str:
    def regularity(separator: str) -> tuple[int, int]:
        widths = Counter(len(row) for row in csv.reader(lines, delimiter=separator) if len(row) > 1)
        width, rows = widths.most_common(1)[0] if widths else (0, 0)
        return rows, width

    return max(_SEPARATORS, key=regularity)


def read_delimited(path: Path, encoding: str | None) -> tuple[pd.DataFrame, str]:
    """Read every cell as text, indexed by line number. Also return the separator."""
    text = read_text(path, encoding)
    declared = re.match(r'"?sep=(.)"?\n', text)
    if declared:
        text = text[declared.end() - 1 :]
    try:
        lines = list(islice(io.StringIO(text[:1_000_000]), HEADER_SEARCH_ROWS))
        separator = declared[1] if declared else _separator(lines)
        return _parse(path, text, separator), separator
    except (csv.Error, pd.errors.ParserError) as error:
        raise DataError(f"{path} is not a readable table: {error}. Look for an unclosed quote.") from None


def _split(data: bytes, separator: str, width: int) -> pd.DataFrame:
    return pd.read_csv(
        io.BytesIO(data),
        sep=separator,
        names=range(width),
        dtype=str,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )


def _blank_bare_na(cells: pd.DataFrame, text: str, separator: str, top: int) -> None:
    """R quotes all text, so in a column whose header and other cells are quoted, a bare NA is no text."""
    columns = [i for i in cells.columns if (cells[i] == "NA").any()] if '"' in text else []
    if not columns:
        return
    quoted = re.compile(rf'(?m)(?:^|(?<={re.escape(separator)})) *"[^"]*(?:""[^"]*)*"')
    bare = _split(quoted.sub('""', text).encode(), separator, cells.shape[1])
    for i in columns:
        if len(bare) == len(cells) and bare[i].iloc[top] == "" and bare[i].iloc[top:].isin(["", "NA"]).all():
            cells[i] = cells[i].mask((bare[i] == "NA").to_numpy(), "")


def _parse(path: Path, text: str, separator: str) -> pd.DataFrame:
    if text.count("\n") > MAX_ROWS:
        raise DataError(f"{path} has more than the limit of {MAX_ROWS:,} rows. Use a sample of subjects.")
    data = text.encode()
    reader = csv.reader(
        io.TextIOWrapper(io.BytesIO(data), "utf-8"), delimiter=separator, skipinitialspace=True
    )
    lines, widths = [], []
    filled: list[int] = []
    for row in reader:
        lines.append(reader.line_num)
        widths.append(len(row))
        if len(filled) < HEADER_SEARCH_ROWS:
            filled.append(sum(bool(cell.strip()) for cell in row))
    if not any(filled):
        raise DataError(f"{path} is empty. It needs a header row and data.")
    cells = _split(data, separator, max(widths))
    cells.index = pd.Index(lines)
    top = header_position(filled)
    # A row that is too long fills more cells than the header, which is no reason to take it for one.
    usual = Counter(width for width in widths if width).most_common(1)[0][0]
    top = min(top, next((i for i, n in enumerate(filled) if n == usual), top))
    short = np.flatnonzero(np.array(widths)[top:] <= np.flatnonzero(cells.iloc[top] != "").max()) + top
    short = short[(cells.iloc[short, 0].str.strip() != "").to_numpy()]
    if len(short):
        warn(
            f"{path}: {count(len(short), 'row')} with fewer cells than the header (first: row "
            f"{lines[short[0]]}). The absent cells were read as blank; check that none was skipped."
        )
    _blank_bare_na(cells, text, separator, top)
    return cells.iloc[top:]
