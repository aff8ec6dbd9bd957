"""Do a life table's intervals hold when its cells are nearly empty?

Run it as: python simulation/sparse_tables.py [TABLES]

Each synthetic table has 200 subjects and 30 yearly intervals. One cause has about 90 events, and the other
about 7. The true rates are constant, and censoring is spread evenly over 40 years.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import multiproc as mp

SUBJECTS, YEARS = 200, 30
RATES = {"divorce": 0.04, "widowhood": 0.003}
TOTAL = sum(RATES.values())


def durations(rng: np.random.Generator) -> pd.DataFrame:
    waits = pd.DataFrame({cause: rng.exponential(1 / rate, SUBJECTS) for cause, rate in RATES.items()})
    waits["censored"] = rng.uniform(0, 40, SUBJECTS)
    return pd.DataFrame({"years": waits.min(axis=1), "outcome": waits.idxmin(axis=1), "weight": 1.0})


def covered(seed: int, weight: str | None = None) -> dict[str, float]:
    """For each kind of figure, the share of one table's intervals that hold the truth."""
    data = durations(np.random.default_rng(seed))
    table = mp.life_table(data, "years", unit="years", breaks=range(1, YEARS + 1), weight=weight)
    rows = table.to_frame()
    truth = rows["cause"].map(RATES) / TOTAL * -np.expm1(-TOTAL * rows["end"])
    rows["holds"] = truth.between(rows["cumulative_lower"], rows["cumulative_upper"])
    found = {}
    for cause, own in rows.groupby("cause"):
        found[f"{cause}, by each year"] = own["holds"].mean()
        found[f"{cause}, by year {YEARS}"] = own["holds"].iloc[-1]
    median = table.quantiles([0.5]).to_frame().iloc[0]
    return found | {"median": median["lower"] <= np.log(2) / TOTAL <= median["upper"]}


def coverage(tables: int, weight: str | None = None) -> pd.DataFrame:
    found = pd.DataFrame([covered(seed, weight) for seed in range(1, tables + 1)], dtype=float)
    return pd.DataFrame({"coverage": found.mean(), "coverage_error": found.sem()})


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    both = pd.concat(
        {"simple": coverage(count), "weighted": coverage(count, "weight")}, names=["sample", "figure"]
    )
    file = Path(__file__).with_name("results") / "sparse_tables" / "overall.csv"
    file.parent.mkdir(exist_ok=True)
    both.to_csv(file, float_format="%.4g")
    print(both.round(3))
