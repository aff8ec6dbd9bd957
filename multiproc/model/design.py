"""A model and its records as arrays: who is at risk of what, for how long, with which covariates."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.files.source import Source
from multiproc.limits import MAX_PARAMETERS
from multiproc.model.basis import Basis, learn_basis, raw_columns
from multiproc.model.before_entry import BeforeEntry, before_entry
from multiproc.model.blocks import BlockDesign, EquationDesign
from multiproc.model.formulas.special_terms import hazard_term
from multiproc.model.formulas.unknown import UnknownValueError
from multiproc.model.parameter_layout import CovarianceLayout, ParameterLayout
from multiproc.model.record_columns import RecordColumns
from multiproc.model.specification.spec import ModelSpec, family_of
from multiproc.model.subjects import with_subjects
from multiproc.records.late_entry import INTERVAL_MONTHS
from multiproc.uncertainty.design import Sample, Survey, read_sample, row_weights


@dataclass(frozen=True)
class Design:
    spec: ModelSpec
    source: Source
    subjects: pd.Index  # those at risk in at least one equation, sorted
    blocks: tuple[BlockDesign, ...]
    equations: tuple[EquationDesign, ...]  # in the model's order
    read: dict[str, pd.Series]  # the columns that have been typed so far
    included: np.ndarray  # by record: whether it is in the model's subset, with a weight above 0
    sample: Sample | None  # by subject, with weights that average 1; None without a survey design
    areas: pd.Index  # sorted; empty without a third level
    area: np.ndarray  # by subject, her place among them
    sizes: np.ndarray  # by random term: the root mean square of what it multiplies; 1 for a flag
    before_entry: BeforeEntry | None = None  # if some subjects are selected by lasting until entry

    def equation(self, name: str) -> EquationDesign:
        return next(each for each in self.equations if each.name == name)

    def block(self, name: str) -> BlockDesign:
        """That which holds this equation."""
        return next(block for block in self.blocks if any(each.name == name for each in block.equations))

    def slopes(self, name: str, rows: Any = slice(None)) -> dict[str, np.ndarray]:
        """What the random slopes of an equation multiply, in some of its records."""
        own = self.equation(name)
        return {term: own.matrix[own.row[rows], place] for term, place in own.basis.slopes(self.spec).items()}

    def with_blocks(self, blocks: Sequence[BlockDesign]) -> "Design":
        """The same model on other records."""
        by_name = {equation.name: equation for block in blocks for equation in block.equations}
        equations = tuple(by_name[equation.name] for equation in self.equations)
        return replace(self, blocks=tuple(blocks), equations=equations, before_entry=None)

    @property
    def late_entrants(self) -> int:
        """How many subjects have their effects conditioned on lasting until entry."""
        return 0 if self.before_entry is None else len(self.before_entry.subjects)

    @property
    def weights(self) -> np.ndarray | None:
        return self.sample.weights if self.sample and Survey.of(self.spec.survey).weight else None

    @property
    def counts(self) -> np.ndarray:
        """What each subject counts for."""
        return np.ones(len(self.subjects)) if self.weights is None else self.weights

    def modelled(self) -> tuple[Source, np.ndarray]:
        """The included records of the subjects at risk, and what each counts for."""
        subject = self.subjects.get_indexer(self.source.ids(self.spec.id))
        rows = np.flatnonzero(self.included & (subject >= 0))
        return self.source.take(rows), self.counts[subject[rows]]

    def at_risk(self) -> np.ndarray:
        """By record, whether any equation has it."""
        found = np.zeros(len(self.included), bool)
        for block in self.blocks:
            found[block.records] = True
        return found

    @property
    def terms(self) -> list[tuple[str, str]]:
        return [(equation.name, term) for equation in self.equations for term in equation.basis.columns]

    @property
    def reported(self) -> list[tuple[str, str]]:
        """The terms, and then the structural effects, which have no column."""
        return self.terms + [(name, hazard_term(source)) for name, source in self.spec.links()]

    @cached_property
    def parameter_layout(self) -> ParameterLayout:
        """Where each quantity that a fit reports stands in a vector."""
        return ParameterLayout(self.reported, CovarianceLayout.of(self.spec))

    def column(self, name: str) -> pd.Series:
        if name not in self.read:
            self.read[name] = self.source.covariate(name)
        return self.read[name]

    def column_digests(self) -> list[str]:
        """A short digest for each coefficient's column. Where two agree, so do the columns and not just
        their names."""
        sums = [
            zip(each.row_exposure @ each.matrix, each.row_events @ each.matrix, strict=True)
            for each in self.equations
        ]
        return [
            hashlib.sha256(f"{round(a, 6) + 0:.8g} {round(b, 6) + 0:.8g}".encode()).hexdigest()[:8]
            for pairs in sums
            for a, b in pairs
        ] + [source for _, source in self.spec.links()]

    def weight_mark(self) -> float | None:
        """A sum of the weights that changes if any of them does, but not with their scale."""
        if self.weights is None:
            return None
        mixture = np.cos(np.arange(len(self.weights)) ** 2.0)
        return float(mixture @ self.weights / np.sqrt(len(mixture)))

    def fingerprint(self, salt: str = "") -> str:
        """A digest of each subject's events and exposure, which neither row order nor width changes."""
        digest = hashlib.sha256("\0".join([salt, *map(str, self.subjects)]).encode())
        totals = [
            np.bincount(block.subject, values, len(self.subjects)).round(6).tobytes()
            for block in self.blocks
            for equation in block.equations
            for values in (equation.events, block.exposure)
        ]
        digest.update(b"".join(sorted(totals)))
        return digest.hexdigest()


