"""Rows that each stand for several identical people. They are written out, so that every method is exact."""

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.files.source import Source
from multiproc.limits import MAX_ROWS
from multiproc.records.provenance import describe_origin, origin_of


def _counts(source: Source, name: str, subject: str | None) -> np.ndarray:
    counts = source.numbers(name)
    source.refuse(
        (counts < 0) | (counts % 1 != 0),
        name,
        "is no frequency, which is a whole number of 0 or more. Give a sampling weight as --weight instead.",
    )
    if subject is not None:
        first = pd.Series(counts).groupby(source.ids(subject).to_numpy()).transform("first")
        source.refuse(
            counts != first,
            name,
            f"differs from an earlier row of the same {subject}. A frequency counts identical subjects, so "
            "give all her rows the same; or give each row an id of its own.",
        )
    if not counts.any():
        raise DataError(f"{source.name}, column '{name}': every frequency is 0. Name another column.")
    if counts.sum() > MAX_ROWS:
        raise DataError(
            f"{source.name}, column '{name}': the frequencies add up to {counts.sum():,.0f} rows, and the "
            f"limit is {MAX_ROWS:,}. Use a sample; or for a life table, a file of aggregates."
        )
    return counts.astype(np.int64)


def written_out(source: Source, frequency: str | None, subject: str | None) -> Source:
    """The table with each row as often as its frequency says, which is then 1.

    Each copy of a subject is a subject of its own, in the same stratum and cluster: 7, then "7 #2".
    """
    if frequency is None:
        return source
    counts = _counts(source, frequency, subject)
    if (counts == 1).all():
        return source
    rows = np.repeat(np.arange(len(counts)), counts)
    columns = {source.column(frequency).name: 1}
    if subject is not None:
        copy = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        endings = np.array(["", *(f" #{number}" for number in range(2, counts.max() + 1))], object)
        ids = source.ids(subject).astype(str).to_numpy(object)[rows] + endings[copy]
        columns[source.column(subject).name] = ids
    found = source.take(rows).with_columns(columns)
    origin = origin_of(source.frame)
    if origin and not origin.pop("altered"):
        describe_origin(found.frame, **origin)
    return found
