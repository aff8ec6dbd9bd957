"""A table that knows where it came from, so that every complaint can name file, row and column."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from multiproc.errors import DataError, warn
from multiproc.words import count, listing, loose

# What R, Stata, Excel and people write for "no number". In a column of text these stay categories.
NO_NUMBER = re.compile(r"(?i)na|n/a|#n/a|nan|nat|null|none|<na>|\.[a-z]?|-|–|—")
_FLAGS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "t": 1.0, "f": 0.0}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def per_value(column: pd.Series, convert: Callable[[Any], Any], dtype: Any = object) -> np.ndarray:
    """Apply `convert` once to each distinct value; missing cells give NaN."""
    codes, values = pd.factorize(column)
    return np.array([*map(convert, values), np.nan], dtype=dtype)[codes]


def find_column(columns: Iterable[Any], name: str) -> Any | None:
    """The column called `name`, or else the only one that differs from it in case or spacing alone."""
    names = list(columns)
    if name in names:
        return name
    alike = [column for column in names if loose(column) == loose(name)]
    return alike[0] if len(alike) == 1 else None


def as_text(value: Any) -> str:
    """Spell a code the same way whether it was stored as 7, 7.0 or "7"."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).strip()


def tidy_ids(ids: pd.Series) -> pd.Series:
    """Give ids as integers when that loses nothing, and as text otherwise, so that 007 stays 007."""
    if pd.api.types.is_integer_dtype(ids):
        return ids
    codes, values = pd.factorize(ids)
    texts = [re.sub(r"^(-?\d+)\.0$", r"\1", as_text(value)) for value in values]
    whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", text) for text in texts)
    return pd.Series(np.array([int(t) for t in texts] if whole else texts)[codes], ids.index, name=ids.name)


