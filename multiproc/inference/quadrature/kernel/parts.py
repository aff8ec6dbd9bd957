"""One part of a subject's log-likelihood at all her nodes, by the series or record by record.

A part is F(u), the sum of n * curve(X) over her records in one block. Every vector here has a lane for each
of LANES nodes, and `item` is the first slot of the subjects at hand.
"""

import math
from collections.abc import Iterator
from itertools import count, product
from typing import Any, NamedTuple

from multiproc.inference.quadrature.kernel.compiler import Count, IndexOutput, Indices, Output, Reals, Routine
from multiproc.inference.quadrature.kernel.elementary import exp, log
from multiproc.inference.quadrature.kernel.power_sums import power_table
from multiproc.inference.quadrature.kernel.series import TRACED, damping, excess, monomials
from multiproc.inference.quadrature.kernel.tracing import Index, Real, Variable, loop, total, when
from multiproc.model.families.curves import Curve


class Rows(NamedTuple):
    """A part's distinct records, sorted by slot."""

    effect: Indices  # of each equation in turn, as `Members` counts them; the number of effects for none
    first: Indices  # by slot
    slow: Indices  # where the linear predictors of the record's two patterns begin
    fast: Indices
    exposure: Reals
    covariate: Reals  # by record: what each effect with a numeric covariate multiplies


Members = tuple[tuple[bool, ...], ...]  # by equation and by effect in it: whether it has such a covariate


class Nodes(NamedTuple):
    """Working space for the nodes of a few subjects. Rows by effect or part are `stride` vectors apart.

    Each stage is taken for all of them in turn, so that the processor need not wait for one subject's long
    chain of results.
    """

    together: Count  # how many subjects
    apart: Count  # the vectors from one subject's space to the next's
    stride: Count
    effects: Count
    vectors: IndexOutput  # one number: how many vectors of nodes each has
    odds: Output  # by effect: exp(u); then a row of ones
    slope: Output  # by effect: the gradient of the log-integrand
    doubt: Output  # by part: the bound on the series' error
    log_mass: Output  # the log of the rule's weight times the integrand
    mass: Output  # the same without the log, and scaled to sum to 1
    ceiling: Output  # the parts' doubts in all; and then the most that the mass could be without the series
    curvature: Output  # (effects + 1, effects + 1) numbers: the mean second derivatives of the parts

    def each(self) -> Iterator[tuple[Index, "Nodes"]]:
        """A loop over the subjects, with each one's own space."""
        for k in loop(self.together):
            own = {name: getattr(self, name).after(k * self.apart) for name in SPACES}
            yield k, self._replace(**own)


SPACES = Nodes._fields[Nodes._fields.index("odds") :]


class _Series:
    """A subject's sums of n X^k as polynomials in the exp(u) of the part's equations."""

    def __init__(self, curve: Curve, equations: int, sums: Any, slot: Index) -> None:
        self.powers, self.width = monomials(curve, equations), power_table(curve, equations).shape[1]
        self.counts = [math.factorial(sum(p)) / math.prod(map(math.factorial, p)) for p in self.powers]
        own = sums.after(slot, self.width)
        self.coefficients = [(own[k] * count).spread() for k, count in enumerate(self.counts)]

    def at(self, odds: list[Any]) -> list[Any]:
        """Each monomial's value."""
        values = {(0,) * len(odds): 1.0}
        for powers in self.powers:
            k = next(k for k, power in enumerate(powers) if power)
            values[powers] = values[(*powers[:k], powers[k] - 1, *powers[k + 1 :])] * odds[k]
        return [values[powers] for powers in self.powers]

    def moment(self, degree: int, values: list[Any], *by: int) -> Any:
        """The sum of n X^degree, differentiated by the effects of the equations `by`."""
        terms = zip(self.powers, self.coefficients, values, strict=True)
        return sum(c * value * math.prod(p[k] for k in by) for p, c, value in terms if sum(p) == degree)


def has_series(curve: Curve, members: Members) -> bool:
    """A slope on a number changes an effect's odds from record to record."""
    return bool(monomials(curve, len(members))) and not any(map(any, members))


