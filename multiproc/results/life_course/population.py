"""Whom a life-course fit describes: each woman's covariates and start, or those of small groups of women.

A population is a table with a row for each. A covariate that changes has a column for each year of age.
"""

from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import FitError
from multiproc.files.source import Source
from multiproc.histories.definitions import NO_EARLIER_UNION, calendar_year
from multiproc.histories.partnerships import LIFE_COURSE, SINGLE
from multiproc.model.specification.spec import ModelSpec
from multiproc.results.fitted.typical import LEAST_SUBJECTS
from multiproc.results.life_course.observed import Lives, observed_table
from multiproc.simulator.calendar import DATED, TIME_COLUMNS
from multiproc.simulator.partnerships.courses import model_columns, own_columns
from multiproc.simulator.partnerships.lives import BORN, START_COLUMNS, UNTIL, WEIGHT, at_age
from multiproc.uncertainty.imputations import each_imputation

MOST_GROUPS = 12


def _starts(lives: Lives) -> dict[str, np.ndarray]:
    """As the first birthday finds her. One who is not seen then starts single and childless."""
    at, seen = (each[:, 0] for each in lives.nearest(12 * lives.ages[:1]))
    usual: dict[str, Any] = {"state": SINGLE.name, "t": 1, "last_union_ended": NO_EARLIER_UNION}
    return {
        column: np.where(seen, lives.column(name)[at], usual.get(name, 0))
        for name, column in START_COLUMNS.items()
    }


def _women(spec: ModelSpec, lives: Lives, by: str | None) -> pd.DataFrame:
    read = model_columns(spec)
    names = [name for name in read if name not in (*own_columns(LIFE_COURSE), *TIME_COLUMNS)]
    columns, fixed, varying = _starts(lives), [], []
    midyear = lives.nearest(12 * lives.ages + 6)[0]
    for name in dict.fromkeys(names + ([by] if by else [])):
        values = lives.column(name)
        if pd.isna(values).any():
            raise FitError(
                f"'{name}' is missing in some records, as a covariate of unions is while single, so "
                "simulated lives cannot be given it. Leave it out, or fill it in."
            )
        if (values == values[lives.first][lives.woman]).all():
            columns[name] = values[lives.first]
            fixed.append(name)
        elif name == by:
            raise FitError(f"'{by}' changes during a life, so it makes no groups. Choose a fixed covariate.")
        else:
            columns |= {at_age(name, age): values[midyear[:, k]] for k, age in enumerate(lives.ages)}
            varying.append(name)
    born = lives.column("first_month").astype(np.int64) - lives.begin
    if set(read) & set(DATED):
        columns[BORN] = born[lives.first]
    columns[UNTIL] = (np.maximum.reduceat(lives.end, lives.first) - 1) // 12
    table = pd.DataFrame(columns | {WEIGHT: lives.sample.weights / lives.sample.weights.sum()})
    table.attrs = {
        "fixed": fixed,
        "varying": varying,
        "ages": lives.ages.tolist(),
        "year": int(calendar_year((born + lives.end).max() - 1)),
    }
    return table


def groupings(population: pd.DataFrame) -> list[str]:
    """The fixed covariates with few enough values to make groups."""
    return [name for name in population.attrs["fixed"] if population[name].nunique() <= MOST_GROUPS]


def _fives(women: pd.DataFrame, categories: list[str], order: pd.DataFrame) -> np.ndarray:
    """Each woman's group of neighbours. Only those with a rare set of categories mix with others."""
    cell = women.groupby(categories).ngroup().to_numpy()
    rare = np.bincount(cell)[cell] < LEAST_SUBJECTS
    ranked = np.lexsort([*order.to_numpy(float).T[::-1], cell, rare])
    joined = cell.max() + 1 if rare.sum() >= LEAST_SUBJECTS else cell[~rare].max()
    cells = pd.Series(np.where(rare, joined, cell)[ranked], ranked)
    within = cells.groupby(cells)
    part = np.minimum(within.cumcount() // LEAST_SUBJECTS, within.transform("size") // LEAST_SUBJECTS - 1)
    return cells.groupby([cells, part]).ngroup().sort_index().to_numpy()


def in_groups(women: pd.DataFrame) -> pd.DataFrame:
    """The population as groups of at least five similar women (microaggregation), so that a fit may hold it.

    A group has its members' mean of an amount, and their median at each age of a covariate that changes.
    Where they differ in a category, it has that of one drawn by weight, which keeps the expected shares.
    """
    about, rng, weights = women.attrs, np.random.default_rng(0), women[WEIGHT].to_numpy()
    few, starts = groupings(women), list(START_COLUMNS.values())
    others = [name for name in (*about["fixed"], BORN) if name in women and name not in few]
    amounts = [name for name in others if pd.api.types.is_numeric_dtype(women[name])]
    paths = [women[[at_age(name, age) for age in about["ages"]]] for name in about["varying"]]
    coded = [pd.factorize(path.to_numpy().ravel(), sort=True) for path in paths]
    order = [codes.reshape(len(women), -1).mean(axis=1) for codes, _ in coded]
    order += [pd.factorize(women[name], sort=True)[0] for name in (*others, UNTIL)]
    group = _fives(women, starts + few, pd.DataFrame(np.column_stack(order)))
    totals = np.bincount(group, weights)

    def member(ranked: np.ndarray, share: np.ndarray | float) -> np.ndarray:
        """In each group, she at this share of its weight."""
        reached = np.searchsorted(weights[ranked].cumsum(), totals.cumsum() - share * totals)
        sizes = np.bincount(group)
        return ranked[reached.clip(sizes.cumsum() - sizes, sizes.cumsum() - 1)]

    ranked, found = np.argsort(group, kind="stable"), {WEIGHT: totals}
    for names in (starts, *([name] for name in (*few, *others, UNTIL) if name not in amounts)):
        drawn = member(ranked, rng.random(len(totals)))
        found |= {name: women[name].to_numpy()[drawn] for name in names}
    for name in amounts:
        mean = np.bincount(group, weights * women[name]) / totals
        found[name] = mean.round().astype(np.int64) if (women[name] % 1 == 0).all() else mean
    for path, (codes, _) in zip(paths, coded, strict=True):
        for name, own in zip(path, codes.reshape(len(women), -1).T, strict=True):
            found[name] = path[name].to_numpy()[member(np.lexsort((own, group)), 0.5)]
    table = pd.DataFrame(found)
    table.attrs = about
    return table


def from_records(spec: ModelSpec, source: Source, by: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The women of the first imputation, and what all of them show: by `by`, or else by every grouping."""
    copies = [Lives(spec, each) for each in each_imputation(source)]
    women = _women(spec, copies[0], by)
    if by and by not in groupings(women):
        raise FitError(f"'{by}' has more than {MOST_GROUPS} values. Group them in a column of their own.")
    return women, observed_table(copies, [by] if by else groupings(women))


def saved_tables(spec: ModelSpec, source: Source) -> dict[str, pd.DataFrame]:
    """What a saved fit needs for its rates. It says nothing of fewer than five women."""
    women, observed = from_records(spec, source, None)
    return {"population": in_groups(women), "observed": observed} if len(women) >= LEAST_SUBJECTS else {}
