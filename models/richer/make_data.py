"""Synthetic yearly records for one of the four models here: python make_data.py NAME FILE"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import expit

WOMEN, YEARS, DISTRICTS = 800, 10, 40
EVENTS = {"conception": "conceived", "separation": "separated", "move": "moved", "job": "changed_job"}
_PLAIN = {
    "conception": {"Intercept": -3.4, "employed": -0.4, "year": -0.03},
    "separation": {"Intercept": -4.0, "employed": 0.3, "year": 0.02},
    "move": {"Intercept": -3.6, "employed": 0.2, "year": -0.05},
    "job": {"Intercept": -3.8, "employed": 0.5, "year": 0.0},
}
_LOADINGS = np.array([[0.7, 0.0], [-0.4, 0.6], [0.3, 0.7], [0.6, 0.4]])
_COVARIANCES = {
    "slopes": (
        ["conception", "conception:employed", "separation:year"],
        [[0.5, -0.15, 0.02], [-0.15, 0.4, 0.0], [0.02, 0.0, 0.01]],
    ),
    "areas": (
        ["conception", "separation", "conception@district", "separation@district"],
        block_diag([[0.4, 0.15], [0.15, 0.6]], [[0.15, -0.08], [-0.08, 0.2]]),
    ),
    "factors": (list(EVENTS), _LOADINGS @ _LOADINGS.T),
    "structural": (["separation", "conception"], [[1.0, 0.95], [0.95, 1.2]]),
}


def truth(name: str, strength: float = 0.6) -> tuple[dict[str, dict[str, float]], pd.DataFrame]:
    """The coefficients by equation and term, and the covariance. `strength` is each instrument's effect."""
    effects, matrix = _COVARIANCES[name]
    equations = dict.fromkeys(effect.replace("@", ":").split(":")[0] for effect in effects)
    coefficients = {equation: dict(_PLAIN[equation]) for equation in equations}
    if name == "structural":
        coefficients["separation"] |= {"easy_divorce": strength, "quick_courts": strength}
        coefficients["conception"] |= {"Intercept": -4.6, "hazard(separation)": -0.3}
    return coefficients, pd.DataFrame(matrix, effects, effects)


def records(name: str, seed: int = 1, strength: float = 0.6) -> pd.DataFrame:
    (coefficients, covariance), rng = truth(name, strength), np.random.default_rng(seed)
    woman, year = np.divmod(np.arange(WOMEN * YEARS), YEARS)
    table = pd.DataFrame({"woman": woman, "district": woman % DISTRICTS, "year": year + 1, "months": 12})
    table["employed"] = rng.integers(2, size=len(table))
    table[["easy_divorce", "quick_courts"]] = rng.integers(2, size=(WOMEN, 2))[woman]
    drawn = pd.DataFrame(
        rng.multivariate_normal(np.zeros(len(covariance)), covariance, WOMEN), columns=covariance.index
    )
    values = {"Intercept": 1.0, **dict(table.items())}
    for equation, own in coefficients.items():
        eta = sum(b * values[term] for term, b in own.items())
        for effect in (each for each in drawn if each.startswith(equation)):
            unit = table["district" if "@" in effect else "woman"]
            eta += drawn[effect].to_numpy()[unit] * values[effect.partition(":")[2] or "Intercept"]
        values[f"hazard({equation})"] = eta
        table[EVENTS[equation]] = rng.binomial(12, expit(eta))
    return table


if __name__ == "__main__":
    Path(sys.argv[2]).parent.mkdir(parents=True, exist_ok=True)
    records(sys.argv[1]).to_csv(sys.argv[2], index=False)
