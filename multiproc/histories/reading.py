"""Reading a set of histories under a policy for their problems."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from multiproc.errors import DataError
from multiproc.files.atomic import PathLike, atomic_folder
from multiproc.files.dates import DateSettings
from multiproc.files.settings import one_of
from multiproc.files.source import Source
from multiproc.files.tables import SUFFIXES, open_table, write_table
from multiproc.histories.censoring import Sound, count_left_out, cut_months, keep_sound
from multiproc.histories.check import WAYS_ON, CheckReport, describe_left_out
from multiproc.histories.definitions import GESTATION
from multiproc.histories.parsing import Parsed, parse
from multiproc.histories.problems import find_problems
from multiproc.histories.selection import cautions, compare_women
from multiproc.histories.timeline import build_timeline
from multiproc.words import count, listing, suggestion

POLICIES = ("stop", "censor", "drop")
TABLES = ("women", "unions", "births", "changes")
Tables = PathLike | Mapping[str, PathLike | pd.DataFrame]


@dataclass(frozen=True, repr=False, eq=False)
class Histories(Sound):
    """Checked histories, with dates as century months. Make them with `read_histories` or `simulate`.

    Attributes:
        women: One row a woman; `observed_until` is the last month that her records may cover.
        unions: One row a partner.
        births: One row a child.
        changes: Time-varying covariates; it may have no rows.
        report: The problems and ties that were found, and what was left out.
    """

    report: CheckReport

    def save(self, folder: PathLike) -> None:
        """Write the tables as CSV files that `read_histories` reads back."""
        with atomic_folder(folder, obsolete=["changes.csv"]) as scratch:
            self._write(scratch)

    def _write(self, folder: Path) -> None:
        women, births = self.women, self.births
        if (women["observed_until"] == women["interview"] - GESTATION).all():
            women = women.drop(columns="observed_until")
        if births["union"].isna().all():
            births = births.drop(columns="union")
        for name, table in zip(TABLES, (women, self.unions, births, self.changes), strict=True):
            if len(table) or name != "changes":
                write_table(table, folder / f"{name}.csv")

    def __repr__(self) -> str:
        return (
            f"Histories of {count(len(self.women), 'woman', 'women')}: {count(len(self.unions), 'union')}, "
            f"{count(len(self.births), 'birth')}. {describe_left_out(self.report.summary())}"
        )


def _files_in(folder: Path) -> dict[str, Path]:
    if not folder.is_dir():
        raise DataError(f"{folder} is not a folder. Name the folder that holds women, unions and births.")
    files = {}
    for name in TABLES:
        found = [
            p for p in sorted(folder.iterdir()) if p.stem.lower() == name and p.suffix.lower() in SUFFIXES
        ]
        if len(found) > 1:
            raise DataError(f"{folder} holds {listing(p.name for p in found)}. Keep one of them there.")
        if found:
            files[name] = found[0]
        elif name != "changes":
            raise DataError(
                f"{folder} has no {name} table, such as {name}.csv. Add it, or name your own files in a "
                "mapping file."
            )
    return files


def _sources(data: Tables) -> dict[str, Source]:
    tables = data if isinstance(data, Mapping) else _files_in(Path(data))
    for name in tables:
        if name not in TABLES:
            raise DataError(f"'{name}' is not a history table. {suggestion(name, TABLES)}")
    for name in TABLES[:3]:
        if name not in tables:
            raise DataError(f"The table '{name}' is missing. Give women, unions and births.")
    return {name: open_table(table, name) for name, table in tables.items() if table is not None}


def apply_policy(parsed: Parsed, on_problem: str) -> Histories:
    """Find the problems and keep what the policy allows; "stop" is treated as "censor" here."""
    problems = find_problems(parsed)
    cut = cut_months(parsed, problems, on_problem)
    sound = keep_sound(parsed, cut)
    report = CheckReport(
        on_problem,
        len(parsed.women),
        problems.drop(columns="woman"),
        build_timeline(sound).ties,
        count_left_out(parsed, cut),
        compare_women(parsed, problems),
        cautions(parsed, problems),
    )
    return Histories(sound.women, sound.unions, sound.births, sound.changes, report)


def parse_histories(data: Tables) -> Parsed:
    return parse(_sources(data), DateSettings())


def read_histories(data: Tables, *, on_problem: str = "stop") -> Histories:
    """Read and check partnership and birth histories.

    Args:
        data: A folder that holds the tables `women`, `unions`, `births` and perhaps `changes`, or a
            dictionary from those names to DataFrames or files.
        on_problem: For a history with a missing or impossible date: "stop" raises and lists the
            problems, "censor" keeps the history up to its last sound month, "drop" leaves the woman out.
    """
    one_of(on_problem, "on_problem", POLICIES, DataError)
    histories = apply_policy(parse_histories(data), on_problem)
    report = histories.report
    if on_problem == "stop" and len(report.problems):
        raise DataError(f"{report.problems_text()}\n{WAYS_ON}\n`multiproc check` lists every problem.")
    if histories.women.empty:
        raise DataError(f"{report.problems_text()}\nNo woman is left. Correct these rows.")
    return histories
