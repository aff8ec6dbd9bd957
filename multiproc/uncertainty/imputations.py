"""Several imputations of one table, stacked on each other."""

import numpy as np

from multiproc.files.source import Source
from multiproc.files.stacked import IMPUTATION

__all__ = ["IMPUTATION", "copy_numbers", "each_imputation", "imputation_rows"]


def copy_numbers(source: Source) -> np.ndarray:
    """By row, its imputation's place among them, from 0."""
    if IMPUTATION not in source.frame.columns:
        return np.zeros(len(source.frame), np.int64)
    return np.unique(source.numbers(IMPUTATION, whole=True), return_inverse=True)[1]


def imputation_rows(source: Source) -> list[np.ndarray]:
    """The positions of each copy in a stacked table; any other table is its own only one."""
    if IMPUTATION not in source.frame.columns:
        return [np.arange(len(source.frame))]
    numbers = source.numbers(IMPUTATION, whole=True)
    return [np.flatnonzero(numbers == number) for number in np.unique(numbers)]


def each_imputation(source: Source) -> list[Source]:
    """Each copy in a stacked table, as a table of its own."""
    copies = imputation_rows(source)
    return [source] if len(copies) == 1 else list(map(source.take, copies))
