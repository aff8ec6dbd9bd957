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


@dataclass(frozen=True)
class Row:
    label: str
    cells: Sequence[Cell] = ()
    style: str = "body"  # or "section", "heading" or "bold"
    indented: bool = False


@dataclass(frozen=True)
class Panel:
    """A titled table. `spans` groups the columns under shared headings, each with its width."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Row]
    spans: Sequence[tuple[str, int]] = ()
    notes: Sequence[str] = field(default_factory=tuple)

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
