"""Drawing starts, weddings and ends, each in turn given the rest of her history, and reasons for ends."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from multiproc.histories.definitions import GESTATION, NEVER, PRESCHOOL_MONTHS, YOUNGEST
from multiproc.histories.imputation.chain import DATES, END, START, WEDDING, Chain
from multiproc.histories.imputation.months import FEWEST_CASES, MonthModels, Windows, draw_months
from multiproc.histories.parsing import Parsed, settled

NARROW = 12  # months: a date that is known this well may stand in for a known one
_SWEEPS = 8
_AGE_BANDS = (45 * 12, 60 * 12)
_BY_COVARIATE = {
    START: ("months", "log_left", "at_last"),
    WEDDING: ("months", "log_since", "at_first"),
    END: ("months", "log_since", "log_left"),
}


class _Family:
    """Counts of her deliveries up to any month."""

    def __init__(self, births: pd.DataFrame) -> None:
        dated = births[np.isfinite(births["birth"]) & (births["woman"] >= 0)]
        self.keys = np.unique(dated["woman"] * 2 * NEVER + dated["birth"])
        self.sums = np.concatenate([[0], np.cumsum(self.keys)])

    def terms(self, woman: np.ndarray, month: np.ndarray, origin: np.ndarray) -> list[np.ndarray]:
        """What she has conceived by this month, and who is there in it. Those born after `origin` count as
        this partner's."""
        key = woman * 2 * NEVER + month
        conceived, born, older, earlier = (
            np.searchsorted(self.keys, key + lag, side="right")
            for lag in (GESTATION, -1, -1 - PRESCHOOL_MONTHS, origin - month)
        )
        preschool = born - np.maximum(older, earlier)
        lived = (born - older) * key - (self.sums[born] - self.sums[older])
        return [
            conceived - earlier,
            conceived > born,
            preschool > 0,
            preschool > 1,
            older > earlier,
            lived / PRESCHOOL_MONTHS + older - earlier,  # the time spent so far with preschool children
        ]


