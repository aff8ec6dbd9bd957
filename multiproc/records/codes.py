"""The numbers behind a table's labels. They follow the labels into the records that are made from it."""

from collections.abc import Iterable

from multiproc.files.cells import find_column
from multiproc.files.source import Source
from multiproc.uncertainty.roster import roster_of

_KEY = "multiproc_codes"  # in `DataFrame.attrs`


def label_codes(source: Source, names: Iterable[str]) -> dict[str, dict[str, float]]:
    """By column, the code of each label: from the table itself, or from those that it was made of."""
    carried = source.frame.attrs.get(_KEY, {})
    roster = roster_of(source.frame)
    found = {}
    for name in filter(source.has, names):
        codes = source.label_codes(name) or carried.get(find_column(carried, name))
        if not codes and roster is not None and roster.table.has(name):
            codes = roster.table.label_codes(name)
        if codes:
            found[name] = codes
    return found


def carried_codes(tables: Iterable[Source]) -> dict[str, object]:
    """The entry of `DataFrame.attrs` that takes these tables' codes along; none if they have no labels."""
    codes: dict[str, dict[str, float]] = {}
    for table in tables:
        codes |= label_codes(table, map(str, table.labels))
    return {_KEY: codes} if codes else {}
