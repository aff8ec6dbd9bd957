"""The groups that a table of durations is split into."""

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.files.source import Source, as_text
from multiproc.model.variables import natural_levels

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