def _block_rows(records: RecordColumns, names: tuple[str, ...]) -> np.ndarray:
    rows = records.at_risk(names[0])
    for other in names[1:]:
        differing = np.setxor1d(rows, records.at_risk(other), assume_unique=True)
        records.refuse(
            np.ones(len(differing), bool), differing, f"Competing equations '{names[0]}' and "
            f"'{other}'", "at_risk",
            "differs", "Competing risks share one risk set: give both the same condition.",
        )  # fmt: skip
    return rows


def _areas(records: RecordColumns, subject: np.ndarray) -> tuple[pd.Index, np.ndarray]:
    """The areas, and each subject's. `subject` is -1 for a row that is in no equation."""
    spec, rows = records.spec, np.flatnonzero(subject >= 0)
    own = np.zeros(subject.max() + 1, np.int64)
    if (name := spec.area()) is None:
        return pd.Index([]), own
    where = f"The effects for '{name}'"
    if not records.source.has(name):
        records.column(name, where)
    area, areas = pd.factorize(records.source.take(rows).ids(name), sort=True)
    own[subject[rows[::-1]]] = area[::-1]
    records.refuse(
        area != own[subject[rows]], rows, where, name, f"differs from an earlier row of the same {spec.id}",
        "Each subject lies in one area: give her one for good, such as her first. If ids are numbered within "
        f"areas, write the term as (1 | {name}/{spec.id}).",
    )  # fmt: skip
    return pd.Index(areas), own


def with_weights(sample: Sample, subject: np.ndarray, weights: np.ndarray) -> Sample:
    """A sample by subject with the weights of these rows, scaled to average 1."""
    own = np.zeros(len(sample.weights))
    own[subject] = weights
    return replace(sample, weights=own).scaled()


def _sizes(spec: ModelSpec, equations: Mapping[str, EquationDesign]) -> np.ndarray:
    found = np.ones(len(spec.random_terms()))
    for k, term in enumerate(spec.random_terms()):
        own = equations[term.equations[0]]
        if term.covariate is not None and not own.binary[place := own.basis.slopes(spec)[term.covariate]]:
            found[k] = np.sqrt(np.average(own.matrix[:, place] ** 2, weights=own.row_exposure))
    return found


