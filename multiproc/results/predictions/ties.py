"""Columns that the user computed from others, such as `age2` from `age`.

The model cannot know of the link. So a margin or a prediction that changes one holds the other still, and
asks about a person who cannot exist.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from multiproc.errors import warn
from multiproc.words import listing

_ROWS = 400  # on which links are looked for; any that is found is then checked on every row
_EXACT = 1e-3  # of a column's sd: what rounding may leave unexplained
_FORMS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "I({}**2)": np.square,
    "I({}**3)": lambda values: values**3,
    "log({})": np.log,
    "log({} + 1)": np.log1p,
    "sqrt({})": np.sqrt,
    "I(1 / {})": np.reciprocal,
}


class Tie(NamedTuple):
    """A `column` that is made from its `sources`, and the `term` that would say so in a formula."""

    column: str
    term: str
    sources: Sequence[str]


def _unexplained(targets: np.ndarray, *predictors: np.ndarray) -> np.ndarray:
    """The share of each target's sd that a regression on the predictors leaves."""
    centred = [each - each.mean() for each in predictors]
    design = np.column_stack([each / (np.abs(each).max() or 1) for each in centred])
    targets = targets - targets.mean(axis=0)
    residuals = targets - design @ np.linalg.lstsq(design, targets)[0]
    return np.sqrt((residuals**2).sum(axis=0) / (targets**2).sum(axis=0))


def _follows(targets: np.ndarray, made: np.ndarray, *sources: np.ndarray) -> np.ndarray:
    """Which targets the sources do not give by themselves, but do with `made`. Any centring is allowed."""
    left = _unexplained(targets, *sources, made)
    before = _unexplained(targets, *sources)
    return (left < _EXACT) & (left < 0.01 * before) & (before > 1e-8)


def _transforms(table: pd.DataFrame) -> Iterator[Tie]:
    amounts = table.columns[table.nunique() > 3]  # any function of three values is a parabola
    for term, form in _FORMS.items():
        for name in amounts:
            values = table[name].to_numpy()
            made = form(values)
            if np.isfinite(made).all():
                for other in table.columns[_follows(table.to_numpy(), made, values)]:
                    yield Tie(other, term.format(name), [str(name)])


def _products(table: pd.DataFrame) -> Iterator[Tie]:
    values = table.to_numpy()
    standard = (values - values.mean(axis=0)) / values.std(axis=0)
    alike = np.abs(standard.T @ standard) / len(values) > 1 - _EXACT**2
    for first, name in enumerate(table.columns):
        products = values[:, [first]] * values[:, first + 1 :]
        products = (products - products.mean(axis=0)) / products.std(axis=0)
        matches = np.abs(products.T @ standard) / len(values) > 1 - _EXACT**2
        for later, target in np.argwhere(matches):
            second = first + 1 + later
            if not alike[target, [first, second]].any():
                other = table.columns[second]
                yield Tie(table.columns[target], f"{name}:{other}", [name, other])


def _ties_in(table: pd.DataFrame) -> list[Tie]:
    table = table.loc[:, table.nunique() > 1]
    with np.errstate(all="ignore"):
        return [*_transforms(table), *_products(table)]


def find_ties(columns: Mapping[str, pd.Series]) -> list[Tie]:
    """Among columns of numbers, those that are a power, logarithm or product of others."""
    table = pd.DataFrame({name: values.to_numpy(float, na_value=np.nan) for name, values in columns.items()})
    table = table.loc[:, np.isfinite(table).all()]
    if table.shape[1] < 2:
        return []
    found: dict[frozenset[str], Tie] = {}
    for tie in _ties_in(table.sample(min(len(table), _ROWS), random_state=0)):
        names = [*tie.sources, tie.column]
        if frozenset(names) not in found and tie in _ties_in(table[names].drop_duplicates()):
            found[frozenset(names)] = tie
    return list(found.values())


def warn_of_ties(ties: Iterable[Tie], changed: Collection[str], used: Collection[str]) -> None:
    """Warn if some of the `changed` columns are tied to others that the equations use."""
    for column, term, sources in ties:
        names = [column, *sources]
        moved = [name for name in names if name in changed]
        with_sources = column in changed and any(name in changed for name in sources)
        if moved and not with_sources and set(names) <= set(used):
            still = listing(f"'{name}'" for name in names if name not in changed)
            warn(
                f"In the records '{column}' is computed from {' and '.join(sources)}, which the model does "
                f"not know. So the result changes '{moved[0]}' and holds {still} still, and is wrong. Write "
                f"{term} in the formula in place of {column}, and fit again."
            )
