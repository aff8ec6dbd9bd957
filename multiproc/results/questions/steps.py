"""The step of a numerical derivative, chosen for each row so that a smaller one gives the same slope."""

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.model.basis import Columns
from multiproc.results.predictions.block_inputs import Covariates

_FIRST_STEP = 1e-5  # of a column's range
_MOST_SHRINKINGS = 7  # each to a tenth
_SETTLED = 1e-4  # the relative change in a slope
_ROUNDING = 1e-14  # of a term's size


def either_side(
    covariates: Covariates, name: str, columns: Columns, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Values just above and below these, between which every term of the formulas is a straight line.

    They stay within the column's range, beyond which a spline has no value.
    """
    both = np.concatenate([columns[name].to_numpy(float, na_value=np.nan), values])
    least, most = np.nanmin(both), np.nanmax(both)
    step = _FIRST_STEP * np.where(values == 0, most - least, np.minimum(most - least, 100 * np.abs(values)))

    def ends(rows: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.minimum(values[rows] + step, most), np.maximum(values[rows] - step, least)

    def terms(rows: np.ndarray, at: np.ndarray) -> np.ndarray:
        own = {key: column.iloc[rows].reset_index(drop=True) for key, column in columns.items()}
        matrices, place = covariates.matrices(own | {name: pd.Series(at)}, {}, len(rows))
        return np.hstack(matrices)[place]

    def slopes(rows: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By row and term; and how much of each may be rounding."""
        high, low = ends(rows, step)
        above, width = terms(rows, high), (high - low)[:, None]
        return (above - terms(rows, low)) / width, _ROUNDING * np.abs(above) / width

    rows = np.flatnonzero(step > 0)
    coarse = slopes(rows, step[rows])[0]
    usual = np.median(np.abs(coarse), axis=0)
    for _ in range(_MOST_SHRINKINGS):
        fine, rounding = slopes(rows, step[rows] / 10)
        moved = (np.abs(fine - coarse) > _SETTLED * (np.abs(fine) + usual) + rounding).any(axis=1)
        rows, coarse = rows[moved], fine[moved]
        if not len(rows):
            return ends(np.arange(len(values)), step)
        step[rows] /= 10
    raise ModelError(
        f"The formula has no finite slope at {name} = {values[rows[0]]:g}, as a square root has none at 0. "
        f"Compare two values instead, as in at={{'{name}': [1, 2]}}."
    )
