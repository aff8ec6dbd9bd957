"""Linear predictors month after month, by table look-up.

Each term of a formula depends on a few columns with few values, so it is evaluated by the model's own
basis once for each combination, and then remembered.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.model.basis import raw_columns
from multiproc.model.parameters import Parameters
from multiproc.words import suggestion

_MOST_CELLS = 50_000_000
_AHEAD_CELLS = 5_000  # about how many are filled at once, since each call of formulaic is slow

Codes = Mapping[str, np.ndarray]  # for each column, each woman's position among its values


@dataclass(frozen=True)
class _Table:
    columns: list[str]
    shape: tuple[int, ...]

    def cell(self, codes: Codes, size: int) -> np.ndarray:
        cell = codes[self.columns[0]] if self.columns else np.zeros(size, np.int64)
        for column, length in zip(self.columns[1:], self.shape[1:], strict=True):
            cell = cell * length + codes[column]
        return cell

    def codes(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        return (
            dict(zip(self.columns, np.unravel_index(cells, self.shape), strict=True)) if self.columns else {}
        )


class Predictor:
    """One equation's risk set and linear predictor, for columns whose possible values are known.

    Args:
        draws: Other coefficients for the whole model, a row a draw, to use instead of the parameters' own.
    """

    def __init__(
        self,
        parameters: Parameters,
        name: str,
        values: Mapping[str, np.ndarray],
        draws: np.ndarray | None = None,
    ) -> None:
        self.spec, self.basis, self.values, self.name = (
            parameters.model,
            parameters._bases[name],
            values,
            name,
        )
        own = parameters.coefficients.index.get_level_values("equation") == name
        self.coefficients = (parameters.coefficients.to_numpy()[None] if draws is None else draws)[:, own]
        equation = self.spec.equations[name]
        parsed, condition = equation.parsed(name), equation.condition(name)
        self.columns = raw_columns(self.spec, parsed.names)
        places: dict[tuple[str, ...], list[int]] = {}
        for term, made in zip(parsed.formula, self.basis.terms, strict=True):
            key = tuple(sorted(raw_columns(self.spec, parsed.names_in(term))))
            places.setdefault(key, []).extend(
                self.basis.columns.index(c) for c in made if c not in self.basis.empty
            )
        self.terms = [(self._table(list(key)), place) for key, place in places.items()]
        self.known = [
            np.full((math.prod(table.shape), len(self.coefficients)), np.nan) for table, _ in self.terms
        ]
        self.rows = [
            np.zeros((math.prod(table.shape), len(place)), np.float32) for table, place in self.terms
        ]
        self._order = np.argsort([column for _, place in self.terms for column in place])
        self._slopes = self.basis.slopes(self.spec)
        self._refusals = [0] * len(self.terms)

        self.risk = self._table(condition.columns if condition else [])
        cells = np.arange(math.prod(self.risk.shape))
        grid = self._decoded(self.risk.codes(cells))
        self.in_risk = (
            condition.evaluate(grid, len(cells), self.spec.codes) == 1 if condition else np.ones(1, bool)
        )

    def _table(self, columns: list[str]) -> _Table:
        for column in columns:
            if column not in self.values:
                raise ModelError(
                    f"Equation '{self.name}' uses '{column}', which the simulator does not make. Give it a "
                    f"value for each woman. {suggestion(column, self.values)}"
                )
        table = _Table(columns, tuple(len(self.values[column]) for column in columns))
        if math.prod(table.shape) > _MOST_CELLS:
            raise ModelError(
                f"Equation '{self.name}': a term in {columns} takes too many values. Round them."
            )
        return table

    def _decoded(self, codes: Codes) -> dict[str, pd.Series]:
        return {column: pd.Series(self.values[column][code]) for column, code in codes.items()}

    def at_risk(self, codes: Codes, size: int) -> np.ndarray:
        return self.in_risk[self.risk.cell(codes, size)]

    def _learn(self, codes: Codes, size: int) -> None:
        matrix = self.basis.matrix(self.spec, self._decoded(codes), size)
        for (table, place), known, rows in zip(self.terms, self.known, self.rows, strict=True):
            cell = table.cell(codes, size)
            known[cell], rows[cell] = matrix[:, place] @ self.coefficients[:, place].T, matrix[:, place]

    def _look_ahead(self, codes: Codes, lacking: list[int]) -> None:
        """Fill more of these terms' tables than is needed yet, varying one term at a time from the first
        woman's values: all of a small table, and of a large one the cells that come next."""
        blocks = {}
        for k in lacking:
            table = self.terms[k][0]
            spans = [np.arange(length) for length in table.shape]
            if self._refusals[k] or math.prod(table.shape) > _AHEAD_CELLS:
                reach = round(_AHEAD_CELLS ** (1 / max(2, len(spans))))
                spans = [
                    span[codes[column].min() : codes[column].max() + reach]
                    for column, span in zip(table.columns, spans, strict=True)
                ]
            size = math.prod(map(len, spans))
            if table.columns and size <= 4 * _AHEAD_CELLS and self._refusals[k] < 2:
                grid = dict(zip(table.columns, map(np.ravel, np.meshgrid(*spans)), strict=True))
                blocks[k] = {column: np.full(size, codes[column][0]) for column in self.columns} | grid
        if blocks:
            self._try_to_learn(list(blocks.items()))

    def _try_to_learn(self, blocks: list[tuple[int, dict[str, np.ndarray]]]) -> None:
        """A value that the model refuses is an error only if a woman comes to have it."""
        grid = {column: np.concatenate([block[column] for _, block in blocks]) for column in self.columns}
        try:
            self._learn(grid, len(grid[self.columns[0]]))
        except ModelError:
            if half := len(blocks) // 2:
                self._try_to_learn(blocks[:half])
                self._try_to_learn(blocks[half:])
            else:
                self._refusals[blocks[0][0]] += 1

    def matrix(self, everyone: Codes, who: np.ndarray) -> np.ndarray:
        """The design's rows for women whose linear predictors have been asked for."""
        codes = {column: everyone[column][who] for column in self.columns}
        parts = [
            rows.take(table.cell(codes, len(who)), axis=0)
            for (table, _), rows in zip(self.terms, self.rows, strict=True)
        ]
        return np.hstack(parts).take(self._order, axis=1)

    def slopes(self, everyone: Codes, who: np.ndarray) -> dict[str, np.ndarray]:
        """Likewise, the columns that have a random slope."""
        matrix = self.matrix(everyone, who) if self._slopes else np.zeros(0)
        return {term: matrix[:, place] for term, place in self._slopes.items()}

    def __call__(self, everyone: Codes, who: np.ndarray, draw: np.ndarray | int = 0) -> np.ndarray:
        """The linear predictors of the women `who`, without their effects."""
        codes = {column: everyone[column][who] for column in self.columns}
        cells = [table.cell(codes, len(who)) for table, _ in self.terms]

        def looked_up() -> np.ndarray:
            summed = np.zeros(len(who))
            for known, cell in zip(self.known, cells, strict=True):
                summed += known[:, 0].take(cell) if known.shape[1] == 1 else known[cell, draw]
            return summed

        eta = looked_up()
        if np.isnan(eta).any():
            lacking = [k for k, cell in enumerate(cells) if np.isnan(self.known[k][cell, 0]).any()]
            self._look_ahead(codes, lacking)
            eta = looked_up()
        new = np.flatnonzero(np.isnan(eta))
        if len(new):
            self._learn({column: code[new] for column, code in codes.items()}, len(new))
            return looked_up()
        return eta
