"""Observed events against those that the fitted model replicates, by duration and by covariate.

Each replicate keeps the observed exposure and covariates, and draws every subject's effects given her
records. So it allows for the frailest having left first. Under weights, a group's count is replicated as
that of fewer periods which each count for more, so that it has the variance of the weighted sum.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from multiproc.files.source import as_text, per_value
from multiproc.inference.inferred import Problem
from multiproc.machine import in_parallel
from multiproc.model.basis import formula_inputs, raw_columns
from multiproc.model.blocks import BlockDesign, EquationDesign
from multiproc.model.design import Design
from multiproc.model.specification.terms import linear_predictor
from multiproc.model.specification.variables import natural_levels
from multiproc.results.checks.covariates import BLANK
from multiproc.results.fitted.contents import Fitted
from multiproc.results.fitted.typical import DURATION, LEAST_SUBJECTS
from multiproc.results.questions.subject_effects import drawn_effects
from multiproc.uncertainty.intervals import USUAL_LEVEL, limits_of_draws

_DRAWS = 100
_REPLICATES = 10  # of each draw
_MOST_LEVELS = 12
_RECORDS_AT_ONCE = 1000  # with all their draws, these stay in the cache


@dataclass(frozen=True)
class _Grouping:
    """The records of one equation, sorted into levels."""

    equation: EquationDesign
    variable: str
    levels: list[str]
    codes: np.ndarray  # by distinct row if `by_row`, else by record
    by_row: bool = True

    def of(self, records: slice = slice(None)) -> np.ndarray:
        return self.codes[self.equation.row[records]] if self.by_row else self.codes[records]

    def sums(self, by_record: np.ndarray) -> np.ndarray:
        return np.bincount(self.of(), by_record, len(self.levels))

    def subjects(self, block: BlockDesign) -> np.ndarray:
        seen = np.zeros((len(self.levels), block.subject.max() + 1), bool)
        seen[self.of(), block.subject] = True
        return seen.sum(axis=1)


def _levels(values: pd.Series, weights: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Categories as they are, and a number with many values in fifths of the exposure."""
    known = values.notna().to_numpy()
    if not known.all():  # as a skip pattern leaves it
        levels, known_places = _levels(values[known], weights[known])
        places = np.full(len(values), len(levels))
        places[known] = known_places
        return [*levels, BLANK], places
    if not pd.api.types.is_numeric_dtype(values) or values.nunique() <= _MOST_LEVELS:
        levels = natural_levels(values)
        return levels, per_value(values, lambda value: levels.index(as_text(value)), float).astype(np.int64)
    edges = np.unique(np.quantile(values, [0.2, 0.4, 0.6, 0.8], weights=weights, method="inverted_cdf"))
    return [*(f"up to {edge:.4g}" for edge in edges), f"over {edges[-1]:.4g}"], np.searchsorted(edges, values)


def _groupings(design: Design, block: BlockDesign, equation: EquationDesign) -> list[_Grouping]:
    spec, source = design.spec, design.source
    example = np.zeros(len(equation.matrix), np.int64)
    example[equation.row] = block.records
    names = spec.equations[equation.name].parsed(equation.name).names
    columns = {
        name: design.column(name).iloc[example].reset_index(drop=True) for name in raw_columns(spec, names)
    }
    found = []
    for name, values in formula_inputs(spec, equation.name, columns, len(example)).items():
        found.append(_Grouping(equation, str(name), *_levels(values, equation.row_exposure)))
    if source.has(DURATION):
        t = source.floats(source.column(DURATION))[block.records]
        if np.isfinite(t).all() and (t % 1 == 0).all() and 0 <= t.min() <= t.max() < 2500:
            levels = [str(each) for each in range(int(t.min()), int(t.max()) + 1)]
            found.append(_Grouping(equation, "", levels, (t - t.min()).astype(np.int64), by_row=False))
    return found


def _incidence(hazards: np.ndarray, periods: float) -> np.ndarray:
    """A life table's cumulative incidence, from hazards of shape (equations, ..., intervals)."""
    leaving = hazards.sum(axis=0).clip(max=1)
    staying = (1 - leaving) ** periods
    reaching = np.concatenate([np.ones_like(staying[..., :1]), staying[..., :-1].cumprod(axis=-1)], axis=-1)
    return (
        reaching * (1 - staying) * np.divide(hazards, leaving, out=np.zeros_like(hazards), where=leaving > 0)
    ).cumsum(axis=-1)


