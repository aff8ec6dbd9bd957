"""The commands that make, check and reshape data."""

import secrets
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.atomic import PathLike, atomic_file, atomic_folder
from multiproc.files.source import Source, find_column
from multiproc.files.tables import ReadOptions, open_table, write_results, write_table
from multiproc.histories.checking.report import (
    WAYS_ON,
    describe_left_out,
    describe_life_course,
    describe_prospect,
)
from multiproc.histories.imputation.covariates import MOST_LEVELS, available, by_default
from multiproc.histories.parsing import Parsed
from multiproc.histories.reading import (
    MEN,
    OPTIONAL_FILES,
    TABLES,
    Histories,
    Reported,
    apply_policy,
    enforce_policy,
    impute,
    parse_histories,
)
from multiproc.histories.states import LIFE_COURSE, PARTNERSHIPS
from multiproc.histories.wording import worded
from multiproc.model.basis import raw_columns
from multiproc.model.parameters import Parameters
from multiproc.model.partnerships import template
from multiproc.model.specification.spec import ModelSpec
from multiproc.records import partnerships, spell_files
from multiproc.records.provenance import origin_of
from multiproc.records.spell_columns import guess_times, likely_outcomes
from multiproc.records.spell_files import holds_spells, read_spells, spell_table
from multiproc.records.spell_settings import SpellSettings
from multiproc.records.spells import MADE_COLUMNS
from multiproc.uncertainty.pooling import IMPUTATION, each_imputation
from multiproc.words import count, listing

if TYPE_CHECKING:
    from multiproc.results.fitted.about import About

_SPELL_FLAGS = ("outcome", "start", "end", "duration", "intervals", "censored")


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that were given, so that the library's defaults hold for the others."""
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name, None) is not None}


def read_options(arguments: Namespace) -> ReadOptions:
    return ReadOptions(**given(arguments, "encoding", "sheet", "decimal", "missing", "dictionary"))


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


def holds_histories(arguments: Namespace) -> bool:
    data = Path(arguments.data)
    return arguments.mapping is not None or (data.is_dir() and not holds_spells(data))


def refuse_idle_imputations(arguments: Namespace) -> None:
    if given(arguments, "imputations") and arguments.on_problem != "impute":
        raise DataError("--imputations is for --on-problem impute. Add that, or leave it out.")


def _imputation_covariates(arguments: Namespace, parsed: Parsed, wanted: Sequence[str] | None) -> list[str]:
    """The analysis's columns that belong to a woman or a union. Strata count only if they are few."""
    known = available(parsed)
    named = [*(by_default(parsed) if wanted is None else wanted), *given(arguments, "by", "weight").values()]
    for name in given(arguments, "strata").values():
        named += [name] * (name in parsed.fixed and parsed.fixed[name].nunique() <= MOST_LEVELS)
    return [found for name in named if (found := find_column(known, name)) is not None]


def _model_columns(model: ModelSpec) -> list[str]:
    names = [name for key, equation in model.equations.items() for name in equation.parsed(key).names]
    for condition in [model.condition(), *(each.condition(key) for key, each in model.equations.items())]:
        names += condition.columns if condition else []
    return raw_columns(model, names)


def _parsed(arguments: Namespace) -> Reported:
    return parse_histories(
        arguments.data, arguments.mapping, read_options(arguments), **given(arguments, "sex")
    )


def histories_of(arguments: Namespace, covariates: Sequence[str] | None = None) -> Histories:
    """`covariates` are the columns that the analysis uses, from whichever table."""
    refuse_idle_imputations(arguments)
    parsed = _parsed(arguments)
    drawing = given(arguments, "imputations", "seed")
    if arguments.on_problem == "impute":
        drawing["covariates"] = _imputation_covariates(arguments, parsed, covariates)
    histories = enforce_policy(parsed, arguments.on_problem, **drawing)
    print(describe_left_out(histories.report.summary()))
    return histories


def _refuse_spell_flags(arguments: Namespace, holds: str) -> None:
    for name in given(arguments, *_SPELL_FLAGS) if Path(arguments.data).exists() else ():
        raise DataError(f"--{name} is for spells, but {arguments.data} is read as {holds}. Leave that out.")


