"""Everyone who was sampled. The table travels with the rows that were made from it.

A woman with no union has no records, and a subgroup may leave a whole cluster empty. The design's variance
still counts that cluster, so the rows alone cannot give it.
"""

from typing import Self

import pandas as pd

from multiproc.files.source import Source
from multiproc.words import count

ROSTER_KEY = "multiproc_roster"


class Roster(str):
    """An entry of `DataFrame.attrs`. pandas copies and compares those at every step and writes them as JSON,
    so to pandas it is a short text."""

    table: Source
    subject: str

    @classmethod
    def of(cls, table: Source, subject: str) -> Self:
        roster = cls(f"a sample of {count(len(table.frame), 'subject')}")
        roster.table, roster.subject = table, subject
        return roster

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self


def attach_roster(rows: pd.DataFrame, roster: Roster | None) -> None:
    if roster is not None:
        rows.attrs[ROSTER_KEY] = roster


def roster_of(rows: pd.DataFrame) -> Roster | None:
    found = rows.attrs.get(ROSTER_KEY)
    return found if isinstance(found, Roster) else None
