"""A paper's Table 1: the subjects, exposure and events at each value of the model's covariates."""

from typing import Any

import numpy as np
import pandas as pd

from multiproc.files.source import as_text, per_value
from multiproc.model.basis import formula_inputs, raw_columns
from multiproc.model.blocks import BlockDesign, EquationDesign
from multiproc.model.design import Design
from multiproc.model.specification.variables import Variable, natural_levels
from multiproc.results.fitted.typical import LEAST_SUBJECTS

COLUMNS = ["equation", "variable", "level", "subjects", "exposure", "events", "rate", "mean", "sd"]
RANGE = ["low", "high"]  # of a number: five subjects reach or pass each end
FLAG = ["0", "1"]
BLANK = "(blank)"  # the level of rows in which a formula does not need the value


def _inputs(design: Design, block: BlockDesign, equation: EquationDesign) -> pd.DataFrame:
    """The formula's variables in each of the equation's distinct rows."""
    spec, example = design.spec, np.zeros(len(equation.matrix), np.int64)
    example[equation.row] = block.records
    names = raw_columns(spec, spec.equations[equation.name].parsed(equation.name).names)
    columns = {name: design.column(name).iloc[example].reset_index(drop=True) for name in names}
    return formula_inputs(spec, equation.name, columns, len(example))


def _withheld(seen: np.ndarray) -> np.ndarray:
    """Which categories to hide, given who is in each: the small ones, and as many of the next smallest as
    keep the total from giving them away."""
    sizes = seen.sum(axis=1)
    hidden = sizes < LEAST_SUBJECTS
    for k in np.argsort(sizes, kind="stable"):
        hidden[k] |= 0 < seen[hidden].any(axis=0).sum() < LEAST_SUBJECTS
    return hidden


class _RiskSet:
    def __init__(self, design: Design, block: BlockDesign) -> None:
        weights = design.counts[block.subject]
        self.subject, self.exposure = block.subject, weights * block.exposure
        self.events = {each.name: weights * each.events for each in block.equations}

    def categories(self, name: str, levels: list[str], codes: np.ndarray) -> list[dict[str, Any]]:
        seen = np.zeros((len(levels), self.subject.max() + 1), bool)
        seen[codes, self.subject] = True
        hidden, exposure, rows = _withheld(seen), np.bincount(codes, self.exposure, len(levels)), []
        for equation, by_record in self.events.items():
            events = np.bincount(codes, by_record, len(levels))
            for k, level in enumerate(levels):
                figures = {"subjects": seen[k].sum(), "exposure": exposure[k], "events": events[k]}
                rows.append(
                    {"equation": equation, "variable": name, "level": level} | ({} if hidden[k] else figures)
                )
        return rows

    def number(self, name: str, values: np.ndarray) -> list[dict[str, Any]]:
        """The mean and sd are over the periods at risk, with their number as the divisor."""
        known = ~np.isnan(values)
        values, exposure = values[known], self.exposure[known]
        figures, by_subject = {}, pd.Series(values).groupby(self.subject[known])
        if by_subject.ngroups >= LEAST_SUBJECTS:
            mean = np.average(values, weights=exposure)
            figures = {
                "mean": mean,
                "sd": np.sqrt(np.average((values - mean) ** 2, weights=exposure)),
                "low": np.sort(by_subject.min())[LEAST_SUBJECTS - 1],
                "high": np.sort(by_subject.max())[-LEAST_SUBJECTS],
            }
        return [{"equation": equation, "variable": name, "level": ""} | figures for equation in self.events]


def _levels(design: Design, block: BlockDesign, name: str, values: pd.Series) -> list[str] | None:
    """Those that occur, in their declared order. None for a number that no formula takes as categories."""
    coded = any(
        design.spec.equations[equation.name].parsed(equation.name).factors[factor].plain_column == name
        for equation in block.equations
        for factor in equation.basis.categories
    )
    if pd.api.types.is_numeric_dtype(values) and not coded and not values.dropna().isin((0, 1)).all():
        return None
    found, declared = natural_levels(values), design.spec.variables.get(name, Variable()).categories()
    return [level for level in declared if level in found] if declared else found


def covariate_table(design: Design) -> pd.DataFrame:
    """By equation: all its records (with no `variable`), then each covariate of its risk set.

    Subjects are counted once each; all else is weighted, by weights that average 1.
    """
    rows = []
    for block in design.blocks:
        risk, done = _RiskSet(design, block), set()
        rows += risk.categories("", [""], np.zeros(len(block.subject), np.int64))
        for equation in block.equations:
            for name, values in _inputs(design, block, equation).items():
                if name in done:
                    continue
                done.add(name)
                if (levels := _levels(design, block, name, values)) is None:
                    rows += risk.number(name, values.to_numpy(float)[equation.row])
                else:
                    place = {level: k for k, level in enumerate(levels)}
                    number = per_value(values, lambda value, place=place: place[as_text(value)], float)  # type: ignore[misc]
                    blank = [BLANK] if values.hasnans else []
                    codes = np.nan_to_num(number, nan=len(levels)).astype(np.int64)
                    rows += risk.categories(name, [*levels, *blank], codes[equation.row])
    table = pd.DataFrame(rows, columns=[*COLUMNS, *RANGE]).astype(
        dict.fromkeys([*COLUMNS[3:], *RANGE], float)
    )
    order = np.argsort(table["equation"].map(list(design.spec.equations).index).to_numpy(), kind="stable")
    return table.assign(rate=table["events"] / table["exposure"]).iloc[order].reset_index(drop=True)
