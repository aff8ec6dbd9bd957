"""Whether the likelihood has a finite maximum, and which terms are to blame if it has none.

Move the coefficients along a direction d, and write e_k for the change that d makes in a record's linear
predictor of outcome k, with e = 0 for "no event". Under either link, and whatever the random effects, the
record's likelihood never falls along d exactly when

    e_j >= e_k    for each outcome j that the record holds, and every other outcome k.

A d that meets all these inequalities, one of them strictly, raises the likelihood for ever. Looking for
one is a linear programme: maximise the sum of the margins e_j - e_k, with none negative and d in a box.

Two things keep it cheap. A row of covariates with both an event and a period without one forces e_j = 0,
so d lies in the null space of such rows, which is usually empty. Otherwise the programme starts with a few
inequalities, and takes in others only when its answer breaks them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, solve_triangular

from multiproc.model.basis import formula_inputs, raw_columns
from multiproc.model.blocks import BlockDesign, EquationDesign
from multiproc.model.checks.cautions import Caution
from multiproc.model.design import Design
from multiproc.words import count, listing

# Directions are scaled so that a unit step moves the linear predictors by 1, in root mean square.
_ROUNDING = 1e-8  # a margin within this of zero is zero
_STRICT = 1e-5  # and one above this is positive
_BATCH = 200  # inequalities taken in at once
_MOST_FINDINGS = 5  # in one block

Term = tuple[int, int]  # an equation's place in its block, and a term's place in its formula


@dataclass(frozen=True)
class Separation:
    """Terms whose estimates run to infinity. If `of_categories`, they are all categories or flags."""

    finding: Caution
    of_categories: bool


def _places(equation: EquationDesign, term: list[str]) -> list[int]:
    names = equation.basis.columns
    return [names.index(name) for name in term if name in names]


def _groups(equation: EquationDesign) -> Iterator[tuple[str, np.ndarray]]:
    """Each set of rows that has a 0/1 column to itself, and each reference category."""
    names = equation.basis.columns
    for term in equation.basis.terms:
        places = _places(equation, term)
        if term == ["Intercept"] or not places or not equation.binary[places].all():
            continue
        for place in places:
            yield f", term '{names[place]}'", equation.matrix[:, place] == 1
        rest = ~equation.matrix[:, places].any(axis=1)
        if rest.any():
            yield f", the reference category of '{names[places[0]].split('[')[0]}'", rest


def _moves_alone(equation: EquationDesign, rows: np.ndarray) -> bool:
    """Whether the coefficients can change these rows' odds and no others'. That may take a constant."""
    share = equation.row_exposure * rows / equation.exposure.sum()
    explained = solve_triangular(equation.triangle, share @ equation.matrix, trans="T")
    return bool(explained @ explained >= (1 - 1e-6) * share.sum())


def one_sided_groups(equation: EquationDesign) -> Iterator[tuple[str, np.ndarray]]:
    """The plainest separation: categories with no events or nothing else, described, with their rows."""
    where = f"Equation '{equation.name}'"
    if equation.events.sum() == equation.exposure.sum():
        yield f"{where}: every period at risk has an event", np.ones(len(equation.matrix), bool)
        return
    for group, rows in _groups(equation):
        events, exposure = equation.row_events[rows].sum(), equation.row_exposure[rows].sum()
        if events in (0, exposure) and _moves_alone(equation, rows):
            kind = "an event in every one of its" if events else "no events in its"
            yield f"{where}{group}: {kind} {count(exposure, 'period')} at risk", rows


def _free_directions(equation: EquationDesign, pinned: np.ndarray, places: list[int]) -> np.ndarray:
    """As columns, a basis of the changes to the coefficients at `places` that move no pinned row."""
    basis = np.zeros((equation.matrix.shape[1], len(places)))
    if places:
        upper = np.linalg.qr(equation.triangle[:, places], mode="r")
        basis[places] = solve_triangular(upper, np.eye(len(places)))
    if not places or not len(pinned):
        return basis
    _, sizes, axes = np.linalg.svd(pinned @ basis)
    return basis @ axes[np.count_nonzero(sizes > _ROUNDING) :].T


class _Programme:
    """The inequalities of one block.

    The distinct rows of its equations are numbered end to end, and a last row of zeros stands for "no event".
    Each inequality is a pair of those numbers: the row in `higher` must not fall below the one in `lower`.
    """

    def __init__(self, block: BlockDesign) -> None:
        self.block, self.equations = block, block.equations
        self.starts = np.cumsum([0, *(len(each.matrix) for each in self.equations)])
        self.edges = np.cumsum([0, *(each.matrix.shape[1] for each in self.equations)])
        self.eventless = block.exposure > sum(each.events for each in self.equations)
        self.pinned = []  # for each equation, the few rows of a triangle that span all those pinned
        for each in self.equations:
            both = (each.row_events > 0) & (np.bincount(each.row, self.eventless, len(each.matrix)) > 0)
            self.pinned.append(np.linalg.qr(each.matrix[both], mode="r") if both.any() else each.matrix[:0])
        self.terms = [(k, t) for k, each in enumerate(self.equations) for t in range(len(each.basis.terms))]
        self.higher = self.lower = np.zeros(0, np.int64)

    def directions(self, terms: list[Term]) -> np.ndarray:
        bases = []
        for k, each in enumerate(self.equations):
            places = [p for own, t in terms if own == k for p in _places(each, each.basis.terms[t])]
            bases.append(_free_directions(each, self.pinned[k], places))
        return block_diag(*bases)

    def pairs(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each two outcomes, the records that hold the first, and the codes of their inequalities."""
        outcomes = [
            (each.events > 0, start + each.row)
            for start, each in zip(self.starts, self.equations, strict=False)
        ]
        outcomes.append((self.eventless, np.full(len(self.eventless), self.starts[-1])))
        for (held, higher), (_, lower) in permutations(outcomes, 2):
            yield np.flatnonzero(held), higher[held] * (self.starts[-1] + 1) + lower[held]

    def set_up(self) -> None:
        """List the inequalities, less those that a one-sided category makes strict by itself."""
        codes = pd.unique(np.concatenate([codes for _, codes in self.pairs()]))
        higher, lower = np.divmod(codes, self.starts[-1] + 1)
        rising, falling = np.zeros((2, self.starts[-1] + 1), bool)
        for start, each in zip(self.starts, self.equations, strict=False):
            for _, rows in one_sided_groups(each):
                (rising if each.row_events[rows].any() else falling)[start + np.flatnonzero(rows)] = True
        kept = ~rising[higher] & ~falling[lower]
        self.higher, self.lower = higher[kept], lower[kept]

    def _rows(self, numbers: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(numbers), self.edges[-1]))
        for k, each in enumerate(self.equations):
            own = (self.starts[k] <= numbers) & (numbers < self.starts[k + 1])
            rows[own, self.edges[k] : self.edges[k + 1]] = each.matrix[numbers[own] - self.starts[k]]
        return rows

    def _margins(self, direction: np.ndarray) -> np.ndarray:
        parts = zip(self.equations, np.split(direction, self.edges[1:-1]), strict=True)
        change = np.concatenate([*(each.matrix @ part for each, part in parts), [0.0]])
        return change[self.higher] - change[self.lower]

    def strict(self, terms: list[Term]) -> np.ndarray:
        """The inequalities that some direction in these terms makes strict, while breaking none."""
        from scipy.optimize import linprog

        basis, size, none = self.directions(terms), len(self.higher), np.zeros(len(self.higher), bool)
        if not basis.size or not size:
            return none
        rows = self.starts[-1] + 1
        net = np.bincount(self.higher, minlength=rows) - np.bincount(self.lower, minlength=rows)
        parts = zip(self.equations, np.split(net, self.starts[1:]), strict=False)
        gain = np.concatenate([part @ each.matrix for each, part in parts]) @ basis
        taken = none.copy()
        for kind in (self.higher == self.starts[-1], self.higher < self.starts[-1]):  # events may be rare
            among = np.flatnonzero(kind)
            taken[among[:: len(among) // _BATCH + 1]] = True
        while True:
            answer = linprog(
                -gain / max(np.abs(gain).max(), 1),
                A_ub=(self._rows(self.lower[taken]) - self._rows(self.higher[taken])) @ basis,
                b_ub=np.zeros(taken.sum()),
                bounds=(-1, 1),
                options={"presolve": False, "primal_feasibility_tolerance": _ROUNDING / 10},
            )
            if not answer.success or gain @ answer.x < _STRICT:
                return none
            margins = self._margins(basis @ answer.x)
            broken = np.flatnonzero((margins < -_ROUNDING) & ~taken)
            if not len(broken):
                return margins > _STRICT
            taken[broken[np.argsort(margins[broken])[:_BATCH]]] = True

    def remove_strict(self, terms: list[Term]) -> np.ndarray:
        """Drop every inequality that these terms can make strict. Returns the records that had one."""
        dropped = []
        while (strict := self.strict(terms)).any():
            dropped.append(self.higher[strict] * (self.starts[-1] + 1) + self.lower[strict])
            self.higher, self.lower = self.higher[~strict], self.lower[~strict]
        found = np.concatenate(dropped)
        return np.unique(np.concatenate([records[np.isin(codes, found)] for records, codes in self.pairs()]))

    def fewest(self, terms: list[Term]) -> list[Term]:
        """Some of these separating terms that still separate, and of which none but a constant can go."""
        for k, t in reversed(terms):
            fewer = [term for term in terms if term != (k, t)]
            if self.equations[k].basis.terms[t] != ["Intercept"] and self.strict(fewer).any():
                terms = fewer
        return terms


def _formula_term(design: Design, equation: EquationDesign, place: int) -> tuple[str, list[str], bool]:
    """A term's name, its variables, and whether it is made of categories and flags alone."""
    parsed = design.spec.equations[equation.name].parsed(equation.name)
    term = parsed.formula[place]
    flags = equation.binary[_places(equation, equation.basis.terms[place])].all()
    coded = all(factor.expr in equation.basis.categories for factor in term.factors)
    return str(term), parsed.names_in(term), bool(flags or coded)


def _cell(design: Design, equation: EquationDesign, names: list[str], records: np.ndarray) -> list[str]:
    """The value of each of these variables that is the same in all these rows of the table."""
    spec = design.spec
    needed = raw_columns(spec, spec.equations[equation.name].parsed(equation.name).names)
    columns = {name: design.column(name).iloc[records].reset_index(drop=True) for name in needed}
    frame = formula_inputs(spec, equation.name, columns, len(records))
    shared = {name: frame[name].iloc[0] for name in names if frame[name].nunique(dropna=False) == 1}
    return [f"{name} = {f'{v:g}' if isinstance(v, float) else v}" for name, v in shared.items()]


def _describe(design: Design, block: BlockDesign, terms: list[Term], records: np.ndarray, cell: bool) -> str:
    named, values = [], []
    for k, equation in enumerate(block.equations):
        own = [_formula_term(design, equation, t) for owner, t in terms if owner == k]
        titles = [f"'{title}'" for title, names, _ in own if names]
        if titles:
            named.append(f"Equation '{equation.name}', term{'s' * (len(titles) > 1)} {listing(titles)}")
            variables = [name for _, names, _ in own for name in names]
            values += _cell(design, equation, variables, block.records[records]) if cell else []
    who = " and ".join(named or [f"Equation '{each.name}'" for each in block.equations])
    exposure = block.exposure[records].sum()
    periods = f"{count(exposure, 'period')} at risk"
    periods += f" where {' and '.join(dict.fromkeys(values))}" if values else ""
    involved = [each for k, each in enumerate(block.equations) if any(o == k and t for o, t in terms)]
    events = sum(each.events[records].sum() for each in involved or block.equations)
    if events in (0, exposure) and cell:
        return f"{who}: {'an event in every one of' if events else 'no events in'} {periods}"
    return f"{who}: the outcome is predicted perfectly in {periods}"


def separations(design: Design) -> list[Separation]:
    """How estimates run to infinity, beyond `one_sided_groups`. The columns must have full rank."""
    found = []
    for block in design.blocks:
        programme = _Programme(block)
        if not programme.directions(programme.terms).size:
            continue
        programme.set_up()
        if not programme.strict(programme.terms).any():
            continue
        categories = [(k, t) for k, t in programme.terms if _formula_term(design, block.equations[k], t)[2]]
        for candidates in (categories, programme.terms):
            for _ in range(_MOST_FINDINGS):
                if not programme.strict(candidates).any():
                    break
                terms, cell = programme.fewest(candidates), candidates is categories
                records = programme.remove_strict(terms)
                names = tuple(equation.name for equation in block.equations)
                found.append(Separation(Caution(_describe(design, block, terms, records, cell), names), cell))
    return found
