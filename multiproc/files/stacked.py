"""Imputations that another program has stacked in one table, brought into our own layout."""

from dataclasses import replace

import numpy as np

from multiproc.errors import DataError, warn
from multiproc.files.cells import find_column
from multiproc.files.source import Source
from multiproc.words import count

IMPUTATION = "_imputation"  # the column that numbers the copies in a stacked table, from 1
# By the column that numbers the copies, the one that numbers the rows within them.
_LAYOUTS = {IMPUTATION: None, ".imp": ".id", "_mi_m": "_mi_id", "_mj": "_mi", "imputation_": None}
_BOOKKEEPING = ("_mi_miss",)


def _completed(copy: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each imputation in turn, and their numbers.

    In Stata's style mlong, a row that needed no imputing stands only in copy 0. It belongs to every copy.
    """
    shared = (copy == 0) & ~np.isin(row, row[copy > 0])
    parts = {number: np.flatnonzero(shared | (copy == number)) for number in np.unique(copy[copy > 0])}
    ordered = [rows[np.argsort(row[rows], kind="stable")] for rows in parts.values()]
    return np.concatenate(ordered), np.repeat(list(parts), list(map(len, ordered)))


def with_imputations(source: Source) -> Source:
    """A table from mice, Stata or SPSS with its copies numbered in `_imputation`. Any other, as it is.

    Copy 0 holds the data before imputation, and is left out with a warning.
    """
    found = [name for name in _LAYOUTS if source.has(name)]
    if not found or source.frame.empty:
        return source
    name = found[0]
    if len(found) > 1:
        raise DataError(
            f"{source.name} numbers its imputations in both '{name}' and '{found[1]}'. Remove one of them."
        )
    copy = source.numbers(name, whole=True).astype(np.int64)
    if not (copy > 0).any() or (IMPUTATION in source.frame.columns and (copy != 0).all()):
        return source

    rows = np.flatnonzero(copy != 0)
    numbers = copy[rows]
    if len(rows) < len(copy):
        if name == "_mi_m" and source.has("_mi_id"):
            rows, numbers = _completed(copy, source.numbers("_mi_id"))
        warn(
            f"{source.name}: the {count((copy == 0).sum(), 'row')} where '{name}' is 0 were taken for the "
            f"data before imputation. Only the {count(len(set(numbers)), 'imputed copy', 'imputed copies')} "
            "count. To be rid of this warning, save those alone, each with all its rows."
        )
    source = source.take(rows)
    theirs = [
        find_column(source.frame.columns, each) for each in (name, _LAYOUTS[name], *_BOOKKEEPING) if each
    ]
    frame = source.frame.drop(columns=[each for each in theirs if each is not None])
    return replace(source, frame=frame.assign(**{IMPUTATION: numbers}))
