"""From a file or folder to histories, and on to the records that a model is fitted to."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from multiproc.api.data.options import EXPANSION_OPTIONS, SPELL_OPTIONS, DataOptions
from multiproc.errors import DataError
from multiproc.files.cells import find_column
from multiproc.files.source import Source
from multiproc.files.tables import open_table
from multiproc.histories.checking.checked import Histories
from multiproc.histories.checking.policies import enforce_policy
from multiproc.histories.checking.report import describe_left_out, describe_life_course
from multiproc.histories.imputation.covariates import MOST_LEVELS, available, by_default
from multiproc.histories.reported import Reported, parse_histories
from multiproc.model.basis import columns_read
from multiproc.model.specification.spec import ModelSpec
from multiproc.records import partnerships
from multiproc.records.provenance import origin_of
from multiproc.records.spell_files import read_spells
from multiproc.records.spell_settings import SpellSettings
from multiproc.records.spells import MADE_COLUMNS
from multiproc.results.fitted.about import DataUsed


def reported_histories(data: DataOptions) -> Reported:
    """The histories as they were reported, before any policy for their problems."""
    return parse_histories(data.path, data.mapping, data._reading, sex=data.sex)


def _imputation_covariates(
    reported: Reported, covariates: Sequence[str] | None, design: Mapping[str, Any]
) -> list[str]:
    """The analysis's columns that belong to a woman or a union. Strata count only if they are few."""
    named = [*(by_default(reported) if covariates is None else covariates)]
    by = design.get("by") or []
    named += filter(None, [*([by] if isinstance(by, str) else by), design.get("weight")])
    strata = design.get("strata")
    if strata is not None and strata in reported.fixed and reported.fixed[strata].nunique() <= MOST_LEVELS:
        named.append(strata)
    found = (find_column(available(reported), name) for name in named)
    return [name for name in found if name is not None]


def checked_histories(
    data: DataOptions, covariates: Sequence[str] | None, design: Mapping[str, Any]
) -> Histories:
    """The histories under their policy. Imputations depend on the covariates, and on the design's columns."""
    data._refuse_idle_imputations()
    reported = reported_histories(data)
    drawing = data._given("imputations", "seed")
    if data.on_problem == "impute":
        drawing["covariates"] = _imputation_covariates(reported, covariates, design)
    histories = enforce_policy(reported, data.on_problem, **drawing)
    data._say(describe_left_out(histories.report.summary()))
    return histories


def expand_histories(data: DataOptions, histories: Histories, model: ModelSpec | None) -> pd.DataFrame:
    """Records from histories, as the options say, or else the model."""
    settings: dict[str, Any] = {"life_course": model.life_course, "from_age": model.from_age} if model else {}
    settings |= data._given(*EXPANSION_OPTIONS, "life_course", "from_age")
    records = partnerships.expand(histories, **settings)
    if settings.get("life_course"):
        data._say(describe_life_course(origin_of(records)["histories"]))
    return records


def expand_spell_table(data: DataOptions, subject: str, settings: Mapping[str, Any]) -> pd.DataFrame:
    """Records from spells, under the settings of a [spells] table."""
    records = read_spells(data.path, subject, SpellSettings.of(settings, DataError), data._reading)
    data._say(origin_of(records)["outcomes"])
    return records


def _refuse_unused(data: DataOptions, options: Sequence[str]) -> None:
    """Raise if a policy for problems, or any of these options, was given for data that are no histories."""
    data._refuse_history_options()
    data._refuse_idle_imputations()
    if Path(data.path).exists() and (data.on_problem != "stop" or data._given(*options)):
        *others, last = map(data._spelled, [*options, "on_problem"])
        unused = f"{', '.join(others)} and {last} do" if others else f"{last} does"
        raise DataError(f"{data.path} is not a folder of histories, so {unused} not apply. Leave that out.")


def expanded(data: DataOptions, model: ModelSpec | None) -> pd.DataFrame:
    """Records from histories, or else from spells."""
    if data.holds_histories:
        data._refuse_spell_options("histories")
        covariates = None if model is None else columns_read(model)
        histories = checked_histories(data, covariates, model.survey if model else {})
        return expand_histories(data, histories, model)

    _refuse_unused(data, ())
    settings = {**((model and model.spells) or {}), **data._given(*EXPANSION_OPTIONS, *SPELL_OPTIONS)}
    return expand_spell_table(data, model.id if model else data.id, settings)


def _holds_records(data: DataOptions, model: ModelSpec) -> bool:
    """Whether the data are a table of records. A [spells] with only `late_entry` may speak of those."""
    if data.holds_histories or data._is_folder:
        return False
    if model.spells is not None and set(model.spells) == {"late_entry"}:
        return all(map(open_table(data.path, "the records", data._reading).has, MADE_COLUMNS))
    return model.spells is None


def records_for(data: DataOptions, model: ModelSpec, name: str = "the records") -> Source:
    """The records to fit a model to. A table of records is taken as it is, and anything else is expanded."""
    if not _holds_records(data, model):
        return Source.of(expanded(data, model), name)
    _refuse_unused(data, EXPANSION_OPTIONS)
    data._refuse_spell_options("records, since the model file has no [spells]")
    return open_table(data.path, name, data._reading)


def records_as_fitted(data: DataOptions, spec: ModelSpec, used: DataUsed) -> Source:
    """The records that a fit was made from. Where the options are silent, it remembers how they were made."""
    origin = used.origin
    if _holds_records(data, spec):
        return records_for(replace(data, width=None), spec)  # the table has its own

    remembered: dict[str, Any] = {"width": origin.get("width")}
    if data.holds_histories:
        remembered |= {"scheme": origin.get("scheme"), "sex": origin.get("sex")}
        histories = origin.get("histories", {})
        if data.on_problem == "stop":
            data = replace(data, on_problem=histories.get("on_problem", "stop"))
        if data.on_problem == "impute":
            remembered |= {"seed": histories.get("seed"), "imputations": used.imputations}
    return records_for(replace(data, **remembered | data._given(*remembered)), spec, str(data.path))