@dataclass(frozen=True)
class _Unions:
    parsed: Parsed
    chain: Chain
    covariates: np.ndarray  # a row for each union
    family: _Family

    def neighbours(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The dates on either side, or else the ends of her adult life so far."""
        chain = self.chain
        born, interview = (each[chain.row[at]] for each in self.parsed.life(self.parsed.unions))
        before, after = (chain.beside(chain.month, at, step) for step in (-1, 1))
        return np.where(np.isnan(before), born + YOUNGEST, before), np.fmin(after, interview)

    def windows(self, at: np.ndarray, kind: int, first: np.ndarray, last: np.ndarray) -> Windows:
        chain, unions = self.chain, self.parsed.unions
        row, woman = chain.row[at], chain.woman[at]
        born, interview = (each[row] for each in self.parsed.life(unions))
        before, after = self.neighbours(at)
        before = np.minimum(before, first)
        opens = np.searchsorted(chain.woman, woman)
        starts = np.concatenate([[0], np.cumsum(chain.kind == START)])
        earlier = np.maximum(starts[at + 1] - starts[opens] - 1, 0)
        later = starts[np.searchsorted(chain.woman, woman, side="right")] - starts[at + 1]
        wed = chain.beside(chain.kind, at, 1 if kind == START else -1) == WEDDING
        origin = np.fmin(before, np.where(wed & (kind == END), chain.beside(chain.month, at, -2), np.nan))
        reason = unions["end_reason"].to_numpy()[row]
        flags = {
            START: [wed, earlier > 0, ~wed & (reason == "ongoing")],
            WEDDING: [reason != "ongoing"],
            END: [wed, later > 0],
        }[kind]
        own = [
            np.log((np.maximum(before - born, YOUNGEST)) / 270) * 4,
            (interview - born - 400) / 120,
            np.log1p(after - before) - 4,
            np.log1p(earlier) * 2,
            np.log1p(later) * 2,
            (reason == "widowhood") * 3,
            unions["divorced"].to_numpy()[row] * 2,
        ]

        def terms(case: np.ndarray, month: np.ndarray) -> np.ndarray:
            since, left = month - before[case], after[case] - month
            named = {
                "months": since / 60,
                "log_since": np.log1p(since),
                "log_left": np.log1p(left),
                "at_first": since == 0,
                "at_last": left == 0,
            }
            columns = [
                *(named[name] for name in dict.fromkeys([*_BY_COVARIATE[kind], *named])),
                (named["log_since"] - 3) ** 2 / 4,
                (named["log_left"] - 3) ** 2 / 4,
                np.log1p(month - (origin if kind == END else born)[case]) * (1 if kind == END else 10),
                *self.family.terms(woman[case], month, origin[case]),
            ]
            return np.array(columns, np.float32).T

        kinds = np.column_stack([np.ones(len(at)), *flags])
        return Windows(first, last, kinds, np.column_stack([*own, self.covariates[row]]), terms)

    def known(self, kind: int) -> np.ndarray:
        """The dates to learn from: known, between known neighbours. Narrow ones serve if those are few."""
        chain = self.chain
        at = np.flatnonzero(chain.kind == kind)
        before, after = self.neighbours(at)
        fits = (before <= chain.month[at]) & (chain.month[at] <= after) & (before < after)
        for step in (-1, 1):
            fits &= chain.beside(chain.width, at, step, 0) <= NARROW
        if kind == END:
            fits &= self.parsed.unions["end_reason"].to_numpy()[chain.row[at]] != "ongoing"
        exact = at[fits & (chain.width[at] == 0)]
        return exact if len(exact) >= 3 * FEWEST_CASES else at[fits & (chain.width[at] <= NARROW)]

    def cases(self, kind: int, at: np.ndarray) -> tuple[Windows, np.ndarray]:
        return self.windows(at, kind, *self.neighbours(at)), self.chain.month[at]


def draw_unions(
    parsed: Parsed, covariates: np.ndarray, models: MonthModels, rng: np.random.Generator
) -> pd.DataFrame:
    """The unions, with every date drawn that can be. A date beside another drawn one is drawn repeatedly."""
    chain = Chain.of(parsed, rng)
    chain.fill(rng)
    unions = _Unions(parsed, chain, covariates, _Family(parsed.births))
    free = np.flatnonzero(chain.to_draw & ~chain.direct)
    parameters = {}
    for kind in map(int, np.unique(chain.kind[free])):
        known, wanted = unions.known(kind), int((chain.width[free[chain.kind[free] == kind]] > NARROW).sum())
        # Narrow dates are no guide to other narrow ones: their months were drawn uniformly just now.
        known = known if wanted else known[chain.width[known] == 0]
        model = models.get(DATES[kind], known, wanted, partial(unions.cases, kind))
        parameters[kind] = model.parameters(rng) if model else None
    linked = free[(chain.beside(chain.to_draw, free, -1) == 1) | (chain.beside(chain.to_draw, free, 1) == 1)]
    for entries in [*[linked] * (_SWEEPS - 1), free]:
        for kind, drawn in parameters.items():
            if len(at := entries[chain.kind[entries] == kind]):
                chain.month[at] = draw_months(unions.windows(at, kind, *chain.window(at)), drawn, rng)
    table = parsed.unions
    for kind, name in enumerate(DATES):
        at = np.flatnonzero(chain.to_draw & (chain.kind == kind))
        table = settled(table, name, chain.row[at], chain.month[at])
    return table


def draw_reasons(parsed: Parsed, rng: np.random.Generator) -> pd.DataFrame:
    """Separation or widowhood where the reason is unknown, as among like unions: by marriage and her age.

    Each group's share of widowhood is drawn from its beta posterior. The prior counts as two unions.
    """
    unions, reason = parsed.unions, parsed.unions["end_reason"].to_numpy(object).copy()
    born, interview = parsed.life(unions)
    group = 2 * np.digitize(interview - born, _AGE_BANDS) + unions["marriage"].notna().to_numpy()
    widowed, separated = (
        np.bincount(group[reason == name], minlength=2 * len(_AGE_BANDS) + 2)
        for name in ("widowhood", "separation")
    )
    if not (widowed + separated).any():
        return unions
    overall = (widowed.sum() + 0.5) / (widowed.sum() + separated.sum() + 1)
    share = rng.beta(widowed + 2 * overall, separated + 2 * (1 - overall))
    rows = (reason == "unknown") & np.isfinite(unions["end"].to_numpy() + born)
    reason[rows] = np.where(rng.random(rows.sum()) < share[group[rows]], "widowhood", "separation")
    return unions.assign(end_reason=reason)
