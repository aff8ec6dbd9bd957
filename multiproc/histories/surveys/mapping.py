"""A mapping file: the user's own files, columns and codes, turned into the standard history tables."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.files.atomic import PathLike
from multiproc.files.dates.months import DATE_KEYS, DateSettings, year_and_month
from multiproc.files.dates.partial import checked_seasons
from multiproc.files.gaps import UNKNOWN_DATE
from multiproc.files.settings import Kind, checked, one_of, read_toml
from multiproc.files.source import Source
from multiproc.files.tables import ReadOptions
from multiproc.histories.wording import SEXES
from multiproc.words import loose

FILE_NAME = "mapping.toml"
BUILT_IN = {path.stem: path for path in (Path(__file__).parent / "mappings").glob("*.toml")}
FIELDS = {
    "women": ("woman_id", "birth", "interview", "observed_until"),
    "unions": ("woman_id", "start", "marriage", "end", "end_reason", "married", "union", "state"),
    "births": ("woman_id", "birth", "left_home", "died", "union"),
    "changes": ("woman_id", "month"),
}
_SLOT = "{n}"
_READING: dict[str, Kind] = {"encoding": str, "decimal": str, "missing": list, "dictionary": str}
_TABLE: dict[str, Kind] = {
    **_READING,
    "file": str,
    "sheet": str,
    "where": dict,
    "unless": dict,
    "codes": dict,
    "covariates": (list, dict),
    "repeated": bool,
}


@dataclass(frozen=True)
class TableMapping:
    """How one standard table is found. A field is a column, {year, month} columns, or a fixed {value}."""

    name: str
    settings: Mapping[str, Any]
    options: ReadOptions

    @property
    def fields(self) -> dict[str, Any]:
        covariates = self.settings.get("covariates", {})
        named = covariates if isinstance(covariates, Mapping) else {loose(name): name for name in covariates}
        return {**{key: self.settings[key] for key in FIELDS[self.name] if key in self.settings}, **named}

    def needs(self) -> list[str] | None:
        """Patterns for the columns that it names. None if it takes all the others too, as covariates."""
        if self.name == "changes" or not ("covariates" in self.settings or self._patterns()):
            return None
        named = [part for each in self.fields.values() for part in _columns(each)]
        named += [*self.settings.get("where", {}), *self.settings.get("unless", {})]
        return [_pattern(name) for name in named]

    def _patterns(self) -> list[str]:
        parts = [part for each in self.fields.values() for part in _columns(each)]
        return [part for part in [*parts, *self.settings.get("where", {})] if _SLOT in part]

    def apply(self, source: Source) -> Source:
        """The standard table. A wide one has a row for each slot that is in use."""
        patterns = self._patterns()
        if not patterns:
            return self._slot(source, "")
        numbered = re.compile(_pattern(patterns[0]))
        slots = sorted(
            {found[1] for name in source.frame.columns if (found := numbered.fullmatch(loose(name)))}, key=int
        )
        return Source.stacked([self._slot(source, slot) for slot in slots or ["1"]])

    def _slot(self, source: Source, slot: str) -> Source:
        def own(name: str) -> str:
            return name.replace(_SLOT, slot)

        def holds(name: str, wanted: Any) -> np.ndarray:
            return (
                source.translated(
                    own(name), dict.fromkeys(wanted if isinstance(wanted, list) else [wanted], 1), otherwise=0
                )
                == 1
            )

        kept, conditions = np.ones(len(source.frame), bool), self.settings.get("where", {})
        for name, wanted in conditions.items():
            kept &= holds(name, wanted)
        for name, unwanted in self.settings.get("unless", {}).items():
            kept &= ~holds(name, unwanted)
        if slot and not any(_SLOT in name for name in conditions):
            cells = [
                own(part)
                for key, each in self.fields.items()
                if key not in ("union", "married")
                for part in _columns(each)
                if _SLOT in part
            ]
            kept &= np.any([source.filled(name) for name in cells], axis=0)
        source = source.take(np.flatnonzero(kept))

        fields = {
            key: key for key in FIELDS[self.name] if source.has(key) and not (slot and key != "woman_id")
        } | self.fields
        if "covariates" not in self.settings and not slot:
            used = [part for each in fields.values() for part in _columns(each)]
            fields |= {name: name for name in source.others([*used, *fields])}
        columns: dict[str, Any] = {}
        for key, field in fields.items():
            if isinstance(field, str):
                columns[key] = (source.restored if key == "woman_id" else source.column)(own(field))
                if key in self.settings.get("codes", {}):
                    columns[key] = _translated(source, own(field), self.settings["codes"][key], key)
            else:
                columns[key] = (
                    field["value"]
                    if "value" in field
                    else year_and_month(source, own(field["year"]), own(field["month"]))
                )
        shown = {key: " and ".join(map(own, _columns(field))) or key for key, field in fields.items()}
        labelled = {
            key: own(field)
            for key, field in fields.items()
            if isinstance(field, str) and key not in self.settings.get("codes", {})
        }
        table = source.derived(columns, shown, labelled)
        if self.settings.get("repeated"):
            table = table.take(np.flatnonzero(~table.frame.duplicated().to_numpy()))
        return table


def _translated(source: Source, name: str, codes: Mapping[Any, Any], key: str) -> np.ndarray:
    """A column in standard codes. Where a blank means "never", what is not known does not become one."""
    values = source.translated(name, codes)
    if key not in ("marriage", "married", "left_home", "died"):
        return values
    untranslated = pd.isna(source.translated(name, codes, otherwise=np.nan))
    return np.where(source.unknown(name) & untranslated, UNKNOWN_DATE, values)


def _pattern(name: str) -> str:
    return re.escape(loose(name)).replace(re.escape(_SLOT), r"(\d+)")


def _columns(field: Any) -> list[str]:
    return [field] if isinstance(field, str) else [field[key] for key in ("year", "month") if key in field]


@dataclass(frozen=True)
class HistoryMapping:
    tables: dict[str, TableMapping]
    dates: DateSettings
    sex: str | None
    nsfg: list[str] | None  # for the NSFG's own files: the further covariates


def _table_mapping(name: str, table: Any, shared: dict[str, Any]) -> TableMapping:
    settings = checked(
        table, f"[{name}]", DataError, None, {**_TABLE, **dict.fromkeys(FIELDS[name], (str, dict))}
    )
    reading = shared | {key: settings[key] for key in (*_READING, "sheet") if key in settings}
    mapping = TableMapping(name, settings, ReadOptions(**reading))
    for key, field in mapping.fields.items():
        if not isinstance(field, str):
            keys: dict[str, Kind] = (
                {"value": (int, str)}
                if isinstance(field, Mapping) and "value" in field
                else {"year": str, "month": str}
            )
            checked(field, f"[{name}], {key}", DataError, keys)
    codes = checked(
        settings.get("codes", {}),
        f"[{name}.codes]",
        DataError,
        None,
        dict.fromkeys([*FIELDS[name], *mapping.fields], dict),
    )
    for key, translations in codes.items():
        checked(translations, f"[{name}.codes.{key}]", DataError, dict.fromkeys(translations, (str, float)))
    return mapping


def _narrowed(table: TableMapping, tables: list[TableMapping]) -> TableMapping:
    """With the columns that it and the tables that may share its file need, so that the file is read once."""
    sharing = [
        each for each in tables if each.settings and each.settings.get("file") == table.settings.get("file")
    ]
    needs = [each.needs() for each in sharing]
    if not table.settings or None in needs:
        return table
    named = [pattern for each in needs for pattern in each or ()]
    # A standard column may go unnamed, and need not be there.
    standard = "|".join([*named, "man_id", *(key for keys in FIELDS.values() for key in keys)])
    return replace(table, options=replace(table.options, columns=(*named, standard)))


def _nsfg_covariates(settings: Mapping[str, Any]) -> list[str] | None:
    if "nsfg" not in settings:
        return None
    for key in ("women", "unions", "births", "dates"):
        if key in settings:
            raise DataError(f"[nsfg] says where the histories are, so [{key}] does not apply. Remove one.")
    return checked(settings["nsfg"], "[nsfg]", DataError, None, {"covariates": list}).get("covariates", [])


def read_mapping(source: PathLike | Mapping[str, Any] | None, options: ReadOptions) -> HistoryMapping:
    """From a file, a built-in name or a dictionary. `options` that are set take the place of the file's."""
    table = (
        (source or {})
        if source is None or isinstance(source, Mapping)
        else read_toml(BUILT_IN.get(str(source), source), DataError)
    )
    try:
        settings = checked(
            table,
            "The mapping",
            DataError,
            None,
            {**_READING, "dates": dict, "sex": str, "nsfg": dict, **dict.fromkeys(FIELDS, dict)},
        )
        one_of(settings.get("sex", SEXES[0]), "sex", SEXES, DataError)
        shared = {key: settings[key] for key in _READING if key in settings}
        shared |= {key: value for key, value in vars(options).items() if value}
        forms = checked(settings.get("dates", {}), "[dates]", DataError, None, {**DATE_KEYS, "seasons": dict})
        dates = DateSettings(**{**forms, "seasons": checked_seasons(forms.get("seasons", {}))})
        tables = [_table_mapping(name, settings.get(name, {}), shared) for name in FIELDS]
        return HistoryMapping(
            {table.name: _narrowed(table, tables) for table in tables},
            dates,
            settings.get("sex"),
            _nsfg_covariates(settings),
        )
    except DataError as error:
        raise DataError(f"{'' if isinstance(source, Mapping) else f'{source}: '}{error}") from None
