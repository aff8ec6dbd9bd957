"""The user's codes for missing: each is for every column, or for one if it is given as COLUMN=CODE."""

import difflib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from multiproc.errors import warn
from multiproc.files.gaps import Gap
from multiproc.words import loose

ONE_COLUMN = "give the code for the columns that it is meant for, as in `--missing COLUMN=CODE`"


@dataclass(frozen=True)
class MissingCodes:
    """The codes that reach one column. `spell` gives the form in which codes and cells are compared."""

    shared: frozenset[str]
    own: frozenset[str]
    spell: Callable[[Any], str]

    def gap(self, value: Any) -> Gap | None:
        """The gap that a cell becomes. A listed code that the file calls unknown becomes a plain blank."""
        declared = isinstance(value, Gap)
        code = self.spell(value.code if declared else value)
        if code not in self.own and code not in self.shared:
            return value if declared else None
        if declared:
            return replace(value, reason="none")
        return Gap(value, "none" if code in self.own else "listed")


def codes_by_column(
    missing: Sequence[Any], table: str, columns: Iterable[Any], spell: Callable[[Any], str]
) -> dict[Any, MissingCodes]:
    """A column that this table lacks may be another's, so only what looks like a slip is pointed out."""
    names = {column: loose(column) for column in columns}
    shared, own = set(), {name: set[str]() for name in names.values()}
    for each in missing:
        name, scoped, code = str(each).partition("=")
        if not (name and scoped):
            shared.add(spell(each))
        elif loose(name) in own:
            own[loose(name)].add(spell(code))
        elif close := difflib.get_close_matches(loose(name), own, 1, 0.85):
            warn(f"{table} has no column '{name}' for the code {code}. Did you mean '{close[0]}'?")
    return {
        column: MissingCodes(frozenset(shared), frozenset(own[name]), spell) for column, name in names.items()
    }
