"""Excel workbooks."""

import warnings
import zipfile
from pathlib import Path

import pandas as pd

from multiproc.errors import DataError
from multiproc.files.delimited import HEADER_SEARCH_ROWS, header_position
from multiproc.files.source import find_column
from multiproc.limits import MAX_FILE_BYTES
from multiproc.words import listing

SUFFIXES = (".xlsx", ".xlsm", ".xls")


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
            sheets = {name: book.parse(name, header=None, dtype=object, na_filter=False) for name in wanted}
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
    return cells.iloc[header_position((cells.head(HEADER_SEARCH_ROWS) != "").sum(axis=1).tolist()) :]
