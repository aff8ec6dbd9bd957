"""The commands that make, check and reshape data."""

import secrets
from argparse import Namespace
from typing import Any

import pandas as pd

from multiproc.files.atomic import PathLike, atomic_folder
from multiproc.files.tables import write_table
from multiproc.histories.check import WAYS_ON, describe_left_out
from multiproc.histories.reading import Histories, apply_policy, parse_histories, read_histories
from multiproc.model.parameters import Parameters
from multiproc.records import partnerships
from multiproc.words import count


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that were given, so that the library's defaults hold for the others."""
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}


def write_cohort(histories: Histories, truth: Parameters, folder: PathLike) -> None:
    with atomic_folder(folder, obsolete=["changes.csv"]) as scratch:
        histories.save(scratch)
        for name, table in zip(("coefficients", "covariance"), truth.tables(), strict=True):
            write_table(table, scratch / f"true_{name}.csv")


def simulate(arguments: Namespace) -> None:
    from multiproc.simulator import cohort, published

    seed = secrets.randbelow(10**9) if arguments.seed is None else arguments.seed
    truth = published.steele2005_parameters()
    histories = cohort.simulate(arguments.women, seed, parameters=truth)
    write_cohort(histories, truth, arguments.out)
    print(
        f"Wrote synthetic histories of {count(arguments.women, 'woman', 'women')} to {arguments.out} (seed {seed})."
    )


def check(arguments: Namespace) -> int:
    report = apply_policy(parse_histories(arguments.data), "censor").report
    print(report)
    if len(report.problems):
        print(f"\n{WAYS_ON}")
    return 2 if len(report.problems) else 0


def expanded(arguments: Namespace) -> pd.DataFrame:
    histories = read_histories(arguments.data, on_problem=arguments.on_problem)
    print(describe_left_out(histories.report.summary()))
    return partnerships.expand(histories, **given(arguments, "width", "scheme"))


def expand(arguments: Namespace) -> None:
    records = expanded(arguments)
    write_table(records, arguments.out)
    print(f"Wrote {count(len(records), 'record')} to {arguments.out}.")