@dataclass(frozen=True)
class Source:
    """A table whose index holds the row numbers that its owner sees."""

    name: str
    frame: pd.DataFrame
    decimal_comma: bool = False
    typed: bool = True  # False when numbers may still be the text of a file
    labels: Mapping[Any, Mapping[Any, str]] = field(default_factory=dict)  # value labels, by column
    # By column, each cell's own row and column.
    origins: Mapping[Any, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: pd.DataFrame, name: str) -> "Source":
        """Wrap a caller's DataFrame; its rows are counted from 1."""
        if not isinstance(frame, pd.DataFrame):
            raise DataError(f"{name} must be a pandas DataFrame, not {type(frame).__name__}.")
        if frame.columns.has_duplicates:
            twice = frame.columns[frame.columns.duplicated()][0]
            raise DataError(f"{name} has two columns called '{twice}'. Rename one.")
        return cls(name, frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))

    @classmethod
    def stacked(cls, parts: Sequence["Source"]) -> "Source":
        """Tables with the same columns, one below the other."""
        origins = {
            name: np.concatenate([part.places(name) for part in parts]) for name in parts[0].frame.columns
        }
        return replace(
            parts[0],
            frame=pd.concat([part.frame.astype(object) for part in parts]),
            typed=False,
            origins=origins,
        )

    def take(self, positions: np.ndarray) -> "Source":
        return replace(
            self, frame=self.frame.iloc[positions], origins={k: v[positions] for k, v in self.origins.items()}
        )

    def with_columns(self, columns: Mapping[str, Any]) -> "Source":
        return replace(self, frame=self.frame.assign(**columns))

    def derived(
        self, columns: Mapping[Any, Any], shown: Mapping[Any, str], labelled: Mapping[Any, str] | None = None
    ) -> "Source":
        """Other columns for the same rows. Complaints name them as in `shown`; `labelled` ones keep their
        labels."""
        frame = pd.DataFrame(
            {name: getattr(values, "array", values) for name, values in columns.items()}, self.frame.index
        )
        found = {name: find_column(self.frame.columns, own) for name, own in (labelled or {}).items()}
        labels = {name: self.labels[own] for name, own in found.items() if own in self.labels}
        return replace(
            self, frame=frame, labels=labels, origins={name: self.places(own) for name, own in shown.items()}
        )

    def places(self, name: str, positions: Any = slice(None)) -> np.ndarray:
        """The row and the column in which its owner finds each of these cells."""
        if name in self.origins:
            return self.origins[name][positions]
        rows = self.frame.index.to_numpy(object)[positions]
        return np.column_stack([rows, np.full(len(rows), name, object)])

    def without(self, missing: Sequence[Any]) -> "Source":
        """With these codes, in any column, made blank."""
        if not len(missing):
            return self
        codes = {self._spelling(code) for code in missing}
        columns = {
            name: column.mask(per_value(column, lambda value: self._spelling(value) in codes, float) == 1)
            for name, column in self.frame.items()
        }
        return replace(self, frame=pd.DataFrame(columns))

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

        return np.where(
            column.isna(),
            table.get("", np.nan if otherwise is None else otherwise),
            per_value(column, translate),
        )

    def filled(self, name: str) -> np.ndarray:
        """Which cells hold something other than a blank, or a mark such as NA."""
        return ~np.isnan(per_value(self.column(name), self.number, float))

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
            value = self.column(name).iloc[rows[0]]
            shown = "a blank" if pd.isna(value) else f"'{as_text(value)}'"
            more = f" ({count(len(rows), 'row')} in all.)" if len(rows) > 1 else ""
            row, column = self.places(name, rows[:1])[0]
            raise DataError(f"{self.name}, row {row}, column '{column}': {shown} {complaint}{more}")

    def number(self, value: Any) -> float:
        """One cell as a number: NaN if it says that there is none, infinity if it is something else."""
        if isinstance(value, int | float | np.number | np.bool_):
            return float(value)
        text = str(value).strip().replace("−", "-")
        if not text or NO_NUMBER.fullmatch(text):
            return np.nan
        if self.decimal_comma:
            text = text.replace(",", ".")
        return float(text) if _NUMBER.fullmatch(text) else np.inf

    def floats(self, column: pd.Series) -> np.ndarray:
        if is_numeric_dtype(column):
            return column.to_numpy(dtype=float, na_value=np.nan)
        return per_value(column, self.number, float)

    def numbers(self, name: str, *, blanks: bool = False, whole: bool = False) -> np.ndarray:
        values = self.floats(self.column(name))
        self.refuse(np.isinf(values), name, "is not a number. Write it plainly, without thousands marks.")
        if not blanks:
            self.refuse(np.isnan(values), name, "is not allowed. Fill it in or remove the row.")
        if whole:
            self.refuse(np.abs(values) > 2**31, name, "is far too large. Is it a code for missing?")
            self.refuse(values % 1 > 0, name, "is not a whole number. Correct it.")
        return values

    def flags(self, name: str) -> np.ndarray:
        """A yes-or-no column as 1, 0 or NaN."""
        values = per_value(self.column(name), lambda v: _FLAGS.get(loose(v), self.number(v)), float)
        self.refuse(~(np.isin(values, (0, 1)) | np.isnan(values)), name, "must be 0, 1 or blank.")
        return values

    def ids(self, name: str) -> pd.Series:
        column = self.column(name)
        self.refuse(column.isna() | column.isin([""]), name, "is no id. Fill it in or remove the row.")
        return tidy_ids(column)

    def codes(self, name: str) -> pd.Series:
        """A column of codes as text in which case and spacing do not count."""
        column = self.column(name)
        labels = self.labels.get(column.name, {})
        return pd.Series(
            per_value(column, lambda v: loose(as_text(labels.get(v, v))) or np.nan), column.index, object
        )

    def _labelled(self, column: pd.Series, name: str) -> pd.Series | None:
        """Categories in the order of their codes, if every value has a label and they are not just no and
        yes."""
        labels, values = self.labels.get(column.name, {}), sorted(column.dropna().unique(), key=self.number)
        known = [value for value in values if value in labels]
        if all(_FLAGS.get(loose(labels[value])) == value for value in known):
            return None
        if len(known) < len(values):
            pairs = listing(f"{as_text(value)} ({labels[value]})" for value in known)
            warn(
                f"{self.name}, column '{name}': only {pairs} have labels, so all are read as numbers. "
                "Declare any that mean missing."
            )
            return None
        order = list(dict.fromkeys(labels[value] for value in values))
        return pd.Series(pd.Categorical(per_value(column, labels.get), order), column.index, name=column.name)

    def covariate(self, name: str) -> pd.Series:
        """A column as numbers if every cell is one, and as categories otherwise."""
        column = self.column(name)
        if column.name in self.labels and (labelled := self._labelled(column, name)) is not None:
            return labelled
        if self.typed or isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "iuM":
            return column
        spellings = column.value_counts() if column.dtype.kind != "f" else pd.Series()
        if len(spellings) and all(loose(value) in ("true", "false") for value in spellings.index):
            values = self.flags(name)
        else:
            values = self.floats(column)
        words_only = np.isnan(values).all() and len(spellings) > 0
        if np.isinf(values).any() or words_only:
            return self._categories(column, name, spellings)
        whole = bool(np.all(values % 1 == 0) and np.all(np.abs(values) < 2**53))
        return pd.Series(values.astype(np.int64) if whole else values, column.index, name=column.name)

    def _categories(self, column: pd.Series, name: str, spellings: pd.Series) -> pd.Series:
        usual: dict[str, str] = {}
        for value in spellings.index:
            usual.setdefault(loose(value), as_text(value))
        merged = [value for value in spellings.index if usual[loose(value)] != as_text(value)]
        if merged:
            pairs = listing(f"'{value}' as '{usual[loose(value)]}'" for value in merged)
            warn(f"{self.name}, column '{name}': read {pairs}. If they differ in meaning, rename them.")
        if "NA" in spellings.index:
            warn(
                f"{self.name}, column '{name}': 'NA' was kept as a category. If it means missing, "
                "leave those cells blank or list it under `missing` in a mapping file."
            )
        return pd.Series(per_value(column, lambda value: usual[loose(value)]), column.index).infer_objects()

    def covariates(self, names: Sequence[Any]) -> pd.DataFrame:
        return pd.DataFrame({name: self.covariate(name) for name in names}, index=self.frame.index)
