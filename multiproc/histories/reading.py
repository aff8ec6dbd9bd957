"""Reading a set of histories under a policy for their problems."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.atomic import PathLike, atomic_folder
from multiproc.files.dates import has_date, read_months
from multiproc.files.settings import one_of, whole_number
from multiproc.files.source import Source
from multiproc.files.tables import ReadOptions, find_table, open_table, write_table
from multiproc.histories.censoring import Sound, ages_lost, count_left_out, cut_months, keep_sound
from multiproc.histories.check import WAYS_ON, CheckReport, Mending, describe_left_out
from multiproc.histories.definitions import FROM_AGE, GESTATION
from multiproc.histories.episodes import join_episodes
from multiproc.histories.extras import report_unused, with_covariates
from multiproc.histories.imputation.completion import Imputer
from multiproc.histories.mapping import FILE_NAME, TableMapping, read_mapping
from multiproc.histories.nsfg import Decoded, read_nsfg
from multiproc.histories.parsing import AFTER_CUT, Parsed, parse
from multiproc.histories.problems import NOTHING, find_limits, find_problems
from multiproc.histories.selection import cautions, compare_women
from multiproc.histories.series import SERIES, read_series, split_series
from multiproc.histories.single import checked_age, single_life
from multiproc.histories.timeline import build_timeline
from multiproc.histories.wording import FEMALE, MALE, SEXES, worded
from multiproc.survey.roster import Roster
from multiproc.words import count, suggestion

POLICIES = ("stop", "censor", "drop", "impute")
IMPUTATIONS = 10
OWN_TABLES = ("women", "unions", "births", "changes")  # those whose rows belong to a woman
TABLES = (*OWN_TABLES, SERIES)
MEN = "men"  # may stand for the table `women`
_OPTIONAL = ("changes", SERIES)
OPTIONAL_FILES = [f"{name}.csv" for name in _OPTIONAL]
AnyMapping = PathLike | Mapping[str, Any] | None
Tables = PathLike | Mapping[str, PathLike | pd.DataFrame]


def _no_series() -> pd.DataFrame:
    return pd.DataFrame({"month": pd.Series(dtype="int64")})


@dataclass(frozen=True, kw_only=True)
class Reported(Parsed):
    """The women's tables as reported, and the calendar series that they share."""

    calendar_series: pd.DataFrame
    sex: str = FEMALE
    cautions: tuple[str, ...] = ()  # about the files that they came from


@dataclass(frozen=True, repr=False, eq=False)
class Histories(Sound):
    """Checked histories, with dates as century months. Make them with `read_histories` or `simulate`.

    Attributes:
        women: One row a woman; `observed_until` is the last month that her records may cover.
        unions: One row a partner, with any covariates of that union.
        births: One row a child.
        changes: Time-varying covariates; it may have no rows.
        report: The problems and ties that were found, and what was left out.
        calendar_series: `month`, and covariates that hold for everyone from then on; it may have no rows.
        roster: The women's table as it was read, from which a survey design counts its clusters.
        imputations: If dates were drawn, every completed set of histories. The tables above are the first's.
        after_cut: For a history that is cut just before a union, the state in which that union begins.

    Example:
        >>> import multiproc as mp
        >>> histories = mp.simulate(100, seed=1)
        >>> len(histories.women), len(histories.report.problems)
        (100, 0)
    """

    report: CheckReport
    calendar_series: pd.DataFrame = field(default_factory=_no_series)
    roster: Roster | None = None
    imputations: tuple["Histories", ...] = ()

    def __post_init__(self) -> None:
        for first in self.imputations[:1]:
            if not all(getattr(self, name).equals(getattr(first, name)) for name in OWN_TABLES):
                raise DataError(
                    "The tables of imputed histories cannot be replaced, as the other imputations would stay "
                    "as they were. Change the data before they are read."
                )

    @property
    def sex(self) -> str:
        """Whose histories these are: "female" or "male". The tables have the same names for both."""
        return self.report.sex

    def life_course_report(self, from_age: int = FROM_AGE) -> CheckReport:
        """The check report, with the ties and losses of the months outside unions too.

        Args:
            from_age: The birthday from which each life course is observed.

        Returns:
            A report like `report`. That of imputed histories counts the first imputation.
        """
        from_age = checked_age(from_age)
        return self.report._with_single(single_life(self, from_age), from_age)

    def save(self, folder: PathLike) -> None:
        """Write the tables as CSV files that `read_histories` reads back.

        Args:
            folder: Where to write them. It is made if need be, and earlier tables in it are replaced.

        Raises:
            DataError: If these histories hold several imputations. Each can be saved, with a warning.
        """
        if self.imputations:
            raise DataError(
                "These histories hold drawn dates, which saved tables would pass off as known. Keep the "
                f"original data and the seed ({self.report.mending.seed}), or save each of `imputations`."
            )
        if self.report.mending.imputations:
            warn(
                f"{folder} will hold one imputation. Analysed alone, it gives intervals that are too narrow."
            )
        with atomic_folder(folder, obsolete=[*OPTIONAL_FILES, "women.csv"]) as scratch:
            self._write(scratch)

    def _write(self, folder: Path) -> None:
        women, births = self.women, self.births
        if (women["observed_until"] == women["interview"] - GESTATION).all():
            women = women.drop(columns="observed_until")
        if len(self.after_cut):
            women = women.assign(**{AFTER_CUT: women["woman_id"].map(dict(self.after_cut.to_numpy()))})
        if births["union"].isna().all():
            births = births.drop(columns="union")
        tables = (women, self.unions, births, self.changes, self.calendar_series)
        for name, table in zip(TABLES, tables, strict=True):
            if len(table) or name not in _OPTIONAL:
                write_table(table, folder / f"{worded(name, self.sex)}.csv")

    def __repr__(self) -> str:
        women = worded(count(len(self.women), "woman", "women"), self.sex)
        return (
            f"Histories of {women}: {count(len(self.unions), 'union')}, "
            f"{count(len(self.births), 'birth')}. {describe_left_out(self.report.summary())}"
        )


