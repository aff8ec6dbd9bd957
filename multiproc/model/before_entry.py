"""The time for which late entrants lasted unobserved, as records with no event.

People who lasted until entry have lower effects than those who began a spell with them. So a subject's
likelihood is that of her records and these together, divided by that of these alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.model.basis import distinct_rows, raw_columns
from multiproc.model.blocks import BlockDesign, EquationDesign
from multiproc.model.checks.cautions import Caution
from multiproc.model.record_columns import RecordColumns
from multiproc.model.specification.spec import ModelSpec
from multiproc.records.late_entry import INTERVAL_MONTHS, before_entry_column
from multiproc.records.spell_settings import IGNORE

_WHERE = "Late entry"


@dataclass(frozen=True)
class BeforeEntry:
    """The unobserved records of a design.

    Attributes:
        blocks: Those of each of its blocks. Their `records` are the first observed ones of their spells.
        cautions: Where the model could not be carried back before entry as it stands.
    """

    blocks: tuple[BlockDesign, ...]
    cautions: tuple[Caution, ...]

    @property
    def subjects(self) -> np.ndarray:
        """Those who entered late, sorted."""
        return np.unique(np.concatenate([block.subject for block in self.blocks]))


@dataclass(frozen=True)
class _Intervals:
    """The intervals of `t` before entry: each one's first observed record, its `t`, and its months."""

    records: np.ndarray
    t: np.ndarray
    months: np.ndarray

    def where(self, kept: np.ndarray) -> "_Intervals":
        return _Intervals(self.records[kept], self.t[kept], self.months[kept])

    def columns(self, records: RecordColumns, names: Sequence[str]) -> dict[str, pd.Series]:
        """`t` runs up from 1. Every other column is as it was on entry."""
        found = {name: records.with_blanks(name, _WHERE, self.records) for name in names}
        return found | ({"t": pd.Series(self.t)} if "t" in found else {})


def is_ignored(spec: ModelSpec) -> bool:
    """Whether the model says to take late entrants for a random sample of those who began a spell."""
    return (spec.spells or {}).get("late_entry") == IGNORE


def selecting_equations(spec: ModelSpec) -> list[str]:
    """Those in which lasting says something about a subject's effects."""
    own = {name for term in spec.random_terms() if term.level == spec.id for name in term.equations}
    return [name for block in spec.blocks() if own & set(block) for name in block]


def _intervals(records: RecordColumns, block: BlockDesign, rows: np.ndarray) -> _Intervals:
    """Those in which a subject is known to have had none of the block's events."""
    spec = records.spec
    names = [before_entry_column(spec.equations[each.name].event) for each in block.equations]
    if block.equations[0].name not in selecting_equations(spec) or not all(map(records.source.has, names)):
        return _Intervals(*np.zeros((3, 0), np.int64))

    lasted = np.min([records.amounts(name, _WHERE, rows, whole=True) for name in names], axis=0)
    rows, lasted = rows[lasted > 0], lasted[lasted > 0]
    width = records.amounts(INTERVAL_MONTHS, _WHERE, rows, whole=True)
    records.refuse(width == 0, rows, _WHERE, INTERVAL_MONTHS, "is 0", "Make the records again with `expand`.")
    counts = np.ceil(lasted / width).astype(np.int64)
    spell = np.repeat(np.arange(len(rows)), counts)
    passed = np.arange(len(spell)) - (np.cumsum(counts) - counts)[spell]
    found = _Intervals(
        rows[spell], passed + 1, np.minimum(width[spell], lasted[spell] - passed * width[spell])
    )

    name = block.equations[0].name
    condition = spec.equations[name].condition(name)
    if condition is None or not len(spell):
        return found
    at_risk = condition.evaluate(found.columns(records, condition.columns), len(spell), spec.codes)
    return found.where(at_risk == 1)


def _exposure(records: RecordColumns, intervals: _Intervals) -> np.ndarray:
    """In the model's own unit, which need not be the month."""
    name = records.spec.exposure
    if name is None:
        return np.ones(len(intervals.t))
    if not records.source.has("months"):
        return intervals.months.astype(float)
    own, months = (records.amounts(each, _WHERE, intervals.records, whole=False) for each in (name, "months"))
    return intervals.months * own / months


def _equation(
    records: RecordColumns, observed: EquationDesign, intervals: _Intervals, exposure: np.ndarray
) -> EquationDesign:
    spec, size = records.spec, len(exposure)
    matrix, row = observed.matrix[:0], np.zeros(0, np.int64)
    if size:
        names = raw_columns(spec, spec.equations[observed.name].parsed(observed.name).names)
        columns = intervals.columns(records, names)
        row, example = distinct_rows(list(columns.values()), size)
        distinct = {name: values.iloc[example].reset_index(drop=True) for name, values in columns.items()}
        matrix = observed.basis.matrix(spec, distinct, len(example))
    return replace(observed, matrix=matrix, row=row, events=np.zeros(size), exposure=exposure)


def _at_observed_durations(records: RecordColumns, block: BlockDesign, intervals: _Intervals) -> _Intervals:
    """With each `t` that nobody was observed at moved to the next that somebody was."""
    seen = np.unique(records.amounts("t", _WHERE, block.records, whole=True)).astype(np.int64)
    return replace(intervals, t=seen[np.searchsorted(seen, intervals.t).clip(max=len(seen) - 1)])


def before_entry(
    records: RecordColumns, blocks: Sequence[BlockDesign], subject: np.ndarray
) -> BeforeEntry | None:
    """None if nobody's effects need conditioning. `subject` is by record; -1 if she is in no equation."""
    if is_ignored(records.spec) or not records.source.has(INTERVAL_MONTHS):
        return None
    rows = records.included[subject[records.included] >= 0]
    found, cautions = [], []
    for block in blocks:
        intervals = _intervals(records, block, rows)
        exposure = _exposure(records, intervals)
        equations = []
        for observed in block.equations:
            try:
                equations.append(_equation(records, observed, intervals, exposure))
            except ModelError:
                moved = _at_observed_durations(records, block, intervals)
                equations.append(_equation(records, observed, moved, exposure))
                text = (
                    f"Equation '{observed.name}': some late entrants lasted through durations at which "
                    "nobody was observed, and where the formula has no value. The hazard there was taken as "
                    "that of the next observed `t`. To let it go on changing, use a term such as log(t)."
                )
                cautions.append(Caution(text, (observed.name,)))
        own = intervals.records
        found.append(BlockDesign(tuple(equations), block.family, own, subject[own], exposure))
    return BeforeEntry(tuple(found), tuple(cautions)) if any(len(each.subject) for each in found) else None
