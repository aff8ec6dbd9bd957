"""What life-course records show on each birthday, with its sampling error."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from multiproc.errors import FitError
from multiproc.files.source import Source, as_text
from multiproc.histories.definitions import CHILD_COUNTS, GESTATION
from multiproc.histories.partnerships import CONCEPTION, LIFE_COURSE, MARRIAGE, SINGLE
from multiproc.model.record_columns import RecordColumns
from multiproc.model.specification.spec import ModelSpec
from multiproc.records.partnerships import record_columns
from multiproc.results.fitted.typical import LEAST_SUBJECTS
from multiproc.simulator.partnerships.courses import from_age_of
from multiproc.uncertainty.design import Survey, read_sample
from multiproc.uncertainty.intervals import USUAL_LEVEL, critical, percent
from multiproc.uncertainty.pooling import pool

ALL = "all"  # the group of everyone


class Lives:
    """The records that a model covers, in one imputation, by woman and age.

    Attributes:
        woman, begin, end: By record: whose it is, and her age in months as it opens and after it.
        first: By woman, her first record.
        ages: The birthdays, from the first at which single months count to the last that anyone reached.
    """

    def __init__(self, spec: ModelSpec, source: Source) -> None:
        for name in (*record_columns(LIFE_COURSE), "age_in_months", "first_month"):
            if not source.has(name):
                raise FitError(
                    f"Rates need records as `expand` makes them with life_course=True, but {source.name} "
                    f"has no column '{name}'. Fit the model to the histories."
                )
        sample, unit = read_sample(source, Survey.of(spec.survey), spec.id)
        rows = RecordColumns(source, spec).meeting(spec.condition())
        rows = rows[sample.weights[unit[rows]] > 0]
        begin = source.numbers("age_in_months", whole=True).astype(np.int64)
        self._source, self._rows = source, rows[np.lexsort((begin[rows], unit[rows]))]
        units, self.first, self.woman = np.unique(unit[self._rows], return_index=True, return_inverse=True)
        self.sample, self.begin = sample.of_units(units), begin[self._rows]
        self.end = self.begin + self.column("months").astype(np.int64)
        self.ages = np.arange(from_age_of(spec), max(from_age_of(spec), (self.end.max() - 1) // 12) + 1)

    def column(self, name: str) -> np.ndarray:
        return np.asarray(self._source.covariate(name))[self._rows]

    def nearest(self, months: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By woman and age in months: her last record to open by then, else her first; and whether it holds
        that month."""
        span = max(self.end.max(), months.max()) + 1
        wanted = np.arange(len(self.first))[:, None] * span + months
        at = np.searchsorted(self.woman * span + self.begin, wanted, "right") - 1
        at = np.maximum(at, self.first[:, None])
        return at, (self.begin[at] <= months) & (months < self.end[at])

    def _cumulated(self, amounts: np.ndarray, month: np.ndarray) -> np.ndarray:
        """By woman and birthday, the sum of the records' amounts that fall in a `month` before it."""
        totals = np.zeros((len(self.first), len(self.ages) + 1))
        np.add.at(totals, (self.woman, (month // 12 + 1 - self.ages[0]).clip(0, len(self.ages))), amounts)
        return totals.cumsum(axis=1)[:, :-1]

    def on_birthdays(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each quantity by woman and birthday, and whether it is known."""
        (at, seen), state, start = self.nearest(12 * self.ages), self.column("state"), 12 * self.ages[0]
        found = {each.label: state == each.name for each in LIFE_COURSE.states} | {
            "ever_married": (state == MARRIAGE.name) | (self.column("previously_married") > 0),
            "unions": self.column("earlier_unions") + (state != SINGLE.name),
        }
        # A conception falls in its record's last month. Twins count once.
        children = self._cumulated(self.column(CONCEPTION) * (self.end > start), self.end - 1 + GESTATION)
        children += sum(self.column(name)[at[:, :1]] for name in CHILD_COUNTS)
        children[:, 1:] += self.column("pregnant")[at[:, :1]]
        lived = self._cumulated((self.end - np.maximum(self.begin, start)).clip(0), self.end - 1)
        unbroken = lived + 12 * self.ages - np.maximum(self.begin[at], start) == 12 * self.ages - start
        known = {name: (values[at].astype(float), seen) for name, values in found.items()}
        return known | {"children": (children, seen & unbroken)}


def _means(lives: Lives, by: Sequence[str]) -> pd.DataFrame:
    """Weighted means, with linearised variances. A group keeps the whole design."""
    sample, rows = lives.sample, {}
    groups = {("", ALL): np.ones(len(lives.first), bool)}
    for name in by:
        labels = np.array([as_text(value) for value in lives.column(name)[lives.first]])
        groups |= {(name, str(label)): labels == label for label in np.unique(labels)}
    for quantity, (values, known) in lives.on_birthdays().items():
        for key, members in groups.items():
            weights = (known & members[:, None]) * sample.weights[:, None]
            shares = weights / np.maximum(weights.sum(axis=0), 1e-300)
            mean = (shares * values).sum(axis=0)
            variance = (sample.deviations(sample.totals(shares * (values - mean))) ** 2).sum(axis=0)
            columns = {"mean": mean, "variance": variance, "women": (weights > 0).sum(axis=0)}
            rows[*key, quantity] = pd.DataFrame(columns, lives.ages)
    return pd.concat(rows, names=["by", "group", "quantity", "age"])


def observed_table(copies: Sequence[Lives], by: Sequence[str]) -> pd.DataFrame:
    """For everyone and by each of these columns, pooled over the imputations. `margin` is half the 95%
    interval. Nothing is kept of an age that too few reached."""
    tables = [_means(each, by) for each in copies]
    means, variances, women = (
        np.array([each[name].reindex(tables[0].index, fill_value=0) for each in tables])
        for name in ("mean", "variance", "women")
    )
    pooled = pool(means, variances, copies[0].sample.degrees)
    margin = pooled.limits(USUAL_LEVEL).upper - pooled.estimate
    columns = {"observed": pooled.estimate, "sd": pooled.sd, "margin": margin, "degrees": pooled.degrees}
    table = pd.DataFrame(columns | {"women": women.min(axis=0)}, tables[0].index)
    return table[table["women"] >= LEAST_SUBJECTS].reset_index()


def margins_at(observed: pd.DataFrame, level: float) -> pd.Series:
    """Half the width of each interval of an `observed_table`, at any level."""
    if level == USUAL_LEVEL:
        return observed["margin"]
    if "degrees" not in observed:
        raise FitError(
            f"This fit was saved with the observed shares' {percent(USUAL_LEVEL)} intervals alone. For "
            "another level, give the records that it was fitted to."
        )
    return critical(observed["degrees"].to_numpy(), level) * observed["sd"]