def _refuse_history_flags(arguments: Namespace, *names: str) -> None:
    for name in given(arguments, *names) if Path(arguments.data).exists() else ():
        raise DataError(
            f"--{name.replace('_', '-')} is for histories, and {arguments.data} holds none. Leave that out."
        )


def _expanded_histories(arguments: Namespace, histories: Histories, model: ModelSpec | None) -> pd.DataFrame:
    settings = {"life_course": model.life_course, "from_age": model.from_age} if model else {}
    settings |= given(arguments, "width", "scheme", "calendar", "life_course", "from_age")
    records = partnerships.expand(histories, **settings)  # type: ignore[arg-type]
    if settings.get("life_course"):
        print(describe_life_course(origin_of(records)["histories"]))
    return records


def _expanded_spells(arguments: Namespace, subject: str, settings: dict[str, Any]) -> pd.DataFrame:
    how = SpellSettings.of(settings, DataError)
    records = read_spells(arguments.data, subject, how, read_options(arguments))
    print(origin_of(records)["outcomes"])
    return records


def records_of(arguments: Namespace, model: ModelSpec | None) -> pd.DataFrame | Source:
    """DATA as records: histories and spells are expanded, and a table of records is taken as it is."""
    expansion = given(arguments, "width", "scheme", "calendar")
    if holds_histories(arguments):
        _refuse_spell_flags(arguments, "histories")
        if model is None:
            return _expanded_histories(arguments, histories_of(arguments), None)
        designed = Namespace(**{**vars(arguments), **model.survey, **given(arguments, "weight", "strata")})
        return _expanded_histories(arguments, histories_of(designed, _model_columns(model)), model)
    _refuse_history_flags(arguments, "life_course", "from_age", "sex")
    refuse_idle_imputations(arguments)
    spells = model is None or model.spells is not None or Path(arguments.data).is_dir()
    if Path(arguments.data).exists() and (arguments.on_problem != "stop" or (expansion and not spells)):
        flags = "--on-problem does" if spells else "--width, --scheme, --calendar and --on-problem do"
        raise DataError(
            f"{arguments.data} is not a folder of histories, so {flags} not apply. Leave that out."
        )
    if not spells:
        _refuse_spell_flags(arguments, "records, since the model file has no [spells]")
        return open_table(arguments.data, "the records", read_options(arguments))
    settings = {**((model and model.spells) or {}), **expansion, **given(arguments, *_SPELL_FLAGS)}
    return _expanded_spells(arguments, model.id if model else arguments.id, settings)


def records_as_fitted(arguments: Namespace, model: ModelSpec, about: "About") -> Source:
    """DATA as it was expanded for a fit, as far as that remembers and the flags do not say."""
    flags, origin = Namespace(**vars(arguments)), about.data.origin
    if holds_histories(flags):
        known = {name: origin.get(name) for name in ("width", "scheme", "sex")}
        if flags.on_problem == "stop":
            flags.on_problem = origin.get("histories", {}).get("on_problem", "stop")
        if flags.on_problem == "impute":
            known |= {"seed": origin.get("histories", {}).get("seed"), "imputations": about.data.imputations}
        vars(flags).update(known | given(flags, *known))
    elif model.spells is not None or Path(flags.data).is_dir():
        flags.width = flags.width or origin.get("width")
    else:
        flags.width = None  # a table of records has its own
    records = records_of(flags, model)
    return records if isinstance(records, Source) else Source.of(records, flags.data)


def check(arguments: Namespace) -> int:
    parsed = _parsed(arguments)
    histories = apply_policy(parsed, "censor")
    whole = arguments.life_course or arguments.from_age is not None
    report = histories.life_course_report(**given(arguments, "from_age")) if whole else histories.report
    print(report)
    if len(report.problems) or len(report.ties) or arguments.out:
        out = arguments.out or "multiproc-check.csv"
        write_results(report.full_list(), out)
        print(f"\nThe full list is in {out}.")
    if arguments.draw:
        from multiproc.report.timelines import timelines

        with atomic_file(arguments.picture) as scratch:
            timelines(parsed, histories, arguments.draw).savefig(scratch, dpi=130)
        print(f"The timelines are in {arguments.picture}.")
    if len(report.problems):
        prospect = describe_prospect(impute(parsed, 1, 0, []).report.summary())
        print(worded(f"\n{prospect}\n\n{WAYS_ON}", report.sex))
    return 2 if len(report.problems) else 0


