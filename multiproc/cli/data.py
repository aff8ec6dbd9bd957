"""The commands that make, check and reshape data."""

import secrets
from argparse import Namespace
from pathlib import Path

from multiproc.cli.flags import data_of, given, refuse_overwriting
from multiproc.errors import DataError, warn
from multiproc.files.atomic import PathLike, atomic_file, atomic_folder
from multiproc.files.tables import open_table, write_results, write_table
from multiproc.histories.checking.checked import OPTIONAL_FILES, Histories
from multiproc.model.parameters import Parameters
from multiproc.model.specification.spec import ModelSpec
from multiproc.uncertainty.imputations import IMPUTATION
from multiproc.words import count

HAS_PROBLEMS = 2  # the exit status of `check`


def write_cohort(histories: Histories, truth: Parameters, folder: PathLike) -> None:
    with atomic_folder(folder, obsolete=OPTIONAL_FILES) as scratch:
        histories.save(scratch)
        for name, table in zip(("coefficients", "covariance"), truth.tables(), strict=True):
            write_table(table, scratch / f"true_{name}.csv")


def simulate(arguments: Namespace) -> None:
    from multiproc.api.loading import load_fit
    from multiproc.simulator.partnerships import cohort, published

    seed = secrets.randbelow(10**9) if arguments.seed is None else arguments.seed
    if arguments.fit:
        truth = load_fit(arguments.fit).parameters(arguments.draw)
    else:
        if arguments.draw is not None:
            warn("--draw has no effect without --fit. Add that, or leave it out.")
        truth = (
            published.life_course_parameters if arguments.life_course else published.steele2005_parameters
        )()
    covariates = None
    if arguments.covariates:
        source = open_table(arguments.covariates, "covariates")
        covariates = source.covariates(list(source.frame.columns))
    write_cohort(
        cohort.simulate(arguments.women, seed, parameters=truth, covariates=covariates), truth, arguments.out
    )
    print(
        f"Wrote synthetic histories of {count(arguments.women, 'woman', 'women')} to {arguments.out} (seed "
        f"{seed})."
    )


def check(arguments: Namespace) -> int:
    found = data_of(arguments).check()
    report = found.report
    print(report)
    if len(report.problems) or len(report.ties) or arguments.out:
        out = arguments.out or "multiproc-check.csv"
        write_results(report.full_list(), out)
        print(f"\nThe full list is in {out}.")
    if arguments.draw:
        with atomic_file(arguments.picture) as scratch:
            found.timelines(arguments.draw).savefig(scratch, dpi=130)
        print(f"The timelines are in {arguments.picture}.")
    if not len(report.problems):
        return 0
    print(f"\n{found.ways_on()}")
    return HAS_PROBLEMS


def expand(arguments: Namespace) -> None:
    refuse_overwriting(arguments.data, arguments.out)
    records = data_of(arguments).expand(ModelSpec.load(arguments.model) if arguments.model else None)
    write_table(records, arguments.out)
    print(f"Wrote {count(len(records), 'record')} to {arguments.out}.")
    if IMPUTATION in records:
        print(
            f"They are {records[IMPUTATION].max()} copies, one for each imputation, numbered in the column "
            f"{IMPUTATION}. `multiproc fit` pools them; in another program, analyse each copy by itself."
        )


def init(arguments: Namespace) -> None:
    if Path(arguments.out).exists():
        raise DataError(f"{arguments.out} exists already. Move it, or choose another name with --out.")
    text = data_of(arguments).starting_model(**given(arguments, "event", "exposure"))
    with atomic_file(arguments.out) as scratch:
        scratch.write_text(text, encoding="utf-8")
    print(f"Wrote {arguments.out}. Read its comments, then run `multiproc fit` with it.")
