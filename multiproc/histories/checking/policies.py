"""The policies for histories with problems: stop, censor, drop and impute."""

import secrets
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from multiproc.errors import DataError, warn
from multiproc.files.settings import whole_number
from multiproc.histories.checking.censoring import Sound, ages_lost, count_left_out, cut_months, keep_sound
from multiproc.histories.checking.checked import (
    Histories,
)
from multiproc.histories.checking.problems import NOTHING, find_limits, find_problems
from multiproc.histories.checking.report import WAYS_ON, CheckReport, Mending
from multiproc.histories.checking.selection import cautions, compare_women
from multiproc.histories.extras import with_covariates
from multiproc.histories.imputation.completion import Imputer
from multiproc.histories.intervals import describe_stand_ins, with_intervals
from multiproc.histories.parsing import Parsed
from multiproc.histories.reported import Reported
from multiproc.histories.timeline import build_timeline
from multiproc.histories.wording import worded
from multiproc.uncertainty.roster import Roster

POLICIES = ("stop", "censor", "drop", "impute")
IMPUTATIONS = 10


def _kept(parsed: Parsed, cut: np.ndarray) -> Sound:
    sound = keep_sound(parsed, cut)
    return replace(sound, unions=with_covariates(sound.unions, parsed, cut > NOTHING))


def apply_policy(parsed: Reported, on_problem: str) -> Histories:
    """Find the problems and keep what the policy allows; "stop" and "impute" act as "censor" here."""
    problems = find_problems(parsed)
    cut = cut_months(parsed, problems, on_problem)
    sound = _kept(parsed, cut)
    report = CheckReport(
        on_problem,
        len(parsed.women),
        problems.drop(columns="woman"),
        build_timeline(sound).ties,
        count_left_out(parsed, cut),
        compare_women(parsed, problems, parsed.sex),
        (*cautions(parsed), *parsed.cautions, *describe_stand_ins(parsed, parsed.intervals)),
        sex=parsed.sex,
        ages_lost=ages_lost(parsed, cut),
    )
    roster = Roster.of(parsed.sources["women"], "woman_id")
    return Histories(**vars(sound), report=report, calendar_series=parsed.calendar_series, roster=roster)


def impute(parsed: Reported, imputations: int, seed: int, covariates: Sequence[str] | None) -> Histories:
    """Complete the histories several times, and censor each copy at the problems that it still has."""
    as_reported = find_problems(parsed)["woman_id"] if parsed.intervals else None
    parsed = replace(with_intervals(parsed, parsed.intervals), intervals={})
    imputer, problems = Imputer(parsed, seed, covariates), find_problems(parsed)
    completed, drawn, repaired = imputer.complete(1)
    first = apply_policy(replace(parsed, **vars(completed)), "impute")
    left = first.report.summary()["problems"]
    mending = Mending(repaired=repaired, censored=left)
    if drawn:
        mending = Mending(imputations, seed, imputer.covariates, drawn, repaired, left)
    if as_reported is not None:
        mending = replace(mending, women_with_intervals=len(set(problems["woman_id"]) - set(as_reported)))
    report = replace(
        first.report,
        problems=problems.drop(columns="woman"),
        comparison=compare_women(parsed, problems, parsed.sex),
        cautions=(*imputer.cautions(completed), *first.report.cautions),
        mending=mending,
    )
    first = replace(first, report=report)
    if not drawn:
        return first

    def later(number: int) -> Histories:
        completed = imputer.complete(number)[0]
        tables = vars(_kept(completed, cut_months(completed, find_limits(completed), "censor")))
        own = {name: table for name, table in tables.items() if not table.equals(getattr(first, name))}
        return replace(first, **own)

    return replace(first, imputations=(first, *map(later, range(2, imputations + 1))))


def enforce_policy(
    parsed: Reported,
    on_problem: str,
    imputations: int = IMPUTATIONS,
    seed: int | None = None,
    covariates: Sequence[str] | None = None,
) -> Histories:
    if on_problem == "impute":
        seed = secrets.randbelow(10**9) if seed is None else whole_number(seed, "seed", 0, DataError)
        histories = impute(parsed, whole_number(imputations, "imputations", 1, DataError), seed, covariates)
        if len(histories.imputations) == 1:
            warn("One imputation treats drawn dates as known, so intervals will be too narrow. Ask for more.")
    elif imputations != IMPUTATIONS or covariates is not None:
        raise DataError(f"`imputations` and `covariates` are for on_problem='impute', not '{on_problem}'.")
    else:
        histories = apply_policy(parsed, on_problem)
    report = histories.report
    if on_problem == "stop" and len(report.problems):
        raise DataError(
            f"{report.problems_text()}\n{worded(WAYS_ON, report.sex)}\n`multiproc check` lists every problem."
        )
    if histories.women.empty:
        raise DataError(f"{report.problems_text()}\nNo woman is left. Correct these rows.")
    return histories
