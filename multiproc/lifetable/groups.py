"""The groups that a table of durations is split into."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.single_precision import as_typed
from multiproc.files.source import Source, as_text
from multiproc.model.formulas.expressions import Expression
from multiproc.model.specification.variables import natural_levels
from multiproc.records.codes import label_codes
from multiproc.words import listing

By = str | Sequence[str]
_MOST_GROUPS = 100


def read_groups(source: Source, by: By) -> dict[str, np.ndarray]:
    """Which rows each group holds, in the groups' natural order. Several columns are crossed."""
    names = [by] if isinstance(by, str) else list(dict.fromkeys(by))
    if not names:
        raise DataError("`by` names no column. Name one, or leave it out.")
    groups = _groups_of(source, names[0])
    for name in names[1:]:
        crossed = product(groups.items(), _groups_of(source, name).items())
        cells = ((f"{outer}, {inner}", rows & own) for (outer, rows), (inner, own) in crossed)
        groups = {label: rows for label, rows in cells if rows.any()}
        if len(groups) > _MOST_GROUPS:
            raise DataError(f"{source.name}: {listing(names)} make over {_MOST_GROUPS} groups. Merge some.")
    return groups


def _groups_of(source: Source, by: str) -> dict[str, np.ndarray]:
    groups = source.covariate(by)
    source.refuse(groups.isna(), by, "is not allowed. Give it a group such as 'unknown', or remove the row.")
    if groups.dtype in (np.float32, np.float64):
        # 0.1 + 0.2 is in the group 0.3; whole numbers may be long codes.
        groups = pd.Series(as_typed(groups.to_numpy()))
        groups = groups.map({x: float(f"{x:.14g}") if x % 1 else x for x in groups.unique()})
    codes, values = pd.factorize(groups)
    if len(values) > _MOST_GROUPS:
        raise DataError(f"{source.name}: '{by}' has over {_MOST_GROUPS} groups. Merge some.")
    # Two values may share a spelling, as 1 and "1" do, or "degree" and "degree ".
    spellings = np.array([as_text(value) for value in values], object)
    return {level: (spellings == level)[codes] for level in natural_levels(groups)}


def read_subset(source: Source, condition: str) -> np.ndarray:
    """The positions of the rows that meet a condition."""
    expression = Expression(condition, "The subset")
    columns = {name: source.covariate(name).reset_index(drop=True) for name in expression.columns}
    codes = label_codes(source, columns)
    chosen = expression.evaluate(columns, len(source.frame), codes)
    unknown = pd.isna(chosen)
    for name, column in columns.items():
        source.refuse(
            unknown & column.isna(), name, "leaves it open whether the row is in the subset. Fill it in."
        )
    for name in columns:
        source.refuse(
            unknown, name, f"makes `{condition}` unknown, as 0/0 is. Add a condition that such rows fail."
        )
    unmatched = expression.unmatched(columns, codes)
    if chosen.dtype.kind not in "bif" or not np.isin(chosen, (0, 1)).all():
        raise DataError(f"The subset `{condition}` is not true or false. Make it a comparison.")
    if not chosen.any():
        raise DataError(" ".join([f"{source.name}: no row meets `{condition}`. Check it.", *unmatched]))
    for complaint in unmatched:
        warn(complaint)
    return np.flatnonzero(chosen)