def _learned(
    records: RecordColumns, equation: str, rows: np.ndarray, like: Sequence[Basis]
) -> tuple[Basis, np.ndarray, np.ndarray]:
    """What `learn_basis` gives for an equation's rows. A term that is unknown in one of them is refused."""
    spec = records.spec
    needed = raw_columns(spec, spec.equations[equation].parsed(equation).names)
    where = f"Equation '{equation}', term"
    columns = {name: records.with_blanks(name, f"{where} '{name}'", rows) for name in needed}
    for name, column in columns.items():
        if column.isna().all():
            records.column(name, f"{where} '{name}'", rows)
    try:
        return learn_basis(spec, equation, columns, len(rows), like)
    except UnknownValueError as error:
        term = error.term.strip("`")
        records.refuse_unknown(error.rows, rows, f"{where} '{term}'", term, raw_columns(spec, error.names))
        raise


def build_design(
    spec: ModelSpec, source: Source, like: Mapping[str, Sequence[Basis]] | None = None
) -> Design:
    """Evaluate the model on the records, refusing rows that cannot be right. `like` is for `learn_basis`."""
    if source.frame.empty:
        raise ModelError(f"{source.name} has no rows.")
    if not source.has(spec.id):
        RecordColumns(source, spec).column(spec.id, "The model's id")
    source = with_subjects(spec, source)
    records = RecordColumns(source, spec)
    ids, survey, sample = source.ids(spec.id), Survey.of(spec.survey), None
    if survey:
        sample, unit = read_sample(source, survey, spec.id)
        weights = row_weights(source, survey)
        records.included = np.flatnonzero(weights > 0)
    records.included = records.meeting(spec.condition())
    rows_of = {names: _block_rows(records, names) for names in spec.blocks()}
    used = np.zeros(len(ids), bool)
    for rows in rows_of.values():
        used[rows] = True
    subject = np.full(len(ids), -1)
    subject[used], subjects = pd.factorize(ids[used], sort=True)
    if sample:
        own = np.zeros(len(subjects), np.int64)
        own[subject[used]] = unit[used]
        sample = with_weights(sample.of_units(own), subject[used], weights[used])

    exposures = {
        names: records.amounts(spec.exposure, f"Equation '{names[0]}'", rows, whole=False)
        if spec.exposure
        else np.ones(len(rows))
        for names, rows in rows_of.items()
    }
    equations, size = {}, 0
    for name, equation in spec.equations.items():
        names = next(names for names in rows_of if name in names)
        rows, where = rows_of[names], f"Equation '{name}'"
        events = records.amounts(equation.event, where, rows, whole=True)
        if equation.event in raw_columns(spec, equation.parsed(name).names):
            raise ModelError(f"{where}, term '{equation.event}': an event cannot predict itself. Remove it.")
        basis, matrix, row = _learned(records, name, rows, (like or {}).get(name, ()))
        place = slice(size, size := size + matrix.shape[1])
        equations[name] = EquationDesign(name, basis, matrix, row, events, exposures[names], place)
    if size > MAX_PARAMETERS:
        raise ModelError(
            f"The model has {size:,} coefficients; the limit is {MAX_PARAMETERS:,}. Use fewer terms."
        )

    blocks = []
    for names, rows in rows_of.items():
        members = tuple(equations[name] for name in names)
        records.refuse(
            sum(member.events for member in members) > exposures[names], rows,
            " and ".join(f"Equation '{name}'" for name in names),
            " + ".join(spec.equations[name].event for name in names), "counts more events than the exposure",
            "Correct it." if spec.exposure else "Each row is one period unless the model names its "
            "`exposure`.",
        )  # fmt: skip
        blocks.append(BlockDesign(members, family_of(spec, names[0]), rows, subject[rows], exposures[names]))
    subjects_of_rows = pd.Index(subjects).get_indexer(ids) if source.has(INTERVAL_MONTHS) else subject
    included = np.bincount(records.included, minlength=len(ids)) > 0
    return Design(
        spec,
        source,
        pd.Index(subjects),
        tuple(blocks),
        tuple(equations.values()),
        records.read,
        included,
        sample,
        *_areas(records, subject),
        _sizes(spec, equations),
        before_entry(records, blocks, subjects_of_rows),
    )