class _Effects:
    """The effects of a part's equations, at one subject's nodes."""

    def __init__(self, members: Members, rows: Rows, nodes: Nodes) -> None:
        self.members, self.rows, self.nodes = members, rows, nodes
        places = count()
        self.index = [[rows.effect[next(places)] for _ in own] for own in members]
        self._odds, self._slopes = (
            [[buffer.after(effect * nodes.stride) for effect in own] for own in self.index]
            for buffer in (nodes.odds, nodes.slope)
        )
        self.plain = [[1.0] * len(own) for own in members]

    def covariates(self, r: Index) -> list[list[Any]]:
        """What each multiplies in this record."""
        places, first = count(), r * sum(map(sum, self.members))
        return [
            [self.rows.covariate[first + next(places)] if each else 1.0 for each in own]
            for own in self.members
        ]

    def odds(self, j: Index, covariates: list[list[Any]]) -> list[Any]:
        """By equation."""
        return [
            math.prod(
                exp(log(each.vector(j)) * z.spread()) if isinstance(z, Real) else each.vector(j)
                for each, z in zip(own, values, strict=True)
            )
            for own, values in zip(self._odds, covariates, strict=True)
        ]

    def add_slope(self, k: int, j: Index, value: Any, covariates: list[list[Any]]) -> None:
        for each, z in zip(self._slopes[k], covariates[k], strict=True):
            each.add(j, value * z.spread() if isinstance(z, Real) else value)

    def add_curvature(self, entries: dict[tuple[int, int], Any], covariates: list[list[Any]]) -> None:
        """From the second derivatives by the equations' predictors."""
        for (k, other), entry in entries.items():
            for a, b in sorted({(k, other), (other, k)}):
                both = (zip(self.index[each], covariates[each], strict=True) for each in (a, b))
                for (row, y), (column, z) in product(*both):
                    self.nodes.curvature.add(row * (self.nodes.effects + 1) + column, entry * y * z, 1)


def _record_odds(rows: Rows, r: Index, eta: Any, equations: int) -> list[Any]:
    return [exp((eta[rows.slow[r] + k] + eta[rows.fast[r] + k]).spread()) for k in range(equations)]


@Routine
def subtract_part(
    curve: Curve,
    members: Members,
    *,
    item: Index,
    rows: Rows,
    eta: Reals,
    sums: Reals,
    summed_exactly: Indices,
    nodes: Nodes,
    number: Count,
) -> None:
    """Subtract F from `nodes.log_mass`. Under the series, the part's row of `nodes.doubt` is filled in."""
    equations = len(members)
    for k, own in nodes.each():
        slot, vectors, effects = item + k, nodes.vectors[0], _Effects(members, rows, own)
        if has_series(curve, members):
            with when(summed_exactly[slot].equals(0)):
                series, doubt = _Series(curve, equations, sums, slot), own.doubt.after(number * nodes.stride)
                for j in loop(vectors):
                    values = series.at(effects.odds(j, effects.plain))
                    m1, m2, m3, m4 = (series.moment(degree, values) for degree in (1, 2, 3, 4))
                    q = damping(m2, m3)
                    own.log_mass.add(j, q * m2 - m1)
                    doubt.put(j, bound := excess(q, m1, m2, m3, m4))
                    own.ceiling.add(j, bound)
        with when(summed_exactly[slot].equals(1)):
            for r in loop(rows.first[slot], rows.first[slot + 1]):
                record, periods = _record_odds(rows, r, eta, equations), rows.exposure[r].spread()
                covariates = effects.covariates(r)
                for j in loop(vectors):
                    x = sum(a * b for a, b in zip(record, effects.odds(j, covariates), strict=True))
                    own.log_mass.add(j, -periods * curve.value(x, TRACED))


class Gradients(NamedTuple):
    """Where a part's derivatives go."""

    weight: Reals  # by slot
    d_sums: Output  # by slot and monomial
    d_eta: Output  # added to
    row_score: Output  # by record and equation, under the exact sum: the mean of -dF / d eta
    row_information: Output  # and of the second derivative of F


