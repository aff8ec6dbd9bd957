"""Everything around the fit: expansion, simulation, durations and the projection."""

import time
from pathlib import Path

from common import seconds

import multiproc as mp

SCENARIO = Path(__file__).parents[1] / "models" / "projection" / "scenario.toml"


def expand() -> dict[str, float]:
    histories, started = mp.simulate(50_000, seed=1), time.perf_counter()
    return {"records": len(mp.expand(histories)), "expand_seconds": time.perf_counter() - started}


def simulate() -> dict[str, float]:
    return {"simulate_seconds": seconds(lambda: mp.simulate(100_000, seed=1))}


def durations() -> dict[str, float]:
    truth = mp.PhaseType({"marriage": [0.1, 0.4], "separation": [0.5, 0.1]}, progress=[0.4])
    many, few = truth.simulate(1_000_000, seed=1, month_dated=False), truth.simulate(5000, seed=1)
    incidence, fit = mp.incidence, mp.fit_phasetype  # imported before the clock starts
    return {
        "incidence_seconds": seconds(lambda: incidence(many), 3),
        "phasetype_seconds": seconds(lambda: fit(few, seed=1, progress=False), 3),
    }


def projection() -> dict[str, float]:
    """The example scenario has two variants, so each figure is for two projections."""
    project = mp.project
    return {
        "projection_seconds": seconds(lambda: project(SCENARIO), 3),
        "draws_500_seconds": seconds(lambda: project(SCENARIO, draws=500)),
    }
