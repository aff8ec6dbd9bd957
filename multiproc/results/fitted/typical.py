"""The typical subject of each equation: what a prediction is for, unless it is told otherwise."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from multiproc.model.basis import raw_columns
from multiproc.model.blocks import BlockDesign
from multiproc.model.design import Design
from multiproc.model.specification.spec import ModelSpec
from multiproc.results.predictions.clocks import anchors
from multiproc.results.predictions.ties import find_ties

DURATION = "t"
LEAST_SUBJECTS = 5  # nothing is stored of a smaller group, since fits are taken out of secure labs
_FEW = 12  # a number with more values than this is an amount, and not a category


def typical_value(values: pd.Series, weights: np.ndarray | None, category: bool = False) -> Any:
    """The commonest value, or a rounded median of a number that takes many and is no `category`."""
    known = values.notna().to_numpy()
    values, weights = values[known], None if weights is None else weights[known]
    many_numbers = is_numeric_dtype(values) and values.nunique() > _FEW
    if many_numbers and not category:
        middle = (
            values.median()
            if weights is None
            else np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
        )
        median = float(f"{middle:.4g}")
        if not values.min() <= median <= values.max():  # a date such as 201207 needs all its figures
            median = float(middle)
        return int(median) if median.is_integer() else median
    shares = pd.Series(1.0 if weights is None else weights, values.index)
    totals = shares.groupby(values, observed=True).sum()
    commonest = totals.index[totals == totals.max()]
    value = commonest[(len(commonest) - 1) // 2 if many_numbers else 0]
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, int | float) else str(value)


def _columns_of(spec: ModelSpec, block: BlockDesign) -> list[str]:
    names = [name for each in block.equations for name in spec.equations[each.name].parsed(each.name).names]
    return raw_columns(spec, names)


def category_columns(spec: ModelSpec) -> set[str]:
    """The columns whose own values are taken as categories, though they may be numbers."""
    names = {
        factor.plain_column
        for name, equation in spec.equations.items()
        for factor in equation.parsed(name).factors.values()
        if factor.categorised
    }
    for name, variable in spec.variables.items():
        if variable.breaks is None and (variable.categories() or variable.reference is not None):
            names.add(name)
    return set(raw_columns(spec, [name for name in names if name]))


def typical_profile(design: Design, block: BlockDesign, entering: np.ndarray) -> dict[str, Any]:
    """Each column's typical value among a block's `entering` rows, by exposure and weight.

    Columns are taken one by one. The commonest combination of many is that of the most uniform group,
    however small that is.
    """
    records, own = block.records[entering], _columns_of(design.spec, block)
    weights = design.counts[block.subject[entering]] * block.exposure[entering].clip(1e-12)
    found = {name: _typical(design, name, block, entering, weights) for name in own}
    for name in filter(design.source.has, anchors(own)):
        if design.column(name).iloc[records].notna().all():
            found[name] = _typical(design, name, block, entering, weights)
    return found


def _typical(
    design: Design, name: str, block: BlockDesign, entering: np.ndarray, weights: np.ndarray | None
) -> Any:
    """A column's typical value on entry. If it is always blank then, that of all the block's rows."""
    values = design.column(name).iloc[block.records[entering]]
    if values.isna().all():
        values, weights = design.column(name).iloc[block.records], None
    return typical_value(values.reset_index(drop=True), weights, name in category_columns(design.spec))


def _counting(design: Design, block: BlockDesign, name: str) -> list[float]:
    """Where a column of numbers begins, and the step between its values; 1 if they are not evenly spaced."""
    values = design.column(name).iloc[block.records].to_numpy(float)
    gaps = np.diff(np.unique(values))
    step = gaps.min() if len(gaps) else 1.0
    even = np.allclose(gaps / step, np.round(gaps / step), rtol=0, atol=1e-3) and step > 1e-3
    firsts = np.sort(pd.Series(values).groupby(block.subject).min())
    first = firsts[0] if name == DURATION else firsts[min(LEAST_SUBJECTS, len(firsts)) - 1]
    return [float(first), float(step) if even else 1.0]


def _block_facts(design: Design, block: BlockDesign, columns: list[str]) -> dict[str, Any]:
    """How a block's numbers count, and which of them are made from others."""
    values = {name: design.column(name).iloc[block.records] for name in columns}
    numbers = [name for name, each in values.items() if is_numeric_dtype(each)]
    whole = [name for name in numbers if not values[name].hasnans]
    return {
        "counting": {name: _counting(design, block, name) for name in whole},
        "ties": find_ties({name: values[name] for name in numbers}),
        "with_blanks": [name for name, each in values.items() if each.hasnans],
    }


def covariate_facts(design: Design) -> dict[str, Any]:
    """What predictions and tests need to know of the records: nothing about any one subject."""
    spec, typical, profiles = design.spec, {}, {}
    longest: dict[str, float] = {}
    counting, ties, with_blanks = {}, [], []
    t = design.source.floats(design.source.column(DURATION)) if design.source.has(DURATION) else None
    for block in sorted(design.blocks, key=lambda each: -len(each.records)):
        entering, first = block.records, np.ones(len(block.records), bool)
        if t is not None and np.isfinite(t[entering]).all():
            last = np.sort(pd.Series(t[entering]).groupby(block.subject).max())
            longest |= {each.name: float(last[-min(LEAST_SUBJECTS, len(last))]) for each in block.equations}
            first = t[entering] == t[entering].min()
        weights = None if design.weights is None else design.weights[block.subject[first]]
        profile = typical_profile(design, block, first)
        columns = _columns_of(spec, block)
        for name in columns:
            if name not in typical:
                typical[name] = _typical(design, name, block, first, weights)
        facts = _block_facts(design, block, columns)
        ties += [tie for tie in facts["ties"] if tie not in ties]
        with_blanks += facts["with_blanks"]
        for equation in block.equations:
            profiles[equation.name] = profile
            counting[equation.name] = facts["counting"]
    return {
        "typical": typical,
        "profiles": profiles,
        "longest": longest,
        "columns": design.column_digests(),
        "counting": counting,
        "ties": ties,
        "with_blanks": sorted(set(with_blanks)),
    }
