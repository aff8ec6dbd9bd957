"""Whole commands, timed as a user meets them: from start-up to the written report."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from common import WOMEN, peak_gb

SIZES, SEEDS = (150, 300, 600, 1500, WOMEN), (1, 2, 3)
OTHER = "MULTIPROC_OTHER_PYTHON"  # names a second interpreter in which multiproc is installed
_SHOWN = ("converged", "draws", "max_r_hat", "min_ess", "divergences")
_SHOWN += ("integration_nodes", "integration_shift", "integration_spread", "reweighting_pareto_k")


def fit(
    women: int, seed: int, method: str = "nuts", first_run: bool = False, python: str = sys.executable
) -> dict[str, Any]:
    """The seed is the cohort's and the fit's. A first run finds the kernel's and the fonts' caches empty."""
    with tempfile.TemporaryDirectory() as name:
        data, out, command = Path(name) / "data", Path(name) / "fit", [python, "-m", "multiproc"]
        simulate = [*command, "simulate", "--women", str(women), "--seed", str(seed), "--out", str(data)]
        subprocess.run(simulate, check=True, stdout=subprocess.DEVNULL)
        empty = dict.fromkeys(("MULTIPROC_CACHE_DIR", "MPLCONFIGDIR"), name) if first_run else {}
        command += [
            "fit",
            "steele2005",
            str(data),
            "--method",
            method,
            "--seed",
            str(seed),
            "--out",
            str(out),
        ]
        started = time.perf_counter()
        with (Path(name) / "log").open("w+") as log:
            process = subprocess.Popen(command, env=os.environ | empty, stdout=subprocess.DEVNULL, stderr=log)
            _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if process.returncode:
            raise RuntimeError((Path(name) / "log").read_text())
        summary = json.loads((out / "summary.json").read_text())
    shown = {key: summary[key] for key in _SHOWN if key in summary}
    return {"seconds": seconds, "fit_seconds": summary["seconds"], **shown, "peak_gb": peak_gb(usage)}


def fit_with_other_python(seed: int, women: int = WOMEN) -> dict[str, Any]:
    if not (python := os.environ.get(OTHER)):
        return {"skipped": f"{OTHER} is not set"}
    version = subprocess.run([python, "--version"], stdout=subprocess.PIPE, text=True, check=True).stdout
    return {"python": version.split()[-1], **fit(women, seed, python=python)}
