"""Does a stock sample give back the truth, and what does it cost to ignore its late entry?

People begin a first job up to five years before a survey does. Those who are still in it are sampled, and
followed through that job and any later ones for six years. The hazard falls with the years in a job.
"""

import numpy as np
import pandas as pd
from scipy.special import expit
from scripted import estimates, run, true_values

import multiproc as mp

BEGINNERS = 2000  # of whom about half last until the survey
LONGEST_WAIT, FOLLOWED = 60, 72  # months
TRUTH = {"Intercept": -3.5, "log(t)": -0.3, "x": 0.7}
VARIANCE = 1.0


def spells(rng: np.random.Generator) -> pd.DataFrame:
    """A row for each job that was observed."""
    x = rng.binomial(1, 0.5, BEGINNERS)
    level = TRUTH["Intercept"] + TRUTH["x"] * x + rng.normal(0, np.sqrt(VARIANCE), BEGINNERS)
    start = 1 - rng.integers(LONGEST_WAIT + 1, size=BEGINNERS)
    sampled = np.ones(BEGINNERS, bool)
    rows = []
    for month in range(1 - LONGEST_WAIT, FOLLOWED + 1):
        year_in_job = np.maximum(month - start, 0) // 12 + 1
        quits = (month >= start) & (
            rng.random(BEGINNERS) < expit(level + TRUTH["log(t)"] * np.log(year_in_job))
        )
        if month < 1:
            sampled &= ~quits
            continue
        for person in np.flatnonzero(sampled & (quits | (month == FOLLOWED))):
            outcome = "quit" if quits[person] else "censored"
            rows.append((person, x[person], start[person], max(start[person], 1), month, outcome))
        start = np.where(quits, month + 1, start)
    table = pd.DataFrame(rows, columns=["person", "x", "start", "entry", "end", "outcome"])
    table[["start", "entry", "end"]] += 1000  # so that no date is negative
    return table


def replication(late_entry: str, method: str, seed: int) -> pd.DataFrame:
    model = mp.Model(
        id="person",
        exposure="months",
        spells={"width": 12, "plain_times": True, "late_entry": late_entry},
        equations={"quit": mp.Equation("quit", "log(t) + x")},
    )
    records = model.expand(spells(np.random.default_rng(seed)))
    fit = model.fit(records, method=method, seed=seed, progress=False)
    return estimates(fit, true_values({"quit": TRUTH}, pd.DataFrame(VARIANCE, ["quit"], ["quit"])))


if __name__ == "__main__":
    cells = {("conditional", "ml"): 300, ("conditional", "bayes"): 150, ("ignore", "ml"): 50}
    run("stock_sample", replication, cells)
