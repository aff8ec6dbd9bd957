"""Stata, SPSS and SAS files, with their value labels. Values that they declare missing become blank."""

import datetime
from pathlib import Path
from typing import Any

import pandas as pd

from multiproc.errors import DataError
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
Labels = dict[Any, dict[Any, str]]  # by column, then by value


def _stata_month(value: float) -> datetime.date | float:
    year, month = divmod(int(value), 12)
    return datetime.date(1960 + year, month + 1, 1) if abs(year) < 240 else value


def read_statistical(path: Path, encoding: str | None) -> tuple[pd.DataFrame, Labels]:
    import pyreadstat

    kind = READERS[path.suffix.lower()]
    read, options = getattr(pyreadstat, f"read_{kind}"), dict[str, Any]()
    options["extra_date_formats"] = ["MOYR6", "MOYR8", "MONYY", "MONYY5", "MONYY7", "YYMM", "YYMM7"]
    if encoding and kind != "por":
        options["encoding"] = encoding
    if kind == "sas7bdat" and path.with_suffix(".sas7bcat").exists():  # SAS keeps its labels apart
        options |= {"catalog_file": str(path.with_suffix(".sas7bcat")), "formats_as_category": True}
    try:
        if (read(str(path), metadataonly=True)[1].number_rows or 0) > MAX_ROWS:
            raise DataError(f"{path} has more than the limit of {MAX_ROWS:,} rows. Use a sample of subjects.")
        frame, meta = read(str(path), **options)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError) as error:
        raise DataError(
            f"{path} cannot be read as a {path.suffix} file: {error}. Save it again, or name its encoding."
        ) from None
    for name, shown_as in meta.original_variable_types.items():
        if str(shown_as).replace("-", "").startswith(("%tm", "%m")):
            frame[name] = pd.Series(per_value(frame[name], _stata_month), dtype=object)
    return frame, {} if "catalog_file" in options else dict(meta.variable_value_labels)
