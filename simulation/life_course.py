"""Do the eight equations recover a synthetic life course? What bias do five leave, as formation is
selective?"""

import pandas as pd
from scripted import estimates, run, truth_of

import multiproc as mp

WOMEN = 5142
TRUE = mp.life_course_parameters()
EIGHT = mp.Model.load("life_course")
FIVE = EIGHT.replace(
    equations={name: each for name, each in EIGHT.equations.items() if not name.startswith("single")},
    competing=EIGHT.competing[:1],
)


def replication(scenario: str, equations: str, seed: int) -> pd.DataFrame:
    records = EIGHT.expand(mp.simulate(WOMEN, seed, parameters=TRUE))
    model = {"eight": EIGHT, "five": FIVE}[equations]
    return estimates(model.fit(records, method="ml", seed=seed, progress=False), truth_of(TRUE))


if __name__ == "__main__":
    run("life_course", replication, {("selective", "eight"): 30, ("selective", "five"): 30})
