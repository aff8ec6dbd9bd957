"""The typical subject of each equation: what a prediction is for, unless it is told otherwise."""

from typing import Any

import numpy as np
import pandas as pd

from multiproc.model.basis import raw_columns
from multiproc.model.design import BlockDesign, Design
from multiproc.results.predictions.clocks import anchors

DURATION = "t"
LEAST_SUBJECTS = 5  # nothing is stored of a smaller group, since fits are taken out of secure labs
_FEW = 12  # a number with more values than this is an amount, and not a category


def typical_value(values: pd.Series, weights: np.ndarray | None) -> Any:
    """The commonest value, or a rounded median of a number that takes many."""
    if pd.api.types.is_numeric_dtype(values) and values.nunique() > _FEW:
        middle = (
            values.median()
            if weights is None
            else np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
        )
        median = float(f"{middle:.4g}")
        return int(median) if median.is_integer() else median
    shares = pd.Series(1.0 if weights is None else weights, values.index)
    value = shares.groupby(values, observed=True).sum().idxmax()
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, int | float) else str(value)


def typical_profile(design: Design, block: BlockDesign, entering: np.ndarray) -> dict[str, Any]:
    """Each column's typical value among a block's `entering` rows, by exposure and weight.

    Columns are taken one by one. The commonest combination of many is that of the most uniform group,
    however small that is.
    """
    spec, records = design.spec, block.records[entering]
    names = [n for each in block.equations for n in spec.equations[each.name].parsed(each.name).names]
    own = raw_columns(spec, names)
    columns = {
        name: design.column(name).iloc[records].reset_index(drop=True)
        for name in (*own, *filter(design.source.has, anchors(own)))
    }
    weights = design.counts[block.subject[entering]] * block.exposure[entering].clip(1e-12)
    return {name: typical_value(values, weights) for name, values in columns.items() if values.notna().all()}


def covariate_facts(design: Design) -> dict[str, Any]:
    """What predictions and tests need to know of the records: nothing about any one subject."""
    spec, typical, profiles = design.spec, {}, {}
    longest: dict[str, float] = {}
    t = design.source.floats(design.source.column(DURATION)) if design.source.has(DURATION) else None
    for block in sorted(design.blocks, key=lambda each: -len(each.records)):
        entering, first = block.records, np.ones(len(block.records), bool)
        if t is not None and np.isfinite(t[entering]).all():
            last = np.sort(pd.Series(t[entering]).groupby(block.subject).max())
            longest |= {each.name: float(last[-min(LEAST_SUBJECTS, len(last))]) for each in block.equations}
            first = t[entering] == t[entering].min()
        weights = None if design.weights is None else design.weights[block.subject[first]]
        profile = typical_profile(design, block, first)
        for equation in block.equations:
            profiles[equation.name] = profile
            for name in raw_columns(spec, spec.equations[equation.name].parsed(equation.name).names):
                if name not in typical:
                    typical[name] = typical_value(
                        design.column(name).iloc[entering[first]].reset_index(drop=True), weights
                    )
    return {"typical": typical, "profiles": profiles, "longest": longest, "columns": design.column_digests()}
