"""A table that knows where it came from, so that every complaint can name file, row and column."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.cells import as_text, find_column, per_value
from multiproc.files.dates.display_formats import DateFormat
from multiproc.files.gaps import Gap, labelled_gaps, marked_gap
from multiproc.files.missing_codes import ONE_COLUMN, MissingCodes, codes_by_column
from multiproc.words import count, listing, loose

# What R, Stata, Excel and people write for "no number". In a column of text these stay categories.
NO_NUMBER = re.compile(r"(?i)na|n/a|#n/a|nan|nat|null|none|<na>|\.[a-z_]?|-|–|—|\?/\?")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_TYPED_SIGNS = str.maketrans("−－．，", "--.,")


@dataclass(frozen=True)
class Located:
    """A table whose index holds the row numbers that its owner sees."""

    name: str
    frame: pd.DataFrame
    decimal_comma: bool = False
    typed: bool = True  # False when numbers may still be the text of a file
    labels: Mapping[Any, Mapping[Any, str]] = field(default_factory=dict)  # value labels, by column
    # By column, each cell's own row and column.
    origins: Mapping[Any, np.ndarray] = field(default_factory=dict)
    # By column, the `Gap` of each cell that was made blank.
    withheld: Mapping[Any, np.ndarray] = field(default_factory=dict)
    formats: Mapping[Any, DateFormat] = field(default_factory=dict)  # of columns that were stored as dates

    @classmethod
    def of(cls, frame: pd.DataFrame, name: str) -> Self:
        """Wrap a caller's DataFrame; its rows are counted from 1."""
        if not isinstance(frame, pd.DataFrame):
            raise DataError(f"{name} must be a pandas DataFrame, not {type(frame).__name__}.")
        if frame.columns.has_duplicates:
            twice = frame.columns[frame.columns.duplicated()][0]
            raise DataError(f"{name} has two columns called '{twice}'. Rename one.")
        return cls(name, frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """Tables with the same columns, one below the other."""
        origins = {
            name: np.concatenate([part.places(name) for part in parts]) for name in parts[0].frame.columns
        }
        return replace(
            parts[0],
            frame=pd.concat([part.frame.astype(object) for part in parts]),
            typed=False,
            origins=origins,
            withheld={
                name: np.concatenate([part._withheld(name) for part in parts])
                for name in {name for part in parts for name in part.withheld}
            },
        )

    def take(self, positions: np.ndarray) -> Self:
        return replace(
            self,
            frame=self.frame.iloc[positions],
            origins={name: each[positions] for name, each in self.origins.items()},
            withheld={name: each[positions] for name, each in self.withheld.items()},
        )

    def with_columns(self, columns: Mapping[str, Any]) -> Self:
        withheld = {name: each for name, each in self.withheld.items() if name not in columns}
        return replace(self, frame=self.frame.assign(**columns), withheld=withheld)

    def derived(
        self, columns: Mapping[Any, Any], shown: Mapping[Any, str], labelled: Mapping[Any, str] | None = None
    ) -> Self:
        """Other columns for the same rows. Complaints name them as in `shown`; `labelled` ones keep their
        labels, gaps and formats."""
        frame = pd.DataFrame(
            {name: getattr(values, "array", values) for name, values in columns.items()}, self.frame.index
        )
        found = {name: find_column(self.frame.columns, own) for name, own in (labelled or {}).items()}

        def kept(by_column: Mapping[Any, Any]) -> dict[Any, Any]:
            return {name: by_column[own] for name, own in found.items() if own in by_column}

        return replace(
            self,
            frame=frame,
            labels=kept(self.labels),
            origins={name: self.places(own) for name, own in shown.items()},
            withheld=kept(self.withheld),
            formats=kept(self.formats),
        )

    def places(self, name: str, positions: Any = slice(None)) -> np.ndarray:
        """The row and the column in which its owner finds each of these cells."""
        if name in self.origins:
            return self.origins[name][positions]
        rows = self.frame.index.to_numpy(object)[positions]
        return np.column_stack([rows, np.full(len(rows), name, object)])

    def without(self, missing: Sequence[Any]) -> Self:
        """With these codes made blank: in any column, or in one if given as "COLUMN=CODE"."""
        if not len(missing):
            return self
        columns, withheld = dict(self.frame.items()), dict(self.withheld)
        for name, codes in codes_by_column(missing, self.name, self.frame.columns, self._spelling).items():
            column = self.frame[name]
            gaps = per_value(
                column, self._stored_codes(name, codes).get if name in self.formats else codes.gap
            )
            if name in withheld:
                gaps = np.where(pd.isna(gaps), per_value(pd.Series(withheld[name]), codes.gap), gaps)
            if pd.notna(gaps).any():
                columns[name], withheld[name] = column.mask(pd.notna(gaps)), gaps
        return replace(self, frame=pd.DataFrame(columns), withheld=withheld)

    def _stored_codes(self, name: Any, codes: MissingCodes) -> dict[Any, Gap]:
        """In a column of dates, those that were stored as one of its own codes. A shared code may be a real
        date, as -9 is April 1959 among Stata's months."""
        form, gaps = self.formats[name], {}
        for code in sorted(code for code in codes.own | codes.shared if np.isfinite(self.number(code))):
            value = form.read(self.number(code)) if form.gives_month else self.number(code)
            if code in codes.own or not form.gives_month:
                gaps[value] = Gap(code, "none")
            elif value is not None and (found := self.frame[name] == value).any():
                warn(
                    f"{self.name}, row {found.idxmax()}, column '{name}': {value} is stored as {code}, but "
                    f"was kept as a date. To settle it, {ONE_COLUMN}."
                )
        return gaps

    def _withheld(self, name: Any) -> np.ndarray:
        return self.withheld[name] if name in self.withheld else np.full(len(self.frame), None, object)

    def gaps(self, name: str) -> pd.Series:
        """The `Gap` of each cell that stands for no value without being a plain blank."""
        column = self.column(name)
        gaps, codes = self._withheld(column.name), labelled_gaps(self.labels.get(column.name, {}))
        if codes or column.dtype.kind == "O":
            written = per_value(column, lambda value: codes.get(value) or marked_gap(value))
            gaps = np.where(pd.isna(gaps), written, gaps)
        return pd.Series(gaps, column.index, object)

    def unknown(self, name: str) -> np.ndarray:
        """Which cells say that their value is not known. A blank may mean that there is none."""
        return per_value(self.gaps(name), lambda gap: gap.reason == "unknown", float) == 1

    def listed(self, name: str) -> np.ndarray:
        """The numbers that were made blank by a code for all columns; NaN in the other cells."""
        gaps = pd.Series(self._withheld(self.column(name).name))
        numbers = per_value(gaps, lambda g: self.number(g.code) if g.reason == "listed" else np.nan, float)
        return np.where(np.isfinite(numbers), numbers, np.nan)

    def restored(self, name: str, least: float = 0, most: float = np.inf) -> pd.Series:
        """A column with the numbers in this range put back, as a code for all columns cannot mean them."""
        column, numbers = self.column(name), self.listed(name)
        back = (numbers >= least) & (numbers <= most)
        if not back.any():
            return column
        codes = per_value(pd.Series(self.withheld[column.name]), lambda gap: gap.code)
        return column.astype(object).mask(back, codes)

    def doubt_listed(self, name: str, least: float, most: float) -> None:
        """Warn if a code for all columns has blanked numbers between these two, which may well be real."""
        numbers = self.listed(name)
        rows = np.flatnonzero((numbers > least) & (numbers < most))
        if len(rows):
            row, column = self.places(name, rows[:1])[0]
            warn(
                f"{self.name}, column '{column}': {listing(map(as_text, np.unique(numbers[rows])))} was read "
                f"as missing in {count(len(rows), 'row')} (first: row {row}), but may be a real value there. "
                f"To settle it, {ONE_COLUMN}."
            )

    def _spelling(self, value: Any) -> str:
        number = self.number(value)
        return as_text(number) if np.isfinite(number) else loose(value)

    def translated(self, name: str, codes: Mapping[Any, Any], otherwise: Any = None) -> np.ndarray:
        """A column with its codes, or their labels, replaced; "" stands for a blank. Others stay, or
        become `otherwise`."""
        column, table = self.column(name), {self._spelling(code): new for code, new in codes.items()}
        labels = self.labels.get(column.name, {})

        def translate(value: Any) -> Any:
            shown = labels.get(value, value)
            return table.get(
                self._spelling(value), table.get(loose(shown), shown if otherwise is None else otherwise)
            )

        blank = table.get("", np.nan if otherwise is None else otherwise)

        def translate_gap(gap: Gap) -> Any:
            by_label = table.get(loose(gap.label), blank) if gap.label else blank
            return table.get(self._spelling(gap.code), by_label)

        gaps = pd.Series(self._withheld(column.name))
        values = np.where(column.isna(), blank, per_value(column, translate))
        return np.where(gaps.notna(), per_value(gaps, translate_gap), values)

    def filled(self, name: str) -> np.ndarray:
        """Which cells hold a value, known or not, rather than a blank or a mark such as NA."""
        written = ~np.isnan(per_value(self.column(name), self.number, float))
        return (written & self.gaps(name).isna().to_numpy()) | self.unknown(name)

    def has(self, name: str) -> bool:
        return find_column(self.frame.columns, name) is not None

    def column(self, name: str) -> pd.Series:
        found = find_column(self.frame.columns, name)
        if found is None:
            raise DataError(
                f"{self.name} has no column '{name}'. Its columns are: {listing(self.frame.columns, 30)}. "
                "Add or rename one."
            )
        return self.frame[found]

    def others(self, names: Sequence[str | None]) -> list[Any]:
        """The columns apart from those named."""
        taken = [find_column(self.frame.columns, name) for name in names if name]
        return [column for column in self.frame.columns if column not in taken]

    def refuse(self, wrong: Any, name: str, complaint: str) -> None:
        """Raise for the first row where `wrong` holds, if there is one."""
        rows = np.flatnonzero(np.asarray(wrong))
        if len(rows):
            value, gap = self.column(name).iloc[rows[0]], self.gaps(name).iloc[rows[0]]
            shown = "a blank" if pd.isna(value) else f"'{as_text(value)}'"
            if isinstance(gap, Gap):
                shown = f"'{gap}', read as missing,"
                complaint += f" If it is a real value, {ONE_COLUMN}." * (gap.reason == "listed")
            more = f" ({count(len(rows), 'row')} in all.)" if len(rows) > 1 else ""
            row, column = self.places(name, rows[:1])[0]
            raise DataError(f"{self.name}, row {row}, column '{column}': {shown} {complaint}{more}")

    def warn_of_unknown_changes(self, name: str) -> None:
        """For a column of changes, in which a blank leaves the earlier value in force."""
        rows = np.flatnonzero(self.unknown(name))
        if len(rows):
            row, column = self.places(name, rows[:1])[0]
            warn(
                f"{self.name}, row {row}, column '{column}': the value is not known, so the earlier one was "
                f"kept ({count(len(rows), 'row')} in all). Give it a value such as 'unknown', or list "
                f"{self.gaps(name).iloc[rows[0]]} under `missing` if it means no change."
            )

    def refuse_unknown(self, name: str) -> None:
        """For a column in which a blank has a meaning, which a value that is not known must not be given."""
        self.refuse(
            self.unknown(name),
            name,
            "is not the same as a blank. Fill it in or remove the row; if it means that there is no value, "
            "list it under `missing`.",
        )

    def number(self, value: Any) -> float:
        """One cell as a number: NaN if it says that there is none, infinity if it is something else."""
        if isinstance(value, int | float | np.number | np.bool_):
            return float(value)
        text = str(value).strip().translate(_TYPED_SIGNS)
        if not text or NO_NUMBER.fullmatch(text):
            return np.nan
        if self.decimal_comma:
            text = text.replace(",", ".")
        return float(text) if _NUMBER.fullmatch(text) else np.inf
