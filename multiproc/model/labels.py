"""How each coefficient is named and grouped in a table."""

import re
from collections import Counter
from dataclasses import dataclass

from multiproc.files.source import as_text
from multiproc.model.basis import Basis
from multiproc.model.formulas.special_terms import hazard_term
from multiproc.model.specification.spec import ModelSpec
from multiproc.model.specification.variables import Variable

_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class TermLabel:
    term: str
    section: str
    heading: str  # shared by the rows of one variable; empty for a row that stands alone
    label: str
    reference: str | None = None  # the category that it is compared with
    variable: str = ""  # the one that it rests on, unless it is an interaction
    curve: str = ""  # the variable of the spline or polynomial that it is a piece of

    def in_full(self) -> str:
        """The label for where it stands without its heading."""
        return f"{self.heading.split(' (ref. = ')[0]}: {self.label}" if self.heading else self.label


def _pretty(expression: str) -> str:
    """`I(t ** 2)` as t²."""
    inner = re.fullmatch(r"I\((.*)\)", expression)
    text = inner[1] if inner else expression
    return re.sub(r" \*\* (\d+)$", lambda power: power[1].translate(_SUPERSCRIPTS), text)


def variable_label(spec: ModelSpec, name: str) -> str:
    return spec.variables.get(name, Variable()).label or spec.labels.get(name, name)


def term_labels(spec: ModelSpec, basis: Basis) -> list[TermLabel]:
    """The labels of an equation's coefficients, in the order of the formula with the constant last."""
    parsed = spec.equations[basis.equation].parsed(basis.equation)
    own = {key.replace(" ", ""): text for key, text in spec.labels.items()}

    def variable(factor: str) -> tuple[str, Variable]:
        """The one name that a factor rests on, with its declaration."""
        names = parsed.factors[factor].columns
        name = names[0] if len(names) == 1 else factor
        return name, spec.variables.get(name, Variable())

    def title(factor: str) -> str:
        name, declared = variable(factor)
        if parsed.factors[factor].plain_column == name:
            return own.get(factor.replace(" ", "")) or declared.label or own.get(name, name)
        return own.get(factor.replace(" ", "")) or _pretty(factor)

    def parts(column: str, factors: list[str]) -> list[tuple[str, str | None]]:
        """Each factor of a column, with its level or its number in a basis."""
        pattern = ":?".join(rf"(?:{re.escape(factor)}(?:\[(?:T\.)?(.*?)\])?)?" for factor in factors)
        found = re.fullmatch(pattern, column, re.DOTALL)
        levels = found.groups() if found else [None] * len(factors)
        return [(f, level) for f, level in zip(factors, levels, strict=True) if f in column]

    terms = [
        ([factor.expr for factor in term.factors if factor.expr in parsed.factors], columns)
        for term, columns in zip(parsed.formula, basis.terms, strict=True)
    ]
    numeric = [
        (factors[0], columns)
        for factors, columns in terms
        if len(factors) == 1 and factors[0] not in basis.categories
    ]
    rows_of = Counter(variable(factor)[0] for factor, columns in numeric for _ in columns)

    def curve(factors: list[str]) -> str:
        """A spline's variable, or that of a number which stands alone in several powers."""
        for factor in (each for each in factors if each not in basis.categories):
            name = variable(factor)[0]
            in_powers = len(factors) == 1 and name in powers
            if name in parsed.names and (parsed.factors[factor].is_basis or in_powers):
                return name
        return ""

    powers = {variable(factor)[0] for factor, _ in numeric if parsed.factors[factor].is_power}
    powers = {name for name in powers if rows_of[name] > 1}
    labels, constant = [], []
    for factors, columns in terms:
        for column in (column for column in columns if column not in basis.empty):
            given = own.get(column.replace(" ", ""))
            if not factors:
                constant.append(TermLabel(column, "", "", given or "Constant"))
                continue
            name, declared = variable(factors[0])
            pieces = parts(column, factors)
            section, heading, level = declared.section or "", "", pieces[0][1] if pieces else None
            left: list[str] = []
            if len(factors) > 1:
                section = "Interactions" if any(variable(f)[1].section for f in factors) else ""
                label = " × ".join(
                    title(f) if each is None else f"{title(f)}: {variable(f)[1].level_label(each)}"
                    for f, each in pieces
                )
            elif factors[0] in basis.categories:
                shown = {parts(each, factors)[0][1] for each in columns}
                left = [text for text in map(as_text, basis.categories[factors[0]]) if text not in shown]
                reference = f" (ref. = {declared.level_label(left[0])})" if len(left) == 1 else ""
                heading, label = title(factors[0]) + reference, declared.level_label(level or column)
            elif rows_of[name] > 1:
                heading = declared.label or own.get(name, name)
                label = _pretty(factors[0]) + (f" [{level}]" if level else "")
            else:
                label = title(factors[0])
            base, alone = left[0] if left else None, name if len(factors) == 1 else ""
            labels.append(TermLabel(column, section, heading, given or label, base, alone, curve(factors)))
    for source in parsed.hazards:
        term = hazard_term(source)
        labels.append(TermLabel(term, "", "", own.get(term) or f"Log-hazard of {spec.label_of(source)}"))
    sections = list(dict.fromkeys(each.section for each in labels))
    return sorted(labels, key=lambda each: sections.index(each.section)) + constant
