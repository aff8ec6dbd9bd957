"""Excel workbooks."""

import re
import warnings
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.formats.delimited import HEADER_SEARCH_ROWS, header_position
from multiproc.files.gaps import ERROR_CELLS, UNCALCULATED
from multiproc.files.source import find_column
from multiproc.limits import MAX_FILE_BYTES
from multiproc.words import count, listing

SUFFIXES = (".xlsx", ".xlsm", ".xls")


def _has_formulas(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False  # the older format cannot store a formula without a result
    with zipfile.ZipFile(path) as archive:
        parts = [name for name in archive.namelist() if name.endswith(".xml")]
        return any(re.search(rb"<(\w+:)?f[ >/]", archive.read(name)) for name in parts)


def _hidden_cells(path: Path, book: pd.ExcelFile, name: str) -> dict[tuple[int, int], str]:
    """By row and column from 0, what pandas leaves blank: errors, and formulas saved with no result."""
    if book.engine == "xlrd":
        import xlrd

        return {
            (i, j): xlrd.error_text_from_code.get(cell.value, "#VALUE!")
            for i, row in enumerate(book.book.sheet_by_name(name).get_rows())
            for j, cell in enumerate(row)
            if cell.ctype == xlrd.XL_CELL_ERROR
        }
    import openpyxl

    found = {}
    with closing(openpyxl.load_workbook(path, read_only=True, keep_links=False)) as as_typed:
        sheets = book.book[name], as_typed[name]
        for sheet in sheets:
            sheet.reset_dimensions()  # those that a file declares may be too small
        for i, rows in enumerate(zip(*sheets, strict=True)):
            for j, (result, typed) in enumerate(zip(*rows, strict=True)):
                if result.data_type == "e":
                    found[i, j] = result.value if result.value in ERROR_CELLS else "#VALUE!"
                # A formula whose result is empty text has the type "str".
                elif typed.data_type == "f" and result.value is None and result.data_type != "str":
                    found[i, j] = UNCALCULATED
    return found


def _cells(path: Path, book: pd.ExcelFile, name: str) -> pd.DataFrame:
    cells = book.parse(name, header=None, dtype=object, na_filter=False)
    if not (cells.isna().any(axis=None) or _has_formulas(path)):
        return cells
    hidden = _hidden_cells(path, book, name)
    shape = np.max([cells.shape, *((i + 1, j + 1) for i, j in hidden)], axis=0)
    values = np.full(shape, "", object)
    values[: len(cells), : cells.shape[1]] = cells.to_numpy(object)
    for place, text in hidden.items():
        values[place] = text
    return pd.DataFrame(values, dtype=object)


def read_sheet(path: Path, sheet: str | None) -> pd.DataFrame:
    """The cells from the header down, indexed by Excel's row numbers."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise DataError(f"{path} unpacks to more than the limit of {MAX_FILE_BYTES // 2**20:,} MB.")
    try:
        with warnings.catch_warnings(), pd.ExcelFile(path) as book:
            warnings.simplefilter("ignore")  # about styles, which do not concern the values
            names = [str(name) for name in book.sheet_names]
            wanted = [name for name in names if sheet is None or name == find_column(names, sheet)]
            sheets = {name: _cells(path, book, name) for name in wanted}
    except Exception as error:  # the two libraries raise many kinds for a damaged file
        raise DataError(
            f"{path} cannot be read as an Excel workbook: {error}. Save it again as .xlsx."
        ) from None
    filled = [cells for cells in sheets.values() if not cells.empty]
    if len(filled) != 1:
        raise DataError(
            f"{path} has the sheets {listing(names)}. Name the one that holds the table as `sheet`."
        )
    cells = filled[0].set_axis(filled[0].index + 1)
    cells = cells.iloc[header_position((cells.head(HEADER_SEARCH_ROWS) != "").sum(axis=1).tolist()) :]
    rows, columns = np.nonzero(cells.isin([UNCALCULATED]).to_numpy())
    if len(rows):
        warn(
            f"{path}: {count(len(rows), 'formula')} with no saved result (first: row {cells.index[rows[0]]}, "
            f"column '{cells.iloc[0, columns[0]]}'), read as not known. Open the workbook in a spreadsheet "
            "program and save it again."
        )
    return cells
