"""Gray's (1988) test that an outcome has the same cumulative incidence in every group.

In group r, let Y be those at risk, S the survival, F the incidence and d the events. With h = Y / S(t-), the
adjusted risk set is R = h (1 - F(t-)), and the group's score is the sum over time of its d less its share,
R / sum(R), of all groups' d. Arrays here are by time and group.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from multiproc.lifetable.durations import Durations
from multiproc.lifetable.risk_sets import RiskSets, ratio
from multiproc.render.panels import ABSENT, Cell, Panel, Row, number
from multiproc.render.table import Table
from multiproc.uncertainty.pooling import pool
from multiproc.uncertainty.wald import wald_test

# With fewer events in a group, its linearised variance is far too small, and the test rejects too often.
_LEAST_EVENTS = 5


def _later(values: np.ndarray) -> np.ndarray:
    """The sum over all later times."""
    return values[::-1].cumsum(axis=0)[::-1] - values


@dataclass(frozen=True)
class _Scores:
    groups: list[RiskSets]
    outcome: int
    events: np.ndarray
    h: np.ndarray
    adjusted: np.ndarray

    @classmethod
    def of(cls, groups: list[RiskSets], outcome: int) -> "_Scores":
        h = np.column_stack([ratio(each.at_risk, each.before) for each in groups])
        events = np.column_stack([each.events(outcome) for each in groups]) * (h > 0)
        rise = np.column_stack([each.rise(outcome) for each in groups])
        return cls(groups, outcome, events, h, h * (1 - rise.cumsum(axis=0) + rise))

    def shares(self) -> np.ndarray:
        return ratio(self.adjusted, self.adjusted.sum(axis=1, keepdims=True))

    def values(self) -> np.ndarray:
        return self.events.sum(axis=0) - self.events.sum(axis=1) @ self.shares()

    def classical_covariance(self) -> np.ndarray:
        """Gray's, under the null hypothesis, with the corrections for ties that R's cmprsk makes."""
        size, d, h = len(self.groups), self.events.sum(axis=1), self.h.sum(axis=1)
        rise = ratio(d, h)  # of the incidence that the groups share
        free = 1 - rise.cumsum()
        with np.errstate(all="ignore"):  # this estimate of the incidence can pass 1
            hazard = np.where(free + rise == 0, 0, rise / (free + rise))
        total = np.zeros((size, size))
        for r, group in enumerate(self.groups):
            direct = self.h * (np.eye(size)[r] - ratio(self.h[:, r], h)[:, None])
            later, odds = _later(direct * hazard[:, None]), ratio(free, group.survival)[:, None]
            others = np.round(group.hazard * group.at_risk) - self.events[:, r]
            own_variance = ratio(rise, self.h[:, r]) * (1 - ratio(d - 1, h * group.before - 1))
            other_variance = ratio(others, self.h[:, r] ** 2) * (1 - ratio(others - 1, group.at_risk - 1))
            for effect, variance in (
                (direct + (1 - odds) * later, own_variance),
                (odds * later, other_variance),
            ):
                total += effect.T @ (effect * variance[:, None])
        return total

    def _influence(self, r: int) -> np.ndarray:
        """For each row of a group, her weight times the scores' derivative by it. The chain rule runs
        backwards: from R to F and S, from those to the hazards, and from those to the counts."""
        group = self.groups[r]
        y, before, hazard, rise = (
            each[:, None] for each in (group.at_risk, group.before, group.hazard, group.rise(self.outcome))
        )
        direct = (np.eye(len(self.groups))[r] - self.shares()) * (before > 0)
        by_adjusted = -direct * ratio(self.events.sum(axis=1), self.adjusted.sum(axis=1))[:, None]
        by_log_adjusted = by_adjusted * self.adjusted[:, [r]]
        by_rise = _later(-by_adjusted * self.h[:, [r]])
        by_hazard = ratio(-_later(by_rise * rise - by_log_adjusted), 1 - hazard)
        by_at_risk = ratio(by_log_adjusted - by_rise * rise - by_hazard * hazard, y)
        running = np.vstack([np.zeros(len(self.groups)), by_at_risk.cumsum(axis=0)])
        outcome = group.data.outcome[:, None]
        return group.data.weight[:, None] * (
            (outcome == self.outcome) * (direct + ratio(by_rise * before, y))[group.last]
            + (outcome >= 0) * ratio(by_hazard, y)[group.last]
            + running[group.last + 1]
            - running[group.first]
        )

    def linearised_covariance(self) -> np.ndarray:
        samples = [each.data.sampling.sample for each in self.groups]
        deviations = samples[0].deviations(
            np.sum([sample.totals(self._influence(r)) for r, sample in enumerate(samples)], axis=0)
        )
        return deviations.T @ deviations


def _wald(scores: np.ndarray, covariances: np.ndarray, degrees: float) -> dict[str, float]:
    """From scores by imputation. The statistic is on the scale of a chi-square, as Gray's is."""
    copies, q = scores.shape
    test = wald_test(scores, covariances.mean(axis=0), degrees)
    statistic = np.nan if q > degrees else test.statistic * q / (1 - (q - 1) / degrees)
    found = {"statistic": statistic, "df": q, "p": test.p, "denominator_df": test.denominator_df}
    if copies > 1:
        found["missing_information"] = pool(scores, covariances.diagonal(0, 1, 2)).missing_information.mean()
    return found


def _table(frame: pd.DataFrame, data: Durations, linearised: bool) -> Table:
    def p_value(p: float) -> str:
        return "<0.0001" if p < 1e-4 else number(p, 4)

    rows = [
        Row(r.outcome, [Cell(number(r.statistic, 2)), Cell(str(r.df)), Cell(p_value(r.p))])
        for r in frame.itertuples()
    ]
    panel = Panel("Gray's test of equal incidence in all groups", ["Statistic", "df", "p"], rows)
    notes = [data.sampling.note()]
    if linearised:
        notes.append(
            "Gray's own variance needs independent, unweighted rows that are observed from 0, so this is a "
            "Wald test of his scores with their linearised variance."
        )
    if np.isfinite(frame["denominator_df"]).any():
        notes.append("The p-values are from the F distribution.")
    if frame["statistic"].isna().any():
        needs = f"{_LEAST_EVENTS} events in each group, and enough clusters" if linearised else "events"
        notes.append(f"{ABSENT}: no test. It needs {needs}, at times when the groups are at risk together.")
    return Table(frame, [replace(panel, notes=notes)])


def gray_test(data: Durations, groups: list[Durations]) -> Table:
    times, linearised = np.unique(data.time), data.sampling.designed or data.entry is not None
    found: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in data.outcomes]
    for copy in zip(*(each.imputations() for each in groups), strict=True):
        sets = [RiskSets.of(each, times) for each in copy]
        for k, results in enumerate(found):
            scores = _Scores.of(sets, k)
            covariance = scores.linearised_covariance() if linearised else scores.classical_covariance()
            results.append((scores.values()[:-1], covariance[:-1, :-1]))  # the scores sum to 0
    rows = []
    for k, results in enumerate(found):
        values, covariances = map(np.array, zip(*results, strict=True))
        row = _wald(values, covariances, data.sampling.degrees)
        fewest = min((each.outcome == k).sum() for each in groups) / data.sampling.copies
        if linearised and fewest < _LEAST_EVENTS:
            row |= {"statistic": np.nan, "p": np.nan}
        rows.append({"outcome": data.outcomes[k], **row})
    return _table(pd.DataFrame(rows), data, linearised)