def _expected_events(
    design: Design,
    block: BlockDesign,
    groupings: dict[str, list[_Grouping]],
    coefficients: np.ndarray,
    effects: np.ndarray,
) -> dict[str, list[np.ndarray]]:
    """For each equation and grouping, an array by level and draw. `effects` is by subject, draw and term."""
    terms, counted = design.spec.random_terms(), block.exposure * design.counts[block.subject]
    starts = {
        e.name: np.cumsum([0, *(len(each.levels) for each in groupings[e.name])]) for e in block.equations
    }

    def summed(firsts: np.ndarray) -> list[np.ndarray]:
        sums = [np.zeros((starts[e.name][-1], len(coefficients))) for e in block.equations]
        for own in (slice(first, first + _RECORDS_AT_ONCE) for first in firsts):
            eta = [
                linear_predictor(
                    e.matrix[e.row[own]] @ coefficients[:, e.coefficients].T,
                    terms,
                    e.name,
                    effects,
                    block.subject[own],
                    {term: z[:, None] for term, z in design.slopes(e.name, own).items()},
                )
                for e in block.equations
            ]
            for total, chances, e in zip(
                sums, block.family.chances(np.array(eta)), block.equations, strict=True
            ):
                exposure = np.zeros((len(total), len(chances)))
                for start, grouping in zip(starts[e.name], groupings[e.name], strict=False):
                    exposure[start + grouping.of(own), np.arange(len(chances))] = counted[own]
                total += exposure @ chances
        return sums

    shares = in_parallel(summed, np.array_split(np.arange(0, len(block.subject), _RECORDS_AT_ONCE), 8))
    totals = zip(block.equations, zip(*shares, strict=True), strict=True)
    return {e.name: np.split(np.sum(own, axis=0), starts[e.name][1:-1]) for e, own in totals}


def predictive_checks(fit: Fitted, problem: Problem, level: float = USUAL_LEVEL) -> dict[str, pd.DataFrame]:
    """The tables "expected" (events by covariate and duration) and "life_table" (cumulative incidence)."""
    design = problem.design
    groupings = {e.name: _groupings(design, block, e) for block in design.blocks for e in block.equations}
    effects, rng = drawn_effects(fit, problem, _DRAWS, 1), np.random.default_rng(fit.about.seed)
    counts, curves = [], []
    for block in design.blocks:
        hazards, expected = [], _expected_events(design, block, groupings, fit.thinned(_DRAWS)[0], effects)
        weights = design.counts[block.subject]
        for equation in block.equations:
            for k, grouping in enumerate(groupings[equation.name]):
                exposure, observed, squares = (
                    grouping.sums(weights * each)
                    for each in (block.exposure, equation.events, weights * block.exposure)
                )
                worth = np.divide(squares, exposure, out=np.ones(len(exposure)), where=exposure > 0)
                means, periods = expected[equation.name][k].T, np.ceil(exposure / worth).clip(1)
                chances = (means / worth / periods).clip(0, 1)
                replicas = worth * np.concatenate(
                    block.family.draw_counts(chances, periods, _REPLICATES, rng)
                )
                shown = grouping.subjects(block) >= LEAST_SUBJECTS
                table = {
                    "equation": equation.name,
                    "variable": grouping.variable,
                    "level": grouping.levels,
                    "exposure": exposure,
                }
                counts.append(
                    pd.DataFrame(
                        {
                            **table,
                            "observed": observed,
                            "expected": means.mean(axis=0),
                            **limits_of_draws(replicas, level)._asdict(),
                        }
                    )[shown]
                )
                if not grouping.by_row and shown.any():
                    used = slice(
                        shown.argmax(), shown.argmax() + np.append(shown[shown.argmax() :], False).argmin()
                    )
                    t = np.array(grouping.levels, int)[used]
                    hazards.append(np.vstack([observed, replicas])[:, used] / exposure[used])
        if hazards:
            incidence = _incidence(np.array(hazards), fit.width or block.exposure.max())
            curves += [
                pd.DataFrame(
                    {
                        "equation": e.name,
                        "t": t,
                        "observed": each[0],
                        "expected": each[1:].mean(axis=0),
                        **limits_of_draws(each[1:], level)._asdict(),
                    }
                )
                for e, each in zip(block.equations, incidence, strict=True)
            ]
    tables = {"expected": counts, "life_table": curves}
    return {name: pd.concat(parts, ignore_index=True) for name, parts in tables.items() if parts}
