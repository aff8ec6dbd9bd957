"""Write synthetic spells for model.toml: python models/work_and_home/make_data.py FILE"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

PEOPLE, MONTHS = 1000, 180
COVARIANCE = 0.5 * np.array([[1, 0.3, 0, 0], [0.3, 1, -0.4, -0.5], [0, -0.4, 1, 0.4], [0, -0.5, 0.4, 1]])
NEXT = {"quit": "jobless", "laid_off": "jobless", "hired": "employed", "bought": "owning", "sold": "renting"}


def log_odds(
    state: str, t: int, renting: bool, jobless: bool, degree: int, u: np.ndarray
) -> dict[str, float]:
    """The true model. Its effects are those of quitting, layoff, hiring and buying."""
    if state == "employed":
        return {
            "quit": -4.2 - 0.08 * t - 0.4 * (not renting) + 0.2 * degree + u[0],
            "laid_off": -4.4 - 0.5 * degree + u[1],
        }
    if state == "jobless":
        return {"hired": -2.0 - 0.2 * (not renting) + 0.4 * degree + u[2]}
    return (
        {"bought": -4.3 - 1.0 * jobless + 0.5 * degree + u[3]} if renting else {"sold": -5.0 + 0.8 * jobless}
    )


def lasts(state: str, months: int, degree: int, u: np.ndarray, rng: np.random.Generator) -> bool:
    """Whether a first spell, of someone who rents and has a job, goes on for so many months."""
    exits = (log_odds(state, month // 12 + 1, True, False, degree, u) for month in range(months))
    return bool(rng.random() < np.prod([1 / (1 + np.exp(list(each.values())).sum()) for each in exits]))


def entrant(rng: np.random.Generator) -> tuple[np.ndarray, int, dict[str, tuple[str, int]]]:
    """Someone who is still in her job and her tenancy in month 1000: her effects, degree and spells.

    Those who left either before then are never seen, so the people in the sample are the steadier ones.
    """
    while True:
        u = rng.multivariate_normal(np.zeros(4), COVARIANCE, method="cholesky")
        degree = int(rng.random() < 0.35)
        employed, renting = map(int, rng.integers(24, size=2))
        if lasts("employed", employed, degree, u, rng) and lasts("renting", renting, degree, u, rng):
            return u, degree, {"work": ("employed", 1000 - employed), "home": ("renting", 1000 - renting)}


def spells(seed: int = 1) -> pd.DataFrame:
    rng, rows = np.random.default_rng(seed), []
    for person in range(1, PEOPLE + 1):
        u, degree, current = entrant(rng)
        for month in range(1000, 1000 + MONTHS):
            renting, jobless = current["home"][0] == "renting", current["work"][0] == "jobless"
            for process, (state, start) in list(current.items()):
                exits = log_odds(state, (month - start) // 12 + 1, renting, jobless, degree, u)
                odds = np.cumsum(np.exp(list(exits.values())))
                outcome = [*exits, "censored"][np.searchsorted(odds, rng.random() * (1 + odds[-1]))]
                if outcome != "censored" or month == 999 + MONTHS:
                    rows.append((person, process, state, start, max(start, 1000), month, outcome, degree))
                    current[process] = (NEXT.get(outcome, state), month + 1)
    return pd.DataFrame(
        rows, columns=["person", "process", "state", "start", "entry", "end", "outcome", "degree"]
    )


if __name__ == "__main__":
    Path(sys.argv[1]).parent.mkdir(parents=True, exist_ok=True)
    spells().to_csv(sys.argv[1], index=False)