def _locate(data: Tables, table: TableMapping) -> Any:
    """Where one table is: in the dictionary, in the one file that holds them all, or in the folder."""
    if isinstance(data, Mapping):
        for name in data:
            if name not in (*TABLES, MEN):
                raise DataError(f"'{name}' is not a history table. {suggestion(name, TABLES)}")
        return data.get(table.name)
    path, file = Path(data), table.settings.get("file")
    if path.is_file():
        return path if table.settings else None
    if not path.is_dir():
        raise DataError(f"{path} does not exist. Name the folder that holds women, unions and births.")
    if file and (path / file).is_file():
        return path / file
    found = find_table(path, file or table.name)
    if found is None and (file or table.settings):
        raise DataError(
            f"{path} has no table called {file or table.name}. Add it, or name yours as `file` in the "
            "mapping."
        )
    return found


def _men(data: Tables, women: TableMapping, sex: str | None) -> Any:
    """Where the table `men` is, if it is to be read in place of `women`."""
    if sex == FEMALE or "file" in women.settings:
        return None
    men, plain = (_locate(data, replace(women, name=name, settings={})) for name in (MEN, women.name))
    return men if sex == MALE or plain is None else None


def _standard(table: TableMapping, source: Source) -> Source:
    if "woman_id" not in table.settings and source.has("man_id") and not source.has("woman_id"):
        table = replace(table, settings={**table.settings, "woman_id": "man_id"})
    return table.apply(source) if table.settings else source


