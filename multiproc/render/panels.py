"""A table as it will be printed, before any format is chosen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

ABSENT = "–"


class Cell(NamedTuple):
    text: str
    stars: str = ""
    numeric: bool = True

    def trailing(self, stars: int) -> str:
        """What keeps digits in line in a column with up to so many stars. A closing bracket hangs."""
        return self.stars.ljust(stars - self.text.endswith(")"))


@dataclass(frozen=True)
class Row:
    label: str
    cells: Sequence[Cell] = ()
    style: str = "body"  # or "section", "heading" or "bold"
    indented: bool = False
    ruled: bool = False  # whether a line above sets it, and what follows, apart
    spaced: bool = False  # whether a little space does


@dataclass(frozen=True)
class Panel:
    """A titled table.

    Attributes:
        spans: Shared headings over the columns, each with its width.
        key: What a document calls it, as in LaTeX's labels; by default its title.
        continues: Whether it is a later part of a table that had to be split.
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Row]
    spans: Sequence[tuple[str, int]] = ()
    notes: Sequence[str] = field(default_factory=tuple)
    key: str = ""
    continues: bool = False

    @property
    def caption(self) -> str:
        return self.title + " (continued)" * self.continues

    def column(self, number: int) -> list[Cell]:
        return [row.cells[number] for row in self.rows if number < len(row.cells)]

    def is_text(self, number: int) -> bool:
        return any(not cell.numeric for cell in self.column(number))

    def stars(self, number: int) -> int:
        """The most that a cell of this column has."""
        return max((len(cell.stars) for cell in self.column(number)), default=0)

    def groups(self) -> list[tuple[str, list[int]]]:
        """Each shared heading with its columns. Without any, each column stands alone."""
        numbers = iter(range(len(self.columns)))
        spans = self.spans or [("", 1)] * len(self.columns)
        return [(name, [next(numbers) for _ in range(width)]) for name, width in spans]

    def padded(self, row: Row) -> list[Cell]:
        return [*row.cells, *[Cell("")] * (len(self.columns) - len(row.cells))]

    def flat_columns(self) -> list[str]:
        """Column names with their shared heading in front, for formats that cannot span."""
        above = [name for name, width in self.spans for _ in range(width)] or [""] * len(self.columns)
        return [f"{top}: {name}" if top else name for top, name in zip(above, self.columns, strict=True)]


def decimals(*sizes: float) -> int:
    """Three, or as many as show two digits of the smallest size, so that t³ does not print as 0.000."""
    smallest = min((abs(size) for size in sizes if math.isfinite(size) and size), default=1.0)
    return max(3, 1 - math.floor(math.log10(smallest)))


def number(value: float, places: int = 3) -> str:
    if not math.isfinite(value):
        return ABSENT
    if places > 8 or abs(value) >= 1e7:
        return f"{value:.2e}"
    return f"{value:z,.{places}f}"


def frame_panel(title: str, frame: pd.DataFrame, places: int = 3, notes: Sequence[str] = ()) -> Panel:
    """Any small DataFrame; its first column labels the rows."""

    def cell(value: Any) -> Cell:
        if isinstance(value, bool) or not isinstance(value, int | float):
            return Cell("" if pd.isna(value) else str(value), numeric=False)
        return Cell(number(value, 0 if isinstance(value, int) else places))

    rows = [
        Row(str(values[0]), [cell(value) for value in values[1:]])
        for values in frame.astype(object).to_numpy()
    ]
    return Panel(title, [str(name) for name in frame.columns[1:]], rows, notes=notes)
