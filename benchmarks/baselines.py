"""What users would otherwise run: the textbook PyMC model, and brms."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import nutpie
import pandas as pd
from common import cohort, seconds
from engine import design_of

import multiproc as mp

BOUND = 45  # seconds of sampling
USUAL_ITERATIONS = 4 * (400 + 1000)  # four chains of nutpie's default length
_LOAD = "suppressMessages(library(brms))"


def _textbook_model() -> Any:
    return mp.Model.load("steele2005").to_pymc(cohort(), effects="sampled")


def unit() -> dict[str, float]:
    """G: one gradient of the textbook model."""
    model = _textbook_model()
    density = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")
    density.set_extra_values({})
    start = model.initial_point()
    at = np.concatenate([start[each.name].ravel() for each in model.continuous_value_vars])
    density(at)
    return {"gradient_seconds": seconds(lambda: density(at), 201)}


def textbook() -> dict[str, Any]:
    """A bounded run under nutpie, extrapolated at its own pace to a run of the usual length."""
    chains: list[Any] = []

    def note(progress: list[Any]) -> None:
        chains[:] = progress

    compiled = nutpie.compile_pymc_model(_textbook_model())
    options = {"chains": 2, "cores": 2, "seed": 1, "progress_bar": False, "tune": 400, "draws": 10}
    sampler = nutpie.sample(compiled, blocking=False, progress_callback=note, **options)
    time.sleep(BOUND)
    iterations, steps = (
        sum(getattr(c, key) for c in chains) for key in ("finished_draws", "total_num_steps")
    )
    sampler.cancel()
    return {
        "bounded_iterations": iterations,
        "bounded_gradients": steps,
        "extrapolated_hours": BOUND / max(iterations, 1) * USUAL_ITERATIONS / 3600,
    }


def brms() -> dict[str, Any]:
    """One gradient of the same five equations, each as a binomial, on the same design matrices."""
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", _LOAD]).returncode:
        return {"skipped": "R with brms is not installed"}
    blocks = design_of(mp.Model.load("steele2005"), cohort()).blocks
    with tempfile.TemporaryDirectory() as folder:
        for number, (block, equation) in enumerate((b, e) for b in blocks for e in b.equations):
            table = pd.DataFrame(equation.matrix[equation.row]).add_prefix("x")
            table = table.assign(y=equation.events, n=block.exposure, id=block.subject)
            table.to_csv(Path(folder) / f"{number}.csv", index=False, float_format="%.10g")
        script = Path(__file__).with_name("brms.R")
        printed = subprocess.run(["Rscript", script, folder], stdout=subprocess.PIPE, text=True, check=True)
    return {"gradient_seconds": float(printed.stdout.split()[-1])}
