"""Do the default priors hold on a design that they were not tuned on, and with each richer kind of effect?

People change jobs and move house, any number of times in twelve years. Each equation has 20 covariates, some
with large coefficients, and about ten events for each. The variances of the two effects are 0.25 and 4.
"""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import expit
from scripted import estimates, run, true_values

import multiproc as mp

PEOPLE = 400
YEARS = 12
DISTRICTS = 25
FLAGS = {f"flag{k}": share for k, share in enumerate([0.1, 0.15, 0.2, 0.3, 0.4, 0.5] * 2)}
NUMBERS = ["number0", "number1", "number2", "number3"]
COVARIATES = [*FLAGS, *NUMBERS, "urban", "shock"]  # urban is the district's, and shock changes every year
CONSTANTS = {"job": -3.6, "move": -4.6, "course": -4.0}
EFFECTS = {
    "two variances": (["job", "move"], [[0.25, 0.4], [0.4, 4.0]]),
    "slopes": (["job", "job:shock", "move"], [[0.5, -0.2, 0.2], [-0.2, 0.6, 0.0], [0.2, 0.0, 1.5]]),
    "areas": (["move", "move@district"], block_diag(1.5, 0.5)),
    "one factor": (["job", "move", "course"], np.outer([0.6, 1.5, -0.9], [0.6, 1.5, -0.9])),
    "weights": (["job", "move"], [[0.25, 0.4], [0.4, 4.0]]),
}
RANDOM_TERMS = {("slopes", "job"): " + (1 + shock | person)", ("areas", "move"): " + (1 | district)"}


def true_coefficients(equation: str) -> dict[str, float]:
    """Mostly modest, but with odds ratios of 12 and 1/7 among them."""
    rng = np.random.default_rng(list(CONSTANTS).index(equation))
    modest = dict(zip(COVARIATES, rng.normal(0, 0.3, len(COVARIATES)).round(2), strict=True))
    history = {f"log_years_{equation}": -0.3, f"earlier_{equation}": 0.3}
    return {"Intercept": CONSTANTS[equation], **modest, "flag0": 2.5, "flag3": -2.0, "shock": 1.0, **history}


def true_covariance(scenario: str) -> pd.DataFrame:
    names, matrix = EFFECTS[scenario]
    return pd.DataFrame(matrix, names, names)


def equations_of(scenario: str) -> list[str]:
    return [name for name in EFFECTS[scenario][0] if name in CONSTANTS]


def histories(scenario: str, size: int, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each person and year. Each event restarts its equation's clock."""
    people = pd.DataFrame({name: rng.binomial(1, share, size) for name, share in FLAGS.items()})
    people[NUMBERS] = rng.normal(size=(size, len(NUMBERS))).round(1)
    people["person"] = np.arange(size)
    people["district"] = people["person"] % DISTRICTS
    people["urban"] = people["district"] % 2
    covariance = true_covariance(scenario)
    drawn = rng.multivariate_normal(np.zeros(len(covariance)), covariance, size)
    effects = dict(zip(covariance, drawn.T, strict=True))
    clocks = {name: np.ones(size) for name in equations_of(scenario)}
    earlier = {name: np.zeros(size, int) for name in clocks}
    years = []
    for _ in range(YEARS):
        year = people.assign(shock=rng.binomial(1, 0.3, size))
        for name in clocks:
            year[f"log_years_{name}"] = np.log(clocks[name])
            year[f"earlier_{name}"] = earlier[name]
            terms = pd.Series(true_coefficients(name))
            log_odds = year.assign(Intercept=1)[terms.index] @ terms + effects[name]
            log_odds += effects.get(f"{name}:shock", 0) * year["shock"]
            log_odds += effects.get(f"{name}@district", np.zeros(size))[year["district"]]
            year[name] = rng.binomial(1, expit(log_odds))
            clocks[name] = np.where(year[name], 1, clocks[name] + 1)
            earlier[name] = np.maximum(earlier[name], year[name])
        years.append(year)
    return pd.concat(years, ignore_index=True)


def informative_sample(rng: np.random.Generator) -> pd.DataFrame:
    """Those who ever moved are twice as likely to be drawn, and are weighted down for it."""
    population = histories("weights", 3 * PEOPLE, rng)
    chance = 0.25 * (1 + population.groupby("person")["move"].max())
    drawn = chance[rng.random(len(chance)) < chance]
    return population.merge((1 / drawn).rename("weight").reset_index())


def replication(scenario: str, style: str, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    records = informative_sample(rng) if scenario == "weights" else histories(scenario, PEOPLE, rng)
    truth = {name: true_coefficients(name) for name in equations_of(scenario)}
    model = mp.Model(
        id="person",
        equations={
            name: mp.Equation(name, " + ".join(list(terms)[1:]) + RANDOM_TERMS.get((scenario, name), ""))
            for name, terms in truth.items()
        },
        factors=1 if scenario == "one factor" else None,
        survey={"weight": "weight"} if scenario == "weights" else {},
        priors=mp.Priors(style=style),
    )
    fit = model.fit(records, seed=seed, progress=False)
    return estimates(fit, true_values(truth, true_covariance(scenario)))


if __name__ == "__main__":
    cells = {("two variances", "scaled"): 50, ("two variances", "fixed"): 10}
    run("priors", replication, cells | {(name, "scaled"): 20 for name in list(EFFECTS)[1:]})
