"""Finding one cycle's files in a download of the US National Survey of Family Growth."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from multiproc.errors import DataError
from multiproc.files.formats.dictionary import find_dictionary
from multiproc.words import listing

_DESIGNS = {  # each cycle's weight and cluster
    "2002": ("finalwgt", "secu_r"),
    "2006_2010": ("wgtq1q16", "secu"),
    "2011_2013": ("wgt2011_2013", "secu"),
    "2013_2015": ("wgt2013_2015", "secu"),
}
_WITHHELD_FROM = 2015
_NAME = re.compile(r"(?:nsfg[_-])?(?P<cycle>\d{4}(?:[_-]\d{4})?)[_-]?fem(?P<kind>resp|preg)(?P<rest>.*)")
_DATA = re.compile(r"(data)?\.dat(\.gz)?")
_SERVED = f"The cycles that can be read are {listing(cycle.replace('_', '-') for cycle in _DESIGNS)}."


@dataclass(frozen=True)
class Download:
    respondents: Path
    pregnancies: Path
    weight: str
    cluster: str


def _data_file(folder: Path, names: dict[Path, re.Match[str]], kind: str, what: str) -> Path:
    found = [path for path, name in names.items() if name["kind"] == kind and _DATA.fullmatch(name["rest"])]
    example = f"2011_2013_Fem{kind.title()}"
    if not found:
        raise DataError(
            f"{folder} has no {what} file of the NSFG, such as {example}Data.dat or {example}Data.dat.gz. "
            "Add it under the name that NCHS gives it."
        )
    if len(found) > 1:
        raise DataError(f"{folder} holds {listing(path.name for path in found)}. Keep one of them there.")
    if find_dictionary(found[0]) is None:
        raise DataError(
            f"{found[0]} has no Stata dictionary beside it, such as {example}Setup.dct. NCHS publishes it "
            "with the Stata program statements: add it to the folder."
        )
    return found[0]


def _check_cycles(folder: Path, cycles: list[str]) -> None:
    shown = listing(cycle.replace("_", "-") for cycle in cycles)
    if len(cycles) > 1:
        raise DataError(f"{folder} holds files of the NSFG's cycles {shown}. Give each its own folder.")
    if cycles and int(cycles[0][:4]) >= _WITHHELD_FROM:
        raise DataError(
            f"{folder} holds the NSFG of {shown}. From 2015-2017 on, NCHS withholds the months of births "
            f"and unions from the public files, so they give no monthly histories. {_SERVED}"
        )
    if cycles and cycles[0] not in _DESIGNS:
        raise DataError(f"{folder} holds the NSFG of {shown}, which has other variables. {_SERVED}")


def holds_download(folder: Path) -> bool:
    return folder.is_dir() and any(_NAME.fullmatch(path.name.lower()) for path in folder.iterdir())


def find_download(data: object) -> Download:
    if not (isinstance(data, str) or hasattr(data, "__fspath__")) or not (folder := Path(data)).is_dir():
        raise DataError(
            f"{'The data' if isinstance(data, Mapping) else data} is not a folder. For the NSFG, name the "
            "one that holds the female respondent and pregnancy files."
        )
    names = {path: name for path in sorted(folder.iterdir()) if (name := _NAME.fullmatch(path.name.lower()))}
    cycles = sorted({name["cycle"].replace("-", "_") for name in names.values()})
    _check_cycles(folder, cycles)
    return Download(
        _data_file(folder, names, "resp", "female respondent"),
        _data_file(folder, names, "preg", "pregnancy"),
        *_DESIGNS[cycles[0]],
    )
