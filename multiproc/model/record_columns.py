"""Reading what a model needs from its records, and refusing the rows that cannot give it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from multiproc.errors import ModelError, warn
from multiproc.files.source import Source, as_text, find_column
from multiproc.model.formulas.expressions import Expression
from multiproc.model.specification.spec import ModelSpec
from multiproc.words import count, listing, suggestion

_FILL_IN = "Fill it in, give it a category such as 'unknown', or remove those subjects."


class RecordColumns:
    """The records' columns, each read once, with complaints that name the equation."""

    def __init__(self, source: Source, spec: ModelSpec) -> None:
        self.source, self.spec = source, spec
        self.read: dict[str, pd.Series] = {}
        self.included = np.arange(len(source.frame))

    def with_blanks(self, name: str, where: str, rows: np.ndarray | None = None) -> pd.Series:
        """A column in some rows, for an expression that may not need it in all of them."""
        if name not in self.read:
            known = self.source.frame.columns
            if find_column(known, name) is None:
                raise ModelError(
                    f"{where}: {self.source.name} has no column '{name}'. {suggestion(name, known)}"
                )
            self.read[name] = self.source.covariate(name)
        values = self.read[name] if rows is None else self.read[name].iloc[rows]
        return values.reset_index(drop=True)

    def column(self, name: str, where: str, rows: np.ndarray | None = None) -> pd.Series:
        """A column that must have a value in each of these rows."""
        values = self.with_blanks(name, where, rows)
        self.refuse(values.isna().to_numpy(), rows, where, name, "is missing", _FILL_IN)
        return values

    def refuse_unknown(
        self, unknown: np.ndarray, rows: np.ndarray, where: str, text: str, columns: Sequence[str]
    ) -> None:
        """Raise if the expression `text` is unknown in any of these rows. A blank takes the blame first."""
        if not unknown.any():
            return
        for name in columns:
            self.column(name, where, rows[unknown])
        shown = listing(f"{name} = {as_text(self.read[name].iloc[rows[unknown][0]])}" for name in columns)
        remedy = (
            f"There {shown}, which gives 0/0 or the like. Say what it is to be there, as with where(); or "
            "leave those rows out with `subset`."
        )
        self.refuse(unknown, rows, where, text, "is missing or infinite", remedy)

    def refuse(
        self, wrong: np.ndarray, rows: np.ndarray | None, where: str, name: str, fault: str, remedy: str
    ) -> None:
        found = np.flatnonzero(wrong)
        if len(found):
            at = found[0] if rows is None else rows[found[0]]
            raise ModelError(
                f"{where}: '{name}' {fault} in {count(len(found), 'row')} of {self.source.name} (first: row "
                f"{self.source.frame.index[at]}, {self.spec.id} "
                f"{self.source.column(self.spec.id).iloc[at]}). {remedy}"
            )

    def amounts(self, name: str, where: str, rows: np.ndarray, whole: bool) -> np.ndarray:
        self.column(name, where, rows)
        numbers = self.source.floats(self.source.column(name) if self.source.labels else self.read[name])[
            rows
        ]
        with np.errstate(invalid="ignore"):
            wrong = ~np.isfinite(numbers) | (numbers < 0) | (whole & (numbers % 1 != 0))
        self.refuse(
            wrong, rows, where, name, f"is not a {'whole ' * whole}number of 0 or more", "Correct it."
        )
        return numbers

    def at_risk(self, name: str) -> np.ndarray:
        return self.meeting(self.spec.equations[name].condition(name))

    def meeting(self, condition: Expression | None) -> np.ndarray:
        """Among the rows that are included."""
        if condition is None:
            return self.included
        columns = {name: self.with_blanks(name, condition.where, self.included) for name in condition.columns}
        chosen = condition.evaluate(columns, len(self.included), self.spec.codes)
        self.refuse_unknown(
            pd.isna(chosen), self.included, condition.where, condition.text, condition.columns
        )
        if chosen.dtype.kind not in "bif" or not np.isin(chosen, (0, 1)).all():
            raise ModelError(
                f"{condition.where}: `{condition.text}` is not true or false. Make it a comparison."
            )
        if not chosen.any():
            seen = "; ".join(f"{n} has {list(map(str, c.unique()[:6]))}" for n, c in columns.items())
            raise ModelError(
                f"{condition.where}: no row meets `{condition.text}` ({seen}). Check the condition."
            )
        for complaint in condition.unmatched(columns, self.spec.codes):
            warn(complaint)
        return self.included[np.flatnonzero(chosen)]
