"""The columns of a table read as numbers, flags, ids, codes or covariates."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from multiproc.errors import warn
from multiproc.files.cells import as_text, find_column, per_value, tidy_ids
from multiproc.files.gaps import labelled_gaps
from multiproc.files.located import Located
from multiproc.files.near_spellings import report_near_spellings
from multiproc.words import count, listing, loose

__all__ = ["Source", "as_text", "find_column", "per_value", "tidy_ids"]

_FLAGS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "t": 1.0, "f": 0.0}
_ROUNDED_ID = re.compile(r"\d(\.\d{1,5})?E\+(1[1-9]|[2-9]\d)")  # how Excel saves twelve digits or more
_THOUSANDS = re.compile(r"[+-]?\d{1,3}([,.'’\s]\d{3})+([.,]\d+)?")
_MOST_CATEGORIES = 200  # beyond this, a column holds names or ids


def _distinct_labels(labels: Mapping[Any, str], values: Iterable[Any]) -> dict[Any, str]:
    """The labels of these values. Codes that share one are told apart, as "Other (7)" and "Other (8)"."""
    own = {value: labels[value] for value in values if value in labels}
    uses = Counter(own.values())
    return {
        value: label if uses[label] == 1 else f"{label} ({as_text(value)})" for value, label in own.items()
    }


class Source(Located):
    """A table whose columns can be read, with complaints that name file, row and column."""

    def _floats(self, column: pd.Series) -> np.ndarray:
        if is_numeric_dtype(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            values = per_value(column, self.number, float)
        if column.name in self.withheld and len(real := values[np.isfinite(values)]):
            self.doubt_listed(column.name, real.min(), real.max())
        return values

    def _without_codes(self, column: pd.Series, by_shape: bool) -> pd.Series:
        """With a warning, blank the codes whose labels show that they are no amounts."""
        codes = labelled_gaps(self.labels.get(column.name, {}), by_shape=by_shape)
        if not codes or not (coded := column.isin(list(codes))).any():
            return column
        warn(
            f"{self.name}, column '{column.name}': {listing(codes[code] for code in column[coded].unique())} "
            f"was read as missing in {count(coded.sum(), 'row')} (first: row {coded.idxmax()}), because of "
            "its label. List it under `missing` if that is right, and remove the label if not."
        )
        return column.mask(coded)

    def floats(self, column: pd.Series) -> np.ndarray:
        """A column as numbers: NaN where there is none, infinity where there is something else."""
        return self._floats(self._without_codes(column, by_shape=True))

    def numbers(self, name: str, *, blanks: bool = False, whole: bool = False) -> np.ndarray:
        column = self.column(name)
        if codes := labelled_gaps(self.labels.get(column.name, {})):
            column = column.mask(column.isin(list(codes)))
        values = self._floats(column)
        self.refuse(np.isinf(values), name, "is not a number. Write it plainly, without thousands marks.")
        if not blanks:
            self.refuse(np.isnan(values), name, "is not allowed. Fill it in or remove the row.")
        elif np.isnan(values).any():
            self.refuse_unknown(name)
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
        column = self.restored(name)
        self.refuse(column.isna() | column.isin([""]), name, "is no id. Fill it in or remove the row.")
        if column.dtype.kind == "O":
            self.refuse(
                per_value(column, lambda value: bool(_ROUNDED_ID.fullmatch(str(value))), float) == 1,
                name,
                "is an id that a spreadsheet has rounded, so that several subjects may share it. Save the "
                "ids again as text.",
            )
        return tidy_ids(column)

    def codes(self, name: str) -> pd.Series:
        """A column of codes as text in which case and spacing do not count."""
        column = self.column(name)
        labels = self.labels.get(column.name, {})
        return pd.Series(
            per_value(column, lambda v: loose(as_text(labels.get(v, v))) or np.nan), column.index, object
        )

    def _labelled(self, column: pd.Series, name: str) -> pd.Series:
        """Categories in the order of their codes, if every value has a label and they are not just no and
        yes. Otherwise the codes, but for those that are labelled as missing."""
        labels = self.labels[column.name]
        if not column.dropna().isin(list(labels)).all():
            column = self._without_codes(column, by_shape=False)
        values = sorted(column.dropna().unique(), key=self.number)
        known = [value for value in values if value in labels]
        if all(_FLAGS.get(loose(labels[value])) == value for value in known):
            return column
        if len(known) < len(values):
            pairs = listing(f"{as_text(value)} ({labels[value]})" for value in known)
            warn(
                f"{self.name}, column '{name}': only {pairs} have labels, so all are read as numbers. "
                "Declare any that mean missing."
            )
            return column
        names = _distinct_labels(labels, values)
        categories = pd.Categorical(per_value(column, names.get), [names[value] for value in values])
        return pd.Series(categories, column.index, name=column.name)

    def label_codes(self, name: str) -> dict[str, float]:
        """The number behind each of the categories that `covariate` gives; empty if the file has none."""
        column = self.column(name)
        labels = self.labels.get(column.name)
        if not labels:
            return {}
        names = _distinct_labels(labels, column.dropna().unique())
        codes = {as_text(label): self.number(value) for value, label in names.items()}
        return {label: code for label, code in codes.items() if np.isfinite(code)}

    def covariate(self, name: str) -> pd.Series:
        """A column as numbers if every cell is one, and as categories otherwise."""
        column = self.column(name)
        if column.name in self.labels:
            column = self._labelled(column, name)
        if self.typed or isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "iuM":
            if self.typed and column.dtype.kind == "O":
                self._doubt_spellings(column, name)
            elif column.name in self.withheld and is_numeric_dtype(column):
                self.doubt_listed(name, column.min(), column.max())
            return column
        spellings = column.value_counts() if column.dtype.kind != "f" else pd.Series()
        words = {loose(value) for value in spellings.index}
        logical = words <= {"true", "false", "na"} and words - {"na"}
        values = self.flags(name) if logical else self._floats(column)
        words_only = np.isnan(values).all() and len(spellings) > 0
        if np.isinf(values).any() or words_only:
            self._doubt_words(column, name, values)
            return self._categories(column, name, spellings)
        whole = bool(np.all(values % 1 == 0) and np.all(np.abs(values) < 2**53))
        return pd.Series(values.astype(np.int64) if whole else values, column.index, name=column.name)

    def _doubt_words(self, column: pd.Series, name: str, values: np.ndarray) -> None:
        """Warn where a few cells turn what are evidently amounts into categories, as 0, 1 and 2+ are not."""
        words, numbers = column[np.isinf(values)], np.unique(values[np.isfinite(values)])
        marked = any(_THOUSANDS.fullmatch(str(word)) for word in words.unique())
        mostly_amounts = len(numbers) > 2 * words.nunique() and (len(numbers) > 12 or (numbers % 1).any())
        if len(words) and (marked or mostly_amounts):
            row, shown = self.places(name, np.flatnonzero(np.isinf(values))[:1])[0]
            warn(
                f"{self.name}, row {row}, column '{shown}': '{words.iloc[0]}' is not a number, so the whole "
                "column was read as categories. Write numbers plainly, without thousands marks, and list "
                "any words for missing under `missing`."
            )

    def _doubt_spellings(self, column: pd.Series, name: str) -> None:
        rows = column.value_counts()
        if len(rows) <= _MOST_CATEGORIES:
            texts = {text: int(n) for text, n in rows.items() if isinstance(text, str) and n}
            report_near_spellings(f"{self.name}, column '{name}'", texts)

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
        categories = pd.Series(per_value(column, lambda value: usual[loose(value)]), column.index)
        self._doubt_spellings(categories, name)
        return categories.infer_objects()

    def covariates(self, names: Sequence[Any]) -> pd.DataFrame:
        return pd.DataFrame({name: self.covariate(name) for name in names}, index=self.frame.index)
