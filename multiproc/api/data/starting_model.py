"""A commented model file that runs on some data, as `multiproc init` writes it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from multiproc.api.data.expanding import checked_histories, expand_histories, expand_spell_table
from multiproc.api.data.options import SPELL_OPTIONS, DataOptions
from multiproc.errors import DataError
from multiproc.files.source import Source
from multiproc.model.partnerships.template import for_partnerships, holds_partnerships
from multiproc.model.template import for_events
from multiproc.records.provenance import origin_of
from multiproc.records.spell_columns import guess_times, likely_outcomes
from multiproc.records.spell_files import spell_table
from multiproc.records.spells import MADE_COLUMNS
from multiproc.uncertainty.imputations import IMPUTATION, each_imputation
from multiproc.words import listing

_USUAL_WIDTH = 6


def _from_histories(data: DataOptions) -> str:
    data._refuse_spell_options("histories")
    if data.on_problem == "stop":
        data = replace(data, on_problem="censor")
    first_imputation = replace(checked_histories(data, None, {}), imputations=())
    records = expand_histories(data, first_imputation, None)
    return for_partnerships(Source.of(records, "the records"), bool(data.life_course))


def _spell_settings(data: DataOptions, table: Source) -> dict[str, Any]:
    """The [spells] table for these spells: the options, and guesses where they are silent."""
    given = data._given(*SPELL_OPTIONS)
    times = {}
    if not given.keys() & {"start", "end", "duration"}:
        times = guess_times(table, "intervals" in given or data._is_folder)
    if "outcome" not in given:
        likely = likely_outcomes(table)
        if len(likely) != 1 or not (times or given or likely == ["outcome"]):
            outcome, subject, event, exposure = map(data._spelled, ("outcome", "id", "event", "exposure"))
            raise DataError(
                f"{table.name} has no column 'outcome'. If it holds spells, name theirs with {outcome}; its "
                f"columns are: {listing(table.frame.columns, 30)}. If it holds records, name their columns "
                f"with {subject}, {event} and perhaps {exposure}."
            )
        given["outcome"] = likely[0]
    if "intervals" in times and "intervals" not in given:
        data._say(f"The rows are taken as ({times['start']}, {times['end']}], which leaves out the start.")
    usual = {name: name for name in ("outcome", "start", "end")}
    return {key: value for key, value in (times | given).items() if value != usual.get(key)}


def _from_spells(data: DataOptions, table: Source) -> str:
    settings = {"width": data.width or _USUAL_WIDTH, **_spell_settings(data, table)}
    records = expand_spell_table(data, data.id, settings)
    events = origin_of(records)["events"]
    return for_events(Source.of(records, "the records"), data.id, events, MADE_COLUMNS[1], settings)


def starting_model(data: DataOptions, events: Sequence[str], exposure: str | None) -> str:
    """The text of the model file. `events` and `exposure` are the columns of a table of records."""
    data._refuse_idle_imputations()
    if data.holds_histories:
        return _from_histories(data)

    data._refuse_history_options()
    table = each_imputation(spell_table(data.path, data._reading))[0]
    table = replace(table, frame=table.frame.drop(columns=IMPUTATION, errors="ignore"))
    if data._is_folder:
        return _from_spells(data, table)

    for life_course in (True, False):
        if holds_partnerships(table, life_course):
            data._refuse_spell_options("records")
            return for_partnerships(table, life_course)
    if events:
        data._refuse_spell_options(f"records, because of {data._spelled('event')}")
        return for_events(table, data.id, list(events), exposure, None)
    return _from_spells(data, table)