def parse_histories(
    data: Tables, mapping: AnyMapping = None, options: ReadOptions | None = None, sex: str | None = None
) -> Reported:
    if mapping is None and not isinstance(data, Mapping) and (Path(data) / FILE_NAME).is_file():
        mapping = Path(data) / FILE_NAME
    plan, sources, opened = read_mapping(mapping, options or ReadOptions()), {}, {}
    series = replace(plan.tables["changes"], name=SERIES, settings={})
    sex = plan.sex if sex is None else sex
    one_of(FEMALE if sex is None else sex, "sex", SEXES, DataError)
    decoded = Decoded()
    if plan.nsfg is not None:
        if sex == MALE:
            raise DataError("The NSFG's mapping reads the files of women only. Leave `sex` out.")
        decoded, sex = read_nsfg(data, plan.tables["women"].options, plan.nsfg), FEMALE
    men = _men(data, plan.tables["women"], sex)
    for name, table in {**plan.tables, SERIES: series}.items():
        if name in decoded.tables:
            sources[name] = decoded.tables[name]
            continue
        found = men if name == "women" and men is not None else _locate(data, table)
        if found is None and name not in _OPTIONAL:
            place = "The data" if isinstance(data, Mapping) else str(data)
            raise DataError(
                f"{place} has no {name} table, such as {name}.csv. Add it, or describe your files in a "
                "mapping file."
            )
        if found is not None:
            # One file may hold several.
            key = (
                found if isinstance(found, Path) else name,
                repr(table.options),
            )
            if key not in opened:
                opened[key] = open_table(found, name, table.options)
            sources[name] = opened[key] if name == SERIES else _standard(table, opened[key])
    if sources["unions"].has("state") and not has_date(sources["unions"], "marriage"):
        sources["unions"] = join_episodes(sources["unions"], plan.dates)
    report_unused(sources["births"])
    shared = split_series(sources, "woman_id")
    return Reported(
        **vars(parse(sources, plan.dates)),
        sex=sex or (FEMALE if men is None else MALE),
        cautions=decoded.cautions,
        calendar_series=_no_series()
        if shared is None
        else read_series(shared, "woman_id", lambda table: read_months(table, "month", plan.dates)),
    )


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
        (*cautions(parsed), *parsed.cautions),
        sex=parsed.sex,
        ages_lost=ages_lost(parsed, cut),
    )
    roster = Roster.of(parsed.sources["women"], "woman_id")
    return Histories(**vars(sound), report=report, calendar_series=parsed.calendar_series, roster=roster)


def impute(parsed: Reported, imputations: int, seed: int, covariates: Sequence[str] | None) -> Histories:
    """Complete the histories several times, and censor each copy at the problems that it still has."""
    imputer, problems = Imputer(parsed, seed, covariates), find_problems(parsed)
    completed, drawn, repaired = imputer.complete(1)
    first = apply_policy(replace(parsed, **vars(completed)), "impute")
    left = first.report.summary()["problems"]
    mending = Mending(repaired=repaired, censored=left)
    if drawn:
        mending = Mending(imputations, seed, imputer.covariates, drawn, repaired, left)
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


def read_histories(
    data: Tables,
    *,
    on_problem: str = "stop",
    mapping: AnyMapping = None,
    imputations: int = IMPUTATIONS,
    seed: int | None = None,
    covariates: Sequence[str] | None = None,
    sex: str | None = None,
) -> Histories:
    """Read and check partnership and birth histories.

    Args:
        data: A folder that holds the tables `women`, `unions`, `births` and perhaps `changes` and
            `calendar_series`, or a dictionary from those names to DataFrames or files, or one file that a
            mapping describes.
        on_problem: For a history with a missing or impossible date: "stop" raises and lists the
            problems, "censor" keeps the history up to its last sound month, "drop" leaves the woman out.
            "impute" draws missing and partly known dates, repairs small overlaps, and censors at the rest.
        mapping: Your own files, columns and codes: a mapping file, its settings as a dictionary, or one of
            "nsfg", "ncds", "bcs70" and "harmonized". By default, the folder's mapping.toml if it has one.
        imputations: With "impute", how many times the dates are drawn.
        seed: For those draws. By default one is chosen, and the report gives it.
        covariates: The columns of `women` and `unions` that the draws depend on. Name all that the analysis
            uses. By default: those of `women`, but for ids, strata, clusters and others with many levels.
        sex: "female" or "male". By default as the mapping says, else "male" for a table called `men`.

    Returns:
        The checked histories. Their `report` has the problems, the ties and what was left out.

    Raises:
        DataError: If a table cannot be read, or a history has a problem and `on_problem` is "stop".

    Example:
        >>> import pandas as pd
        >>> import multiproc as mp
        >>> union = {"start": "1983-04", "marriage": "1983-12", "end": None, "end_reason": "ongoing"}
        >>> tables = {
        ...     "women": pd.DataFrame([{"woman_id": 1, "birth": "1958-03", "interview": "1991-12"}]),
        ...     "unions": pd.DataFrame([{"woman_id": 1, **union}]),
        ...     "births": pd.DataFrame([{"woman_id": 1, "birth": "1984-04"}]),
        ... }
        >>> mp.read_histories(tables).unions["start"].tolist()  # in century months
        [1000]
    """
    one_of(on_problem, "on_problem", POLICIES, DataError)
    return enforce_policy(parse_histories(data, mapping, sex=sex), on_problem, imputations, seed, covariates)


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
