"""From a command's flags to the arguments of the library."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from multiproc.api.data.data import Data
from multiproc.errors import DataError
from multiproc.histories.reading import MEN, TABLES
from multiproc.records import spell_files


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that were given, so that the library's defaults hold for the others."""
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name, None) is not None}


class _CommandData(Data):
    """`Data` that names its options as flags, and prints how it was read."""

    def _spelled(self, option: str) -> str:
        return "--" + option.replace("_", "-")

    def _say(self, note: str) -> None:
        print(note)


def data_of(arguments: Namespace) -> Data:
    """DATA, with the flags that say how to read it."""
    return _CommandData(arguments.data, **given(arguments, *(option.name for option in fields(Data))))


def refuse_overwriting(data: str, out: str) -> None:
    """Raise if writing the file `out` would replace the data, or one of their tables."""
    source = Path(data).resolve()
    target = Path(out).resolve()
    own_table = target.parent == source and target.stem.lower() in (*TABLES, MEN, *spell_files.TABLES)
    if target == source or own_table:
        raise DataError(f"--out {out} would overwrite the data. Choose another name.")
