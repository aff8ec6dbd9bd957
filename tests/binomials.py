"""Small synthetic tables of binomial counts, and one equation without effects to fit to them."""

import numpy as np
import pandas as pd
from scipy.special import expit

import multiproc as mp


def counts(seed=0, rows=80):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "id": np.arange(rows),
            "age": rng.integers(20, 50, rows),
            "z": rng.normal(size=rows).round(2),
            "x": rng.integers(2, size=rows),
            "edu": rng.choice(["low", "mid", "high"], rows),
            "w": rng.uniform(0.5, 2, rows).round(2),
            "months": 40,
        }
    )
    eta = (
        -2 + 0.02 * (table["age"] - 35) + 0.3 * table["z"] + 0.4 * table["x"] + 0.5 * (table["edu"] == "low")
    )
    return table.assign(y=rng.binomial(40, expit(eta)))


def one_equation(formula, **settings):
    equation = mp.Equation("y", formula, random_effect=False)
    return mp.Model(**{"id": "id", "exposure": "months", "equations": {"e": equation}} | settings)


def fit_of(formula, records, **settings):
    return one_equation(formula, **settings).fit(records, method="ml", seed=1, progress=False)


def coefficients(fit):
    return fit.coefficients().to_frame().set_index("term")["estimate"]


def figures(table):
    return table.to_frame()[["estimate", "sd"]].to_numpy()
