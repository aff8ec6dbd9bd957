"""With 500 women, the default priors inflate the variances. Do narrower ones mend that?"""

import pandas as pd
from scripted import estimates, run, truth_of

import multiproc as mp

MODEL = mp.Model.load("steele2005").replace(priors=mp.Priors(coefficient_sd=1, effect_sd=1))


def replication(scenario: str, analysis: str, seed: int) -> pd.DataFrame:
    fit = MODEL.fit(mp.expand(mp.simulate(500, seed)), seed=seed, progress=False)
    return estimates(fit, truth_of(mp.steele2005_parameters()))


if __name__ == "__main__":
    run("small_samples", replication, {("500 women", "narrower priors"): 20})
