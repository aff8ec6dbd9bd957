"""A mapping file: the user's own files, columns and codes, turned into the standard history tables."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.atomic import PathLike
from multiproc.files.dates.months import DATE_KEYS, DateSettings, year_and_month
from multiproc.files.dates.partial import checked_seasons
from multiproc.files.gaps import UNKNOWN_DATE
from multiproc.files.settings import Kind, checked, one_of, read_toml
from multiproc.files.source import Source
from multiproc.files.tables import ReadOptions
from multiproc.histories.wording import SEXES
from multiproc.words import count, loose

FILE_NAME = "mapping.toml"
BUILT_IN = {path.stem: path for path in (Path(__file__).parent / "mappings").glob("*.toml")}
FIELDS = {
    "women": ("woman_id", "birth", "interview", "observed_until"),
    "unions": ("woman_id", "start", "marriage", "end", "end_reason", "married", "union", "state"),
    "births": ("woman_id", "birth", "left_home", "died", "union"),
    "changes": ("woman_id", "month"),
}
_SLOT = "{n}"
_MAY_NOT_EXIST = (
    "In {rows}, '{column}' leaves it open whether there was such a union or child. Imputation would take it "
    "to exist, so censor or drop these histories."
)
_READING: dict[str, Kind] = {"encoding": str, "decimal": str, "missing": list, "dictionary": str}
_TABLE: dict[str, Kind] = {
    **_READING,
    "file": str,
    "sheet": str,
    "where": dict,
    "unless": dict,
    "codes": dict,
    "covariates": (list, dict),
    "optional": list,
    "repeated": bool,
}


@dataclass(frozen=True)
class TableMapping:
    """How one standard table is found.

    A field is a column, {year, month} columns, or a fixed {value}. An id may be a list of columns.
    """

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

    def _suited_to(self, source: Source, only_file: bool) -> "TableMapping":
        """With the optional covariates that the file has, and no part of the id that all its rows share."""
        settings = dict(self.settings)
        if present := [name for name in settings.get("optional", []) if source.has(name)]:
            covariates = {key: each for key, each in self.fields.items() if key not in FIELDS[self.name]}
            settings["covariates"] = covariates | {loose(name): name for name in present}
        if only_file and isinstance(settings.get("woman_id"), list):
            *outer, own = settings["woman_id"]
            varying = [name for name in outer if source.column(name).nunique(dropna=False) > 1]
            settings["woman_id"] = [*varying, own] if varying else own
        return replace(self, settings=settings)

    def apply(self, source: Source, only_file: bool, cautions: list[str]) -> Source:
        """The standard table.

        Args:
            source: The user's own table.
            only_file: Whether every table comes from it.
            cautions: What the report of the check should say is added to these.
        """
        return self._suited_to(source, only_file)._slots(source, cautions)

    def _slots(self, source: Source, cautions: list[str]) -> Source:
        """A wide table has a row for each slot that is in use."""
        patterns = self._patterns()
        if not patterns:
            return self._slot(source, "", cautions)
        numbered = re.compile(_pattern(patterns[0]))
        slots = sorted(
            {found[1] for name in source.frame.columns if (found := numbered.fullmatch(loose(name)))}, key=int
        )
        return Source.stacked([self._slot(source, slot, cautions) for slot in slots or ["1"]])

    def _slot(self, source: Source, slot: str, cautions: list[str]) -> Source:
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
            meets, unknown = holds(name, wanted), source.unknown(own(name))
            if _SLOT in name:  # it may be in use, so it is kept, and its dates are then reported as missing
                meets |= unknown
            elif (lost := kept & unknown & ~meets).any():
                warn(
                    f"{source.name}, row {source.frame.index[lost][0]}, column '{name}': the value is "
                    f"not known, so `where` left the row out ({count(lost.sum(), 'row')} in all). Fill "
                    "it in; or list its code under `where` to keep such rows, or under `missing` if not."
                )
            kept &= meets
        for name, unwanted in self.settings.get("unless", {}).items():
            kept &= ~holds(name, unwanted)
        for name in (name for name in conditions if _SLOT in name):
            if doubtful := int((kept & source.gaps(own(name)).notna().to_numpy()).sum()):
                cautions.append(_MAY_NOT_EXIST.format(rows=count(doubtful, "row"), column=own(name)))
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
            elif isinstance(field, list):
                parts = [source.ids(name).astype(str).to_numpy(object) for name in field]
                columns[key] = reduce(lambda outer, inner: outer + "-" + inner, parts)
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
    if isinstance(field, list):
        return field
    return [field] if isinstance(field, str) else [field[key] for key in ("year", "month") if key in field]


@dataclass(frozen=True)
class HistoryMapping:
    tables: dict[str, TableMapping]
    dates: DateSettings
    sex: str | None
    nsfg: list[str] | None  # for the NSFG's own files: the further covariates


def _table_mapping(name: str, table: Any, shared: dict[str, Any]) -> TableMapping:
    kinds: dict[str, Kind] = {**_TABLE, **dict.fromkeys(FIELDS[name], (str, dict))}
    settings = checked(table, f"[{name}]", DataError, None, kinds | {"woman_id": (str, dict, list)})
    reading = shared | {key: settings[key] for key in (*_READING, "sheet") if key in settings}
    mapping = TableMapping(name, settings, ReadOptions(**reading))
    for key, field in mapping.fields.items():
        if key == "woman_id" and isinstance(field, list):
            if not field or not all(isinstance(part, str) for part in field):
                raise DataError(f'[{name}], woman_id: list the names of columns, as in ["country", "id"].')
        elif not isinstance(field, str):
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
    optional = [_pattern(name) for each in sharing for name in each.settings.get("optional", [])]
    standard = "|".join([*named, *optional, "man_id", *(key for keys in FIELDS.values() for key in keys)])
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
