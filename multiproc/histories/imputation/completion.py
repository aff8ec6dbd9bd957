"""Completed copies of the reported tables: her own dates first, then births, unions and the rest."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from multiproc.histories.imputation import covariates as user
from multiproc.histories.imputation.births import draw_births
from multiproc.histories.imputation.chain import DATES, repair_overlaps
from multiproc.histories.imputation.months import FEWEST_CASES, MonthModels
from multiproc.histories.imputation.unions import draw_reasons, draw_unions
from multiproc.histories.parsing import Parsed, bounds, last_observed, settled
from multiproc.words import count

_EVENTS = {"unions": DATES, "births": ("birth", "left_home", "died")}
_DATES = {"women": ("birth", "interview"), **_EVENTS, "changes": ("month",)}


def _uniform(table: pd.DataFrame, name: str, low: Any, high: Any, rng: np.random.Generator) -> pd.DataFrame:
    """Draw the partial dates of a column between `low` and `high`, where those are not NaN."""
    earliest, latest = bounds(table, name)
    first, last = np.fmax(earliest, low), np.fmin(latest, high)
    rows = (earliest < latest) & (first <= last)
    return settled(table, name, rows, rng.integers(first[rows], last[rows] + 1))


def _draw_women(parsed: Parsed, rng: np.random.Generator) -> pd.DataFrame:
    """Her birth precedes her events and her interview follows them, but for any that lie outside anyway."""
    women = parsed.women
    born, seen = women["birth_earliest"].to_numpy(), women["interview_latest"].to_numpy()
    first, last = seen.copy(), born.copy()
    for table, names in _EVENTS.items():
        woman = getattr(parsed, table)["woman"].to_numpy()
        for earliest, latest in (bounds(getattr(parsed, table), name) for name in names):
            inside = (woman >= 0) & (latest >= born[woman]) & (earliest <= seen[woman])
            np.fmin.at(first, woman[inside], latest[inside])
            np.fmax.at(last, woman[inside], earliest[inside])
    women = _uniform(women, "birth", np.nan, first, rng)
    women = _uniform(women, "interview", np.fmax(last, women["birth_earliest"].to_numpy()), np.nan, rng)
    return women.assign(observed_until=last_observed(women))


def _count_drawn(before: Parsed, after: Parsed) -> dict[str, int]:
    counts = {}
    for table, names in _DATES.items():
        for name in names:
            was, now = (np.isfinite(getattr(each, table)[name]) for each in (before, after))
            counts["woman_birth" if (table, name) == ("women", "birth") else name] = (now & ~was).sum()
    counts["end_reason"] = (before.unions["end_reason"] != after.unions["end_reason"]).sum()
    return {kind: int(n) for kind, n in counts.items() if n}


class Imputer:
    """Completes one data set. Ask for the imputations in order: the first fits the models."""

    def __init__(self, parsed: Parsed, seed: int, covariates: Sequence[str] | None) -> None:
        self.parsed, self.seed = parsed, seed
        self.covariates = user.chosen(parsed, covariates)
        self.by_woman, self.by_union = user.matrices(parsed, self.covariates)
        self.models = MonthModels(np.random.default_rng([seed, 0]))

    def complete(self, number: int) -> tuple[Parsed, dict[str, int], dict[str, int]]:
        """The tables of imputation `number`, from 1, and counts of what was drawn and what was repaired."""
        rng = np.random.default_rng([self.seed, number])
        parsed, overlaps = repair_overlaps(replace(self.parsed, women=_draw_women(self.parsed, rng)))
        before = replace(parsed, women=self.parsed.women)
        births = draw_births(parsed, self.by_woman, self.models, rng)
        for name in ("left_home", "died"):
            births = _uniform(births, name, births["birth_earliest"].to_numpy(), parsed.life(births)[1], rng)
        parsed = replace(
            parsed, births=births, changes=_uniform(parsed.changes, "month", np.nan, np.nan, rng)
        )
        parsed = replace(parsed, unions=draw_unions(parsed, self.by_union, self.models, rng))
        parsed = replace(parsed, unions=draw_reasons(parsed, rng))
        return parsed, _count_drawn(before, parsed), {"overlap": overlaps} if overlaps else {}

    def cautions(self, completed: Parsed) -> tuple[str, ...]:
        """What the draws had to take on trust."""
        notes, unions = [], self.parsed.unions
        uniform = 0
        for name in [name for name, model in self.models.fitted.items() if model is None]:
            was, now = (
                getattr(each, "unions" if name in DATES else "births") for each in (self.parsed, completed)
            )
            uniform += (was[f"{name}_earliest"].isna() & np.isfinite(now[name])).sum()
        if uniform:
            notes.append(
                f"For {count(uniform, 'wholly unknown date')}, fewer than {FEWEST_CASES} of the same kind "
                "are known, too few for a model. The draws were uniform, which may bias durations."
            )
        last = completed.unions["start"] == completed.unions.groupby("woman")["start"].transform("max")
        undated = unions["end_earliest"].isna() & np.isfinite(completed.unions["end"])
        if n := (last & undated & (unions["end_reason"] == "unknown")).sum():
            notes.append(
                f"In {count(n, 'last union')} with no end date, the reason 'unknown' was taken to mean that "
                "it did end. Leave the reason blank if a union may be ongoing."
            )
        return tuple(notes)
