"""A model together with a value for each of its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.files.settings import is_kind
from multiproc.model.basis import Basis
from multiproc.model.parameter_layout import CovarianceLayout
from multiproc.model.specification.spec import ModelSpec
from multiproc.uncertainty.matrices import matrix_power
from multiproc.words import suggestion


@dataclass(frozen=True, eq=False, repr=False)
class Parameters:
    """Values to simulate from. Get them from `steele2005_parameters()` or `Fit.parameters()`.

    Attributes:
        model: The model.
        coefficients: A Series indexed by equation and term.
        covariance: The random effects' covariance matrix, labelled by equation.
        width: The months in each interval of `t`.
    """

    model: ModelSpec
    coefficients: pd.Series
    covariance: pd.DataFrame
    width: int
    _bases: Mapping[str, Basis]

    @classmethod
    def _of(
        cls, spec: ModelSpec, bases: Mapping[str, Basis], coefficients: Any, covariance: Any, width: int
    ) -> "Parameters":
        keys = [(name, term) for name, basis in bases.items() for term in basis.columns]
        index, names = pd.MultiIndex.from_tuples(keys, names=["equation", "term"]), spec.effects()
        return cls(
            spec,
            pd.Series(np.array(coefficients, float), index),
            pd.DataFrame(np.array(covariance, float), names, names),
            width,
            bases,
        )

    def __repr__(self) -> str:
        return f"{self.coefficients.to_string()}\n\n{self.covariance.to_string()}"

    def with_coefficients(self, changes: Mapping[str, Mapping[str, float]]) -> "Parameters":
        """A copy with other values for some terms, as in {"marriage_separation": {"pregnant": 0}}.

        Args:
            changes: The new values, by equation and then by term.

        Returns:
            New parameters; these are unchanged.
        """
        coefficients = self.coefficients.copy()
        for equation, values in changes.items():
            if equation not in self._bases or not isinstance(values, Mapping):
                raise ModelError(
                    f"Give coefficients by equation and then by term; '{equation}' does not fit. "
                    f"{suggestion(equation, self._bases)}"
                )
            terms = {term.replace(" ", ""): term for term in self._bases[equation].columns}
            for term, value in values.items():
                if term.replace(" ", "") not in terms:
                    raise ModelError(
                        f"Equation '{equation}' has no term '{term}'. {suggestion(term, terms.values())}"
                    )
                if not is_kind(value, float):
                    raise ModelError(
                        f"Equation '{equation}', term '{term}': {value!r} is not a finite number."
                    )
                coefficients[equation, terms[term.replace(" ", "")]] = value
        return replace(self, coefficients=coefficients)

    def with_covariance(self, covariance: Any) -> "Parameters":
        """A copy with another covariance matrix.

        Args:
            covariance: A DataFrame labelled by equation, or an array in their order. It must be symmetric and
                positive semi-definite.

        Returns:
            New parameters; these are unchanged.
        """
        names = self.model.effects()
        if isinstance(covariance, pd.DataFrame):
            covariance = covariance.reindex(index=names, columns=names)
        try:
            matrix = np.array(covariance, float)
        except (TypeError, ValueError):
            matrix = np.zeros(0)
        if matrix.shape != (len(names),) * 2 or not np.isfinite(matrix).all():
            raise ModelError(
                f"The covariance matrix needs a row and a column of numbers for each of: {', '.join(names)}."
            )
        if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix).min(initial=0) < -1e-10:
            raise ModelError(
                "The covariance matrix must be symmetric and positive semi-definite. Weaken its largest "
                "correlations."
            )
        return replace(self, covariance=pd.DataFrame(matrix, names, names))

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The coefficients and the covariance, keyed as a fit's tables are, with a column `value`.

        Returns:
            Two DataFrames, in that order.
        """
        free = CovarianceLayout.of(self.model.replace(correlation="free"))
        covariance = free.keys().assign(value=free.pack(self.covariance.to_numpy()))
        return self.coefficients.rename("value").reset_index(), covariance

    def _factor(self) -> np.ndarray:
        """The symmetric root of the covariance, which exists even if that is singular."""
        return matrix_power(self.with_covariance(self.covariance).covariance.to_numpy(), 0.5)
