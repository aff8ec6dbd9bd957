"""A model and its records as arrays: who is at risk of what, for how long, with which covariates."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import qr

from multiproc.errors import ModelError, warn
from multiproc.files.source import Source, find_column
from multiproc.limits import MAX_PARAMETERS
from multiproc.model.basis import Basis, learn_basis, raw_columns
from multiproc.model.families.family import Family
from multiproc.model.formulas.expressions import Expression
from multiproc.model.formulas.special_terms import hazard_term
from multiproc.model.parameter_layout import CovarianceLayout, ParameterLayout
from multiproc.model.specification.spec import ModelSpec, family_of
from multiproc.uncertainty.design import Sample, Survey, read_sample
from multiproc.words import count, suggestion


@dataclass(frozen=True)
class EquationDesign:
    """One equation. `matrix` holds each distinct covariate row once, and `row` points into it."""

    name: str
    basis: Basis
    matrix: np.ndarray
    row: np.ndarray
    events: np.ndarray
    exposure: np.ndarray
    coefficients: slice  # its place among all the model's coefficients

    @cached_property
    def row_exposure(self) -> np.ndarray:
        return np.bincount(self.row, self.exposure, len(self.matrix))

    @cached_property
    def row_events(self) -> np.ndarray:
        return np.bincount(self.row, self.events, len(self.matrix))

    @cached_property
    def binary(self) -> np.ndarray:
        """Which columns hold only 0 and 1."""
        return ((self.matrix == 0) | (self.matrix == 1)).all(axis=0)

    @cached_property
    def triangle(self) -> np.ndarray:
        """R of the QR decomposition of the design, its rows weighted by their share of the exposure."""
        weighted = self.matrix * np.sqrt(self.row_exposure / self.exposure.sum())[:, None]
        width = self.matrix.shape[1]
        upper = qr(weighted, mode="raw", overwrite_a=True, check_finite=False)[1]
        return np.vstack([upper, np.zeros((width - len(upper), width))])


@dataclass(frozen=True)
class BlockDesign:
    """One binomial or multinomial: equations that share their records."""

    equations: tuple[EquationDesign, ...]
    family: Family
    records: np.ndarray  # positions in the table of records
    subject: np.ndarray
    exposure: np.ndarray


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

    def equation(self, name: str) -> EquationDesign:
        return next(each for each in self.equations if each.name == name)

    def block(self, name: str) -> BlockDesign:
        """That which holds this equation."""
        return next(block for block in self.blocks if any(each.name == name for each in block.equations))

    def slopes(self, name: str, rows: Any = slice(None)) -> dict[str, np.ndarray]:
        """What the random slopes of an equation multiply, in some of its records."""
        own = self.equation(name)
        return {term: own.matrix[own.row[rows], place] for term, place in own.basis.slopes(self.spec).items()}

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


class RecordColumns:
    """The records' columns, each read once, with complaints that name the equation."""

    def __init__(self, source: Source, spec: ModelSpec) -> None:
        self.source, self.spec = source, spec
        self.read: dict[str, pd.Series] = {}
        self.included = np.arange(len(source.frame))

    def column(self, name: str, where: str, rows: np.ndarray | None = None) -> pd.Series:
        if name not in self.read:
            known = self.source.frame.columns
            if find_column(known, name) is None:
                raise ModelError(
                    f"{where}: {self.source.name} has no column '{name}'. {suggestion(name, known)}"
                )
            self.read[name] = self.source.covariate(name)
        values = self.read[name] if rows is None else self.read[name].iloc[rows]
        if values.isna().any():
            self.refuse(
                values.isna(), rows, where, name, "is missing",
                "Fill it in, give it a category such as 'unknown', or remove those subjects.",
            )  # fmt: skip
        return values.reset_index(drop=True)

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
        columns = {name: self.column(name, condition.where, self.included) for name in condition.columns}
        chosen = condition.evaluate(columns, len(self.included))
        if chosen.dtype.kind not in "bif" or not np.isin(chosen, (0, 1)).all():
            raise ModelError(
                f"{condition.where}: `{condition.text}` is not true or false. Make it a comparison."
            )
        if not chosen.any():
            seen = "; ".join(f"{n} has {list(map(str, c.unique()[:6]))}" for n, c in columns.items())
            raise ModelError(
                f"{condition.where}: no row meets `{condition.text}` ({seen}). Check the condition."
            )
        for complaint in condition.unmatched(columns):
            warn(complaint)
        return self.included[np.flatnonzero(chosen)]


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
        "areas, make them unique.",
    )  # fmt: skip
    return pd.Index(areas), own


def _sizes(spec: ModelSpec, equations: Mapping[str, EquationDesign]) -> np.ndarray:
    found = np.ones(len(spec.random_terms()))
    for k, term in enumerate(spec.random_terms()):
        own = equations[term.equations[0]]
        if term.covariate is not None and not own.binary[place := own.basis.slopes(spec)[term.covariate]]:
            found[k] = np.sqrt(np.average(own.matrix[:, place] ** 2, weights=own.row_exposure))
    return found


def build_design(
    spec: ModelSpec, source: Source, like: Mapping[str, Sequence[Basis]] | None = None
) -> Design:
    """Evaluate the model on the records, refusing rows that cannot be right. `like` is for `learn_basis`."""
    if source.frame.empty:
        raise ModelError(f"{source.name} has no rows.")
    records = RecordColumns(source, spec)
    if not source.has(spec.id):
        records.column(spec.id, "The model's id")
    ids, survey, sample = source.ids(spec.id), Survey.of(spec.survey), None
    if survey:
        sample, unit = read_sample(source, survey, spec.id)
        records.included = np.flatnonzero(sample.weights[unit] > 0)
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
        sample = sample.of_units(own).scaled()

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
        needed = raw_columns(spec, equation.parsed(name).names)
        if equation.event in needed:
            raise ModelError(f"{where}, term '{equation.event}': an event cannot predict itself. Remove it.")
        columns = {column: records.column(column, f"{where}, term '{column}'", rows) for column in needed}
        basis, matrix, row = learn_basis(spec, name, columns, len(rows), (like or {}).get(name, ()))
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
    )
