"""The groups that a table of durations is split into."""

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.source import Source, as_text
from multiproc.model.formulas.expressions import Expression
from multiproc.model.specification.variables import natural_levels

_MOST_GROUPS = 100


def read_groups(source: Source, by: str) -> dict[str, np.ndarray]:
    """Which rows each group holds, in the groups' natural order."""
    groups = source.covariate(by)
    source.refuse(groups.isna(), by, "is not allowed. Give it a group such as 'unknown', or remove the row.")
    if groups.dtype == np.float64:  # 0.1 + 0.2 is in the group 0.3; whole numbers may be long codes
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
    for name, column in columns.items():
        source.refuse(column.isna(), name, "leaves it open whether the row is in the subset. Fill it in.")
    chosen, unmatched = expression.evaluate(columns, len(source.frame)), expression.unmatched(columns)
    if chosen.dtype.kind not in "bif" or not np.isin(chosen, (0, 1)).all():
        raise DataError(f"The subset `{condition}` is not true or false. Make it a comparison.")
    if not chosen.any():
        raise DataError(" ".join([f"{source.name}: no row meets `{condition}`. Check it.", *unmatched]))
    for complaint in unmatched:
        warn(complaint)
    return np.flatnonzero(chosen)
