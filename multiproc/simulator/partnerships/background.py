"""What the paper does not model: who the women are, and what happens outside their unions.

The shares of the background covariates are those of its Table 1. The rest is invented, and tuned so that
the cohort resembles Tables 1 to 4; docs/simulation.md shows how closely.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

BORN = 699  # March 1958
SIXTEEN = BORN + 16 * 12
INTERVIEW_AT_33, INTERVIEW_AT_42 = BORN + 33 * 12 + 9, BORN + 42 * 12 + 9  # so both birthdays are observed
LAST_SEEN_AT_33 = 0.12
MOST_EDUCATION = 8

_SOCIAL_CLASS = {
    "professional": 0.170,
    "skilled": 0.583,
    "unskilled": 0.209,
    "no_father": 0.025,
    "unknown": 0.013,
}
_FAMILY_DISRUPTION = 0.102
_EDUCATION = (0.558, 0.136, 0.123, 0.030, 0.028, 0.055, 0.045, 0.015, 0.010)  # 0 to 8 years by age 33
_RETURNS_TO_STUDY = 0.2
_TWINS = 0.012
_WIDOWHOOD = 5e-5  # a month


@dataclass(frozen=True)
class Formation:
    """How unions begin, and children are conceived outside them. Ages are in years, chances by month."""

    first_union_median: float = 5.7  # years after 16, with no further education
    first_union_per_year_of_education: float = 0.077  # on the log of those years
    first_union_spread: float = 0.5
    first_direct_at_22: float = 0.7  # the log-odds that a first union is a direct marriage
    first_direct_per_year: float = -0.087
    later_direct: float = -2.6
    repartnering_at_30: float = -4.0  # log-odds
    repartnering_per_year: float = -0.056
    single_conception: float = -7.0  # log-odds


def draw_women(n: int, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "woman_id": np.arange(1, n + 1),
            "birth": BORN,
            "interview": np.where(rng.random(n) < LAST_SEEN_AT_33, INTERVIEW_AT_33, INTERVIEW_AT_42),
            "social_class": rng.choice(list(_SOCIAL_CLASS), n, p=list(_SOCIAL_CLASS.values())),
            "family_disruption": (rng.random(n) < _FAMILY_DISRUPTION).astype(np.int64),
        }
    )


def draw_education(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Years of education after 16, as changes. Most study straight on; some break off and return by 33."""
    final = rng.choice(len(_EDUCATION), n, p=_EDUCATION)
    unbroken = np.where(rng.random(n) < _RETURNS_TO_STUDY, rng.integers(0, np.maximum(final, 1)), final)
    pause = rng.integers(12, 12 * (17 - MOST_EDUCATION), n)
    woman, years = np.nonzero(np.arange(MOST_EDUCATION + 1) <= final[:, None])
    month = SIXTEEN + 12 * years + np.where(years > unbroken[woman], pause[woman], 0)
    return pd.DataFrame({"woman_id": woman + 1, "month": month, "education": years})


def first_union_month(education: np.ndarray, formation: Formation, rng: np.random.Generator) -> np.ndarray:
    """Log-normal after 16, and before 33: the paper keeps only women who had partnered by then."""
    centre = np.log(formation.first_union_median) + formation.first_union_per_year_of_education * education
    reachable = ndtr((np.log(17) - centre) / formation.first_union_spread)
    years = np.exp(centre + formation.first_union_spread * ndtri(rng.random(len(centre)) * reachable))
    return SIXTEEN + (12 * years).astype(np.int64)


def chance_direct(age: float, first: np.ndarray, formation: Formation) -> np.ndarray:
    first_odds = formation.first_direct_at_22 + formation.first_direct_per_year * (age - 22)
    return expit(np.where(first, first_odds, formation.later_direct))


def chance_repartnering(age: float, formation: Formation) -> float:
    return float(expit(formation.repartnering_at_30 + formation.repartnering_per_year * (age - 30)))


def chance_single_conception(age: float, formation: Formation) -> float:
    return float(expit(formation.single_conception - 0.15 * max(age - 32, 0)))


def widowed(n: int, rng: np.random.Generator) -> np.ndarray:
    return rng.random(n) < _WIDOWHOOD


def with_twins(mothers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.repeat(mothers, 1 + (rng.random(len(mothers)) < _TWINS))


def months_at_home(n: int, rng: np.random.Generator) -> np.ndarray:
    """Most children leave from 16 on, at 22 on average; 3% go earlier, as to their father."""
    years = np.where(rng.random(n) < 0.03, rng.uniform(1, 16, n), 16 + rng.gamma(3, 2, n))
    return (12 * years).astype(np.int64)
