"""Do our sampler and PyMC's agree on the paper's model? python simulation/samplers.py [WOMEN]

The cohort is synthetic. Run it once under each library stack; each writes a file of its own.
"""

import sys
from importlib.metadata import version

import numpy as np
import pandas as pd
from scripted import RESULTS

import multiproc as mp
from multiproc.inference.compat import array_statistics


def summarised(fit: mp.Fit) -> pd.DataFrame:
    """Each quantity's posterior mean and sd, with ArviZ's Monte Carlo errors of both."""
    rows = {}
    for name, variable in fit.idata.posterior.data_vars.items():
        if name == "sd":  # the variances stand for these
            continue
        for label in variable[variable.dims[-1]].to_numpy():
            draws = variable.sel({variable.dims[-1]: label}).to_numpy()
            rows[f"{name}[{label}]"] = {
                "mean": draws.mean(),
                "mean_mcse": float(array_statistics().mcse(draws, method="mean")),
                "sd": draws.std(ddof=1),
                "sd_mcse": float(array_statistics().mcse(draws, method="sd")),
            }
    return pd.DataFrame(rows).T


def main() -> None:
    women = int(sys.argv[1]) if sys.argv[1:] else 1500
    records = mp.expand(mp.simulate(women, seed=1))
    found = {}
    for seed, sampler in enumerate(("multiproc", "pymc"), 1):
        fit = mp.Model.load("steele2005").fit(records, sampler=sampler, seed=seed)
        print(f"{sampler}, {fit.summary()['seconds']:.0f} s: {fit}", flush=True)
        found[sampler] = summarised(fit)
    ours, theirs = found["multiproc"], found["pymc"]
    table = ours.join(theirs.add_suffix("_pymc"))
    for name in ("mean", "sd"):
        gaps = (theirs[name] - ours[name]) / np.hypot(ours[f"{name}_mcse"], theirs[f"{name}_mcse"])
        table[f"{name}_gap"] = gaps
        typical = np.sqrt((gaps**2).mean())
        print(f"Gaps in {name}s, in Monte Carlo errors: rms {typical:.2f}, largest {gaps.abs().max():.2f}")
    file = RESULTS / "samplers" / f"pymc{version('pymc').split('.')[0]}.csv"
    file.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(file, index_label="quantity", float_format="%.4g")


if __name__ == "__main__":
    main()
