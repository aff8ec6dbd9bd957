"""Search for the simulator's free values: python simulation/tune.py (about five minutes).

Gauss-Newton on the distance from the paper's tables, from the current values. It prints new ones, to be
rounded and copied into multiproc/simulator/partnerships/background.py and steele2005_estimates.toml.
"""

from dataclasses import asdict

import numpy as np
from calibration import beside_paper
from scipy.optimize import lsq_linear

from multiproc.histories.reading import read_histories
from multiproc.simulator.partnerships.background import Formation
from multiproc.simulator.partnerships.cohort import PAPER_WOMEN, simulate_tables
from multiproc.simulator.partnerships.published import steele2005_parameters

SCALE = 4  # cohorts in each evaluation
FORMATION_STEPS = (0.3, 0.02, 0.05, 0.2, 0.04, 0.5, 0.25, 0.03, 0.4)
COEFFICIENTS = {  # the step, then the bounds that the printed digits allow
    ("marriage_separation", "I(t ** 2)"): (2e-4, -0.00949, -0.00851),
    ("marriage_separation", "I(t ** 3)"): (1e-5, 0, 0.00049),
    ("cohabitation_separation", "I(t ** 3)"): (3e-5, 0, 0.00023),
    ("cohabitation_marriage", "I(t ** 3)"): (3e-5, 0, 0.00022),
    ("cohabitation_conception", "I(t ** 2)"): (4e-4, -0.00049, 0.00049),
    ("marriage_conception", "I(t ** 2)"): (3e-4, -0.00349, -0.00251),
    ("cohabitation_conception", "Intercept"): (0.1, -5, -4),
    ("marriage_conception", "Intercept"): (0.1, -5, -3.5),
}
NAMES = [*asdict(Formation()), *COEFFICIENTS]


def distances(values: np.ndarray, seed: int) -> np.ndarray:
    """In percentage points, or percent for counts, with most weight on the totals and Table 1."""
    changes: dict[str, dict[str, float]] = {}
    for (equation, term), value in zip(COEFFICIENTS, values[len(FORMATION_STEPS) :], strict=True):
        changes.setdefault(equation, {})[term] = value
    parameters, formation = (
        steele2005_parameters().with_coefficients(changes),
        Formation(*values[: len(FORMATION_STEPS)]),
    )
    tables = simulate_tables(SCALE * PAPER_WOMEN, parameters, None, formation, np.random.default_rng(seed))
    figures = beside_paper(read_histories(tables))
    gap = np.where(
        figures["paper"] > 100,
        100 * (figures["value"] / SCALE / figures["paper"] - 1),
        figures["value"] - figures["paper"],
    )
    weight = figures["table"].map({"Totals": 1.0, "Partnership episodes (%)": 1.0}).fillna(0.3)
    return gap * np.where((figures["paper"] > 100) & (weight < 1), 0.05, weight)


if __name__ == "__main__":
    start = steele2005_parameters().coefficients
    values = np.array([*asdict(Formation()).values(), *(start[key] for key in COEFFICIENTS)])
    limits = [(step, -np.inf, np.inf) for step in FORMATION_STEPS] + list(COEFFICIENTS.values())
    steps, low, high = np.array(limits).T
    for seed in range(100, 103):
        here = distances(values, seed)
        slopes = np.array([distances(values + step, seed) - here for step in np.diag(steps)]).T
        damped = np.vstack([slopes, 0.5 * np.eye(len(steps))]), np.append(-here, np.zeros(len(steps)))
        values = (
            values + steps * lsq_linear(*damped, bounds=((low - values) / steps, (high - values) / steps)).x
        )
        print(f"distance before this round {np.linalg.norm(here):.1f}", flush=True)
    for name, value in zip(NAMES, values, strict=True):
        print(name, f"{value:.4g}")
