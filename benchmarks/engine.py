"""The fit itself: time to convergence, compilation and scale."""

from typing import Any

import numpy as np
import pandas as pd
from common import WOMEN, cohort, seconds

import multiproc as mp
from multiproc.files.source import Source
from multiproc.inference import nuts
from multiproc.inference.problem import Problem
from multiproc.model.design import Design, build_design
from multiproc.model.priors import resolve_priors

SHOWN = ("seconds", "converged", "draws", "max_r_hat", "min_ess", "divergences")
SHOWN += ("integration_level", "integration_shift", "integration_spread")


def design_of(model: mp.Model, records: pd.DataFrame) -> Design:
    return build_design(model, Source.of(records, "the records"))


def fit(seed: int, method: str = "nuts", times: int = 1) -> dict[str, Any]:
    records = cohort(times)
    result = mp.Model.load("steele2005").fit(records, method=method, seed=seed, progress=False)
    summary = result.summary()
    figures = {"records": len(records)} | {key: summary[key] for key in SHOWN if key in summary}
    if (seed, method, times) == (1, "nuts", 1):
        figures["loo_seconds"] = seconds(result.loo)
    return figures


def compilation() -> dict[str, float]:
    """How much longer the first search for the mode takes than the second, imports included."""
    design = design_of(mp.Model.load("steele2005"), mp.expand(mp.simulate(600, seed=1)))
    first, second = (
        seconds(lambda: nuts.find_mode(Problem(design), resolve_priors(design))) for _ in range(2)
    )
    return {"compile_seconds": first - second}


def _gradient_seconds(model: mp.Model, records: pd.DataFrame) -> float:
    """On one thread, under the rule that a fit starts with, at effects of a usual size."""
    problem = Problem(design_of(model, records))
    at = problem.start()
    at[problem.sds], at[problem.partials] = 0.6, 0.2
    problem.recentre(at)
    return seconds(lambda: problem.log_likelihood(at), 41)


def gradient(times: int) -> dict[str, float]:
    return {"gradient_seconds": _gradient_seconds(mp.Model.load("steele2005"), cohort(times))}


def eight_equations() -> dict[str, float]:
    """Five and eight correlated equations on one table of synthetic records, every subject in each."""
    rng, rows = np.random.default_rng(1), 36
    subject = np.repeat(np.arange(WOMEN), rows)
    records = pd.DataFrame({"id": subject, "t": np.tile(np.arange(rows), WOMEN), "months": 6})
    records["x"] = rng.integers(0, 3, WOMEN)[subject]
    for k in range(8):
        records[f"y{k}"] = rng.binomial(6, 0.004 * np.exp(rng.normal(0, 0.6, WOMEN))[subject])
    five, eight = (
        _gradient_seconds(
            mp.Model(
                id="id",
                exposure="months",
                equations={f"y{k}": mp.Equation(f"y{k}", "C(x) + t") for k in range(n)},
            ),
            records,
        )
        for n in (5, 8)
    )
    return {"five_seconds": five, "eight_seconds": eight, "ratio": eight / five}
