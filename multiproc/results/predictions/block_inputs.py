"""A fit's columns at other values of the covariates, for predictions and margins."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.model.basis import Columns, distinct_rows, raw_columns, values_of
from multiproc.model.specification.spec import ModelSpec
from multiproc.results.fitted.contents import Fitted


@dataclass(frozen=True)
class Covariates:
    """Those of one block of equations. A name in a formula is a column, or a variable made of columns."""

    fit: Fitted
    block: tuple[str, ...]

    @cached_property
    def names(self) -> list[str]:
        parsed = (self.fit.spec.equations[each].parsed(each) for each in self.block)
        return list(dict.fromkeys(name for formula in parsed for name in formula.names))

    @cached_property
    def columns(self) -> list[str]:
        return self.behind(*self.names)

    def behind(self, *names: str) -> list[str]:
        return raw_columns(self.fit.spec, list(names))

    def sets_variable(self, name: str, value: Any) -> bool:
        """Where a computed variable has its column's name, text means the variable and a number the
        column."""
        variable = self.fit.spec.variables.get(name)
        if name not in self.names or variable is None or not (variable.expression or variable.breaks):
            return False
        return name not in self.columns or any(isinstance(v, str) for v in np.ravel(np.array(value, object)))

    def sharing(self, variable: str) -> list[str]:
        """The other names that rest on any of its columns."""
        own = set(self.behind(variable))
        return [name for name in self.names if name != variable and own & set(self.behind(name))]

    def require_alone(self, variables: Collection[str], columns: Collection[str]) -> None:
        """Refuse to set variables where their columns, which then have no value, are needed too."""
        for name in variables:
            own = self.behind(name)
            if others := [each for each in self.sharing(name) if each not in variables]:
                raise ModelError(
                    f"'{name}' cannot be set by itself, as '{others[0]}' rests on the same columns. Set "
                    f"{' and '.join(own)} instead."
                )
            if both := [each for each in own if each in columns]:
                raise ModelError(f"'{name}' is made from '{both[0]}', so only one of the two can be set.")

    def values(self, name: str, columns: Columns, rows: int) -> pd.Series:
        return values_of(self.fit.spec, name, columns, rows)

    def categories(self, name: str) -> list[str]:
        """Those that the fit knows, with the reference first."""
        return [level for each in self.block for level in self.fit.bases[each].levels.get(name, [])]

    @cached_property
    def _bare(self) -> ModelSpec:
        return self.fit.spec.replace(variables={})

    def matrices(
        self, columns: Columns, variables: Mapping[str, pd.Series], rows: int
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Each equation's matrix at the distinct rows, and each row's place among those."""
        inputs = {
            name: variables[name] if name in variables else self.values(name, columns, rows)
            for name in self.names
        }
        place, example = distinct_rows(list(inputs.values()), rows)
        distinct = {name: values.iloc[example] for name, values in inputs.items()}
        return [self.fit.bases[name].matrix(self._bare, distinct, len(example)) for name in self.block], place