def _differentiate_series(
    curve: Curve,
    series: _Series,
    pairs: list[tuple[int, int]],
    slot: Index,
    effects: _Effects,
    to: Gradients,
) -> None:
    """F = M1 - M2²/D with D = 2 M2 + 4 M3 / 3, so with q = M2 / D its gradient is
    dM1 + 2q (q - 1) dM2 + 4q²/3 dM3, and its Hessian adds -(2 / D) vv' with v = dM2 - q dD."""
    equations, nodes = len(series.powers[0]), effects.nodes
    used = [k for k, powers in enumerate(series.powers) if sum(powers) < 4]
    d_sums, curvature = {k: Variable() for k in used}, {pair: Variable() for pair in pairs}
    for j in loop(nodes.vectors[0]):
        values, mass = series.at(effects.odds(j, effects.plain)), nodes.mass.vector(j)
        m2, m3 = series.moment(2, values), series.moment(3, values)
        q = damping(m2, m3)
        by_degree = {1: 1.0, 2: 2.0 * q * (q - 1.0), 3: (4 / 3) * q * q}
        weighted = {degree: mass * each for degree, each in by_degree.items()}
        for k in used:
            d_sums[k].add(weighted[sum(series.powers[k])] * values[k])
        for k in range(equations):
            slope = sum(each * series.moment(d, values, k) for d, each in by_degree.items())
            effects.add_slope(k, j, -slope, effects.plain)
        if pairs:
            v = [
                (1.0 - 2.0 * q) * series.moment(2, values, k) - (4 / 3) * q * series.moment(3, values, k)
                for k in range(equations)
            ]
            scale = mass / (m2 + (2 / 3) * m3 + 1e-300) if curve.series_degree > 1 else 0.0
            for k, other in pairs:
                direct = sum(each * series.moment(d, values, k, other) for d, each in weighted.items())
                curvature[k, other].add(direct - scale * v[k] * v[other])
    own, weight = to.d_sums.after(slot, series.width), to.weight[slot]
    for k in used:
        own[k] = total(d_sums[k].get()) * (weight * -series.counts[k])
    effects.add_curvature({pair: total(each.get()) for pair, each in curvature.items()}, effects.plain)


def _differentiate_record(
    curve: Curve, own: list[Any], pairs: list[tuple[int, int]], r: Index, effects: _Effects, to: Gradients
) -> list[Any]:
    """With d_k the curve's derivative by u_k, its second is d_k (if k = l) + bend * d_k d_l. Returns the
    record's score for each equation."""
    equations, periods, nodes, covariates = (
        len(own),
        effects.rows.exposure[r],
        effects.nodes,
        effects.covariates(r),
    )
    first, second = [Variable() for _ in own], {pair: Variable() for pair in pairs}
    negative = (-periods).spread()
    for j in loop(nodes.vectors[0]):
        shares, mass = (
            [a * b for a, b in zip(own, effects.odds(j, covariates), strict=True)],
            nodes.mass.vector(j),
        )
        slope, bend = curve.slope_and_bend(sum(shares), TRACED)
        d = [share * slope for share in shares]
        for k in range(equations):
            effects.add_slope(k, j, negative * d[k], covariates)
            first[k].add(mass * d[k])
        for k, other in pairs:
            second[k, other].add(mass * d[k] * (bend * d[other] + float(k == other)))
    scores = [-periods * total(each.get()) for each in first]
    curvature = {pair: periods * total(each.get()) for pair, each in second.items()}
    effects.add_curvature(curvature, covariates)
    for k in range(equations if pairs else 0):
        to.row_score[r * equations + k], to.row_information[r * equations + k] = scores[k], curvature[k, k]
    return scores


@Routine
def differentiate_part(
    curve: Curve,
    members: Members,
    twice: bool,
    *,
    item: Index,
    rows: Rows,
    eta: Reals,
    sums: Reals,
    summed_exactly: Indices,
    nodes: Nodes,
    to: Gradients,
) -> None:
    """Subtract F's gradient from `nodes.slope`, and pass on its mean derivatives under `nodes.mass`.

    Only if `twice` does it add to `nodes.curvature` and fill in the records' scores and information.
    """
    equations = len(members)
    pairs = [(k, other) for k in range(equations) for other in range(k + 1)] if twice else []
    for number, own in nodes.each():
        slot, effects = item + number, _Effects(members, rows, own)
        if has_series(curve, members):
            with when(summed_exactly[slot].equals(0)):
                _differentiate_series(curve, _Series(curve, equations, sums, slot), pairs, slot, effects, to)
        with when(summed_exactly[slot].equals(1)):
            for r in loop(rows.first[slot], rows.first[slot + 1]):
                record = _record_odds(rows, r, eta, equations)
                for k, score in enumerate(_differentiate_record(curve, record, pairs, r, effects, to)):
                    to.d_eta.add(rows.slow[r] + k, score * to.weight[slot], 1)
                    to.d_eta.add(rows.fast[r] + k, score * to.weight[slot], 1)