def refuse_overwriting(arguments: Namespace, *inputs: str) -> None:
    out = Path(arguments.out).resolve()
    for name in inputs:
        source = Path(name).resolve()
        own_table = out.parent == source and out.stem.lower() in (*TABLES, MEN, *spell_files.TABLES)
        if out == source or own_table:
            raise DataError(f"--out {arguments.out} would overwrite the data. Choose another name.")


def expand(arguments: Namespace) -> None:
    refuse_overwriting(arguments, arguments.data)
    model = ModelSpec.load(arguments.model) if arguments.model else None
    records = records_of(arguments, model and model.replace(spells=model.spells or {}))
    assert isinstance(records, pd.DataFrame)
    write_table(records, arguments.out)
    print(f"Wrote {count(len(records), 'record')} to {arguments.out}.")
    if IMPUTATION in records:
        print(
            f"They are {records[IMPUTATION].max()} copies, one for each imputation, numbered in the column "
            f"{IMPUTATION}. `multiproc fit` pools them; in another program, analyse each copy by itself."
        )


def _first_imputation(table: Source) -> Source:
    first = each_imputation(table)[0]
    return replace(first, frame=first.frame.drop(columns=IMPUTATION, errors="ignore"))


def init(arguments: Namespace) -> None:
    refuse_idle_imputations(arguments)
    if Path(arguments.out).exists():
        raise DataError(f"{arguments.out} exists already. Move it, or choose another name with --out.")
    if holds_histories(arguments):
        _refuse_spell_flags(arguments, "histories")
        records = _expanded_histories(arguments, replace(histories_of(arguments), imputations=()), None)
        space = LIFE_COURSE if arguments.life_course else PARTNERSHIPS
        text = template.for_partnerships(Source.of(records, "the records"), space)
    else:
        _refuse_history_flags(arguments, "life_course", "from_age", "sex")
        text = _template_for_table(arguments)
    with atomic_file(arguments.out) as scratch:
        scratch.write_text(text, encoding="utf-8")
    print(f"Wrote {arguments.out}. Read its comments, then run `multiproc fit` with it.")


def _spell_settings(arguments: Namespace, table: Source) -> dict[str, Any]:
    """The [spells] table for these spells: the flags, and guesses where they are silent."""
    flags = given(arguments, *_SPELL_FLAGS)
    named = flags.keys() & {"start", "end", "duration"}
    times = {} if named else guess_times(table, "intervals" in flags or Path(arguments.data).is_dir())
    if "outcome" not in flags:
        likely = likely_outcomes(table)
        if len(likely) != 1 or not (times or flags or likely == ["outcome"]):
            raise DataError(
                f"{table.name} has no column 'outcome'. If it holds spells, name theirs with --outcome; its "
                f"columns are: {listing(table.frame.columns, 30)}. If it holds records, name their columns "
                "with --id, --event and perhaps --exposure."
            )
        flags["outcome"] = likely[0]
    if "intervals" in times and "intervals" not in flags:
        print(f"The rows are taken as ({times['start']}, {times['end']}], which leaves out the start.")
    usual = {name: name for name in ("outcome", "start", "end")}
    return {key: value for key, value in (times | flags).items() if value != usual.get(key)}


def _template_for_table(arguments: Namespace) -> str:
    table = _first_imputation(spell_table(arguments.data, read_options(arguments)))
    if not Path(arguments.data).is_dir():
        for space in (LIFE_COURSE, PARTNERSHIPS):
            if all(map(table.has, partnerships.record_columns(space))):
                _refuse_spell_flags(arguments, "records")
                return template.for_partnerships(table, space)
        if arguments.event:
            _refuse_spell_flags(arguments, "records, because of --event")
            return template.for_events(table, arguments.id, arguments.event, arguments.exposure, None)
    settings = {"width": 6, **_spell_settings(arguments, table)}
    records = _expanded_spells(arguments, arguments.id, settings)
    source = Source.of(records, "the records")
    return template.for_events(source, arguments.id, origin_of(records)["events"], MADE_COLUMNS[1], settings)
