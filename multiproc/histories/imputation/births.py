"""Drawing children's birth dates, apart from one another."""

from functools import partial

import numpy as np
import pandas as pd

from multiproc.histories.definitions import GESTATION, LEAST_BIRTH_GAP, NEVER, YOUNGEST
from multiproc.histories.imputation.months import MonthModels, Windows, draw_months
from multiproc.histories.parsing import Parsed, bounds, settled

_OLDEST = 50 * 12
_UNLIKELY = -8.0  # the log of the weight of a month that is possible, but to be avoided if there is another


def _in_union(parsed: Parsed, since: str, woman: np.ndarray, month: np.ndarray) -> np.ndarray:
    """Whether the month is known to lie between a union's date `since` and its end."""
    unions = parsed.unions
    end = np.where(unions["end_reason"] == "ongoing", NEVER, unions["end_earliest"])
    spans = np.array([unions[f"{since}_latest"], end + 1]) + unions["woman"].to_numpy() * 2 * NEVER
    begun, ended = (
        np.searchsorted(np.sort(each), woman * 2 * NEVER + month, side="right")
        for each in spans[:, spans[0] < spans[1]]
    )
    return begun > ended


def _windows(parsed: Parsed, covariates: np.ndarray, rows: np.ndarray, span: np.ndarray) -> Windows:
    woman, born = parsed.births["woman"].to_numpy()[rows], parsed.life(parsed.births)[0][rows]

    def terms(case: np.ndarray, month: np.ndarray) -> np.ndarray:
        age = 3 * np.log((month - born[case] + 1) / 300)
        partnered, wed = (_in_union(parsed, d, woman[case], month - GESTATION) for d in ("start", "marriage"))
        return np.array([age, partnered, wed, age**2, age**3], np.float32).T

    return Windows(span[0, rows], span[1, rows], np.ones((len(rows), 1)), covariates[woman], terms)


def _spacing(siblings: np.ndarray, case: np.ndarray, month: np.ndarray) -> np.ndarray:
    """Rule out a month that leaves a sibling no room. `siblings` has their two bounds, by case."""
    earliest, latest = siblings[:, case]
    room = np.maximum(month[:, None] - earliest, latest - month[:, None])
    twin = (earliest - 1 <= month[:, None]) & (month[:, None] <= latest + 1)
    tight = np.where(twin, 4 * _UNLIKELY, -np.inf)
    return np.where(room < LEAST_BIRTH_GAP, tight, np.where(room <= GESTATION, _UNLIKELY, 0)).sum(axis=1)


def draw_births(
    parsed: Parsed, covariates: np.ndarray, models: MonthModels, rng: np.random.Generator
) -> pd.DataFrame:
    """The births, dated where they can be. Two of hers with the same partial date are twins."""
    births, woman = parsed.births, parsed.births["woman"].to_numpy()
    born, interview = parsed.life(births)
    reported = bounds(births, "birth")
    fertile = np.array([born + YOUNGEST, np.minimum(born + _OLDEST, interview)])
    unknown = np.isnan(reported[0])
    span = np.where(unknown, fertile, [np.maximum(reported[0], born), np.minimum(reported[1], interview)])
    span[1] = np.fmin(span[1], np.fmin(births["left_home_latest"], births["died_latest"]))
    waiting = (reported[0] != reported[1]) & (span[0] <= span[1])
    if not waiting.any():
        return births
    span[:, ~waiting] = np.where(reported[0] == reported[1], reported, np.nan)[:, ~waiting]

    def cases(rows: np.ndarray) -> tuple[Windows, np.ndarray]:
        return _windows(parsed, covariates, rows, fertile), rng.integers(*(reported[:, rows] + [[0], [1]]))

    model = None
    if wanted := int((waiting & unknown).sum()):
        known = np.flatnonzero((reported[0] >= fertile[0]) & (reported[1] <= fertile[1]))
        model = models.get("birth", known, wanted, cases)
    parameters = model.parameters(rng) if model else None

    keys = pd.DataFrame({"woman": woman, "earliest": reported[0], "latest": reported[1]})
    delivery = keys.fillna({"earliest": pd.Series(np.arange(len(keys)) + NEVER), "latest": 0})
    delivery = delivery.groupby(list(keys)).ngroup().to_numpy()
    place = keys.groupby("woman").cumcount().to_numpy()
    while waiting.any():
        rows = np.flatnonzero(waiting)
        rows = rows[np.argsort(span[1, rows] - span[0, rows], kind="stable")]  # the narrowest first
        rows = rows[np.unique(woman[rows], return_index=True)[1]]
        hers = np.flatnonzero(np.isin(woman, woman[rows]))
        case = np.searchsorted(woman[rows], woman[hers])
        twin = delivery[hers] == delivery[rows][case]
        siblings = np.full((2, len(rows), place[hers].max() + 1), np.nan)
        siblings[:, case, place[hers]] = np.where(twin, np.nan, span[:, hers])
        window = span.copy()
        np.minimum.at(window[1], rows[case[twin & waiting[hers]]], span[1, hers[twin & waiting[hers]]])
        months = draw_months(
            _windows(parsed, covariates, rows, window), parameters, rng, partial(_spacing, siblings)
        )
        span[:, hers[twin]], waiting[hers[twin]] = months[case[twin]], False
    drawn = (reported[0] != reported[1]) & np.isfinite(span[0])
    return settled(births, "birth", drawn, span[0, drawn])
