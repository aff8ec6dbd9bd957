"""How a table of records was made. The note travels in `DataFrame.attrs` and is stored with a fit."""

from typing import Any

import pandas as pd

_KEY = "multiproc"


def describe_origin(records: pd.DataFrame, **origin: Any) -> None:
    records.attrs[_KEY] = {**origin, "records": len(records)}


def origin_of(records: pd.DataFrame, rows: int | None = None) -> dict[str, Any]:
    """The note, with `altered` set if rows were added or removed since; empty for a plain table.

    For one imputation of several, give the `rows` of all.
    """
    origin = records.attrs.get(_KEY)
    return {**origin, "altered": origin["records"] != (rows or len(records))} if origin else {}
