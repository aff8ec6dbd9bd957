"""Integrating the effects out, for a group of subjects who are at risk in the same blocks.

A subject's likelihood is the mass of her `placement.Normal`, times that normal's mean of exp(r), where
r(u) = (y - h)'u + u'Wu/2 - F(u) is what the quadratic leaves of her log-likelihood. The small matrices are
computed for a batch of LANES subjects at once, and the nodes for one subject at a time.
"""

from typing import Any, NamedTuple

import numpy as np

from multiproc.inference.quadrature.kernel.compiler import (
    Count,
    IndexOutput,
    Indices,
    Output,
    Reals,
    Routine,
    Routines,
)
from multiproc.inference.quadrature.kernel.elementary import exp, first_lane, largest, log
from multiproc.inference.quadrature.kernel.parts import Nodes
from multiproc.inference.quadrature.kernel.placement import Normal, place
from multiproc.inference.quadrature.kernel.tracing import (
    LANES,
    Buffer,
    Index,
    Variable,
    exceeds,
    local,
    loop,
    pull_back,
    repeating,
    symbols,
    total,
    when,
    where_below,
)

VALUES, GRADIENT, SCORES = "values", "gradient", "scores"  # the tasks
_NEGLIGIBLE = -200.0  # a node this far below the highest gets no mass, which keeps denormal numbers out


class Subjects(NamedTuple):
    """A group. Arrays by batch end in an axis of lanes."""

    first_slot: Count
    batches: Count
    effect: Indices  # the n effects that they touch
    events: Reals  # (batches, n): y
    curvature: Reals  # (batches, n, n): W
    tilt: Reals  # (batches, n): h + W (anchors times coefficients)
    anchors: Reals  # (batches, columns)
    first_column: Indices  # by effect
    coefficient: Indices  # by column
    rotation: Reals  # (batches, n, n)


class Rule(NamedTuple):
    vectors: Count
    nodes: Reals  # (vectors, n + 1): x, then the log weight


class Parts(NamedTuple):
    """The parts that a group has."""

    size: Count
    number: Indices  # among all parts
    subtract: Routines
    differentiate: Routines
    slots: Count
    tolerance: Reals  # one number: the most that the series may add to one subject's part
    always_exact: Indices  # (all parts, slots)
    summed_exactly: IndexOutput  # the same, with those added for whom the series was not good enough
    doubt: Reals  # by part, as `subtract` leaves it


class Results(NamedTuple):
    log_likelihood: Output  # by slot
    d_covariance: Output  # (effects, effects) vectors, added to; the two triangles belong together
    d_coefficients: Output  # vectors, added to: the gradient through the anchors
    drawn_odds: Output  # (slots, effects), under VALUES: exp(u) at the node that `uniform` picks


class Moments(NamedTuple):
    """Under SCORES, what her records say of a subject's effects. Each is by batch."""

    mean: Output
    variance: Output
    slope: Output  # the mean gradient of her log-likelihood
    curvature: Output  # the mean of minus its Hessian
    covariance_score: Output
    anchor_score: Output


class _Exchange:
    """Carries arrays between a batch's vectors and one subject's numbers."""

    def __init__(self, shape: tuple[int, ...], values: np.ndarray | None = None) -> None:
        self.shape, self.buffer = shape, local(int(np.prod(shape)))
        if values is not None:
            self.buffer.put_array(0, values)

    def of(self, lane: Index) -> np.ndarray:
        own = self.buffer.after(lane, 1)
        return symbols(self.shape, (own[k * LANES].spread() for k in range(int(np.prod(self.shape)))))

    def set(self, lane: Index, values: np.ndarray) -> None:
        own = self.buffer.after(lane, 1)
        for k, value in enumerate(values.flat):
            own[k * LANES] = value

    def batch(self) -> np.ndarray:
        return self.buffer.array(0, *self.shape)


def _start_nodes(rule: Rule, nodes: Nodes, rows: list[Index], subject: list[np.ndarray]) -> None:
    """Place the nodes, and start r and its gradient with everything but F."""
    mean, root, excess_events, curvature = subject
    n = len(mean)
    for j in loop(rule.vectors):
        node = rule.nodes.array(j, n + 1)
        u = symbols(n, (sum(root[k] * node[:n], mean[k]) for k in range(n)))
        slope = symbols(n, (sum(curvature[k] * u, excess_events[k]) for k in range(n)))
        nodes.log_mass.put(j, node[n] + 0.5 * sum(u * (slope + excess_events)))
        nodes.ceiling.put(j, 0.0)
        for k, row in enumerate(rows):
            nodes.odds.put(row + j, exp(u[k]))
            nodes.slope.put(row + j, slope[k])


def _normalise(rule: Rule, nodes: Nodes) -> Any:
    """Fill in `nodes.mass` and `nodes.ceiling`. Returns the log of the sum of exp(`nodes.log_mass`)."""
    highest, mass = Variable(-np.inf), Variable()
    for j in loop(rule.vectors):
        value, before = nodes.log_mass.vector(j), highest.get()
        highest.set(where_below(before, value, value, before))
    peak = largest(highest.get())
    for j in loop(rule.vectors):
        below = nodes.log_mass.vector(j) - peak
        own = where_below(below, _NEGLIGIBLE, 0.0, exp(below))
        nodes.mass.put(j, own)
        most = below + nodes.ceiling.vector(j)
        nodes.ceiling.put(j, where_below(most, _NEGLIGIBLE, 0.0, exp(where_below(most, 50.0, most, 50.0))))
        mass.add(own)
    summed = total(mass.get()).spread()
    scale = 1.0 / summed
    for j in loop(rule.vectors):
        for each in (nodes.mass, nodes.ceiling):
            each.put(j, each.vector(j) * scale)
    return first_lane(peak + log(summed))


def _weigh_nodes(
    rule: Rule, parts: Parts, nodes: Nodes, slot: Index, rows: list[Index], subject: list[np.ndarray]
) -> Any:
    """The log of the mean of exp(r). A part whose series may be too far out is summed again exactly."""
    for p in loop(parts.size):
        at = parts.number[p] * parts.slots + slot
        parts.summed_exactly[at] = parts.always_exact[at]
    result = Variable(width=1)
    with repeating() as again:
        _start_nodes(rule, nodes, rows, subject)
        for p in loop(parts.size):
            parts.subtract.call(p, slot)
        result.set(_normalise(rule, nodes))
        for p in loop(parts.size):
            at = parts.number[p] * parts.slots + slot
            with when(parts.summed_exactly[at].equals(0)):
                doubt, bound = parts.doubt.after(parts.number[p] * nodes.stride), Variable()
                for j in loop(rule.vectors):
                    own = doubt.vector(j)
                    bound.add(nodes.ceiling.vector(j) * where_below(own, 1.0, own, 1.0))
                with when(exceeds(total(bound.get()), parts.tolerance[0])):
                    parts.summed_exactly[at] = 1
                    again.set(1.0)
    return result.get()


def _draw(
    rule: Rule, nodes: Nodes, rows: list[Index], effects: list[Index], uniform: Any, drawn: Buffer
) -> None:
    """Pick a node by its mass, unless `uniform` is negative."""
    with when(exceeds(uniform, -0.5)):
        left = Variable(uniform + 1e-300, 1)
        for j in loop(rule.vectors * LANES):
            with when(exceeds(left.get(), 0.0)):
                left.add(-nodes.mass[j])
                for row, effect in zip(rows, effects, strict=True):
                    drawn[effect] = nodes.odds[row * LANES + j]


def _means(rule: Rule, nodes: Nodes, rows: list[Index], terms: Any) -> list[np.ndarray]:
    """The means under `nodes.mass` of some arrays, which `terms` gives times the mass."""
    n = len(rows)
    sums = [
        symbols(each.shape, (Variable() for _ in each.flat)) for each in terms(0.0, np.zeros(n), np.zeros(n))
    ]
    for j in loop(rule.vectors):
        slope = symbols(n, (nodes.slope.vector(row + j) for row in rows))
        found = terms(nodes.mass.vector(j), rule.nodes.array(j, n + 1)[:n], slope)
        for variables, values in zip(sums, found, strict=True):
            for variable, value in zip(variables.flat, values.flat, strict=True):
                variable.add(value)
    return [symbols(each.shape, (total(variable.get()) for variable in each.flat)) for each in sums]


def _gradient_terms(mass: Any, x: np.ndarray, slope: np.ndarray) -> list[np.ndarray]:
    return [x * mass, slope * mass, np.outer(slope * mass, x)]


def _score_terms(mass: Any, x: np.ndarray, slope: np.ndarray) -> list[np.ndarray]:
    return [
        x * mass,
        slope * mass,
        _mirrored(np.outer(slope * mass, slope)),
        _mirrored(np.outer(x * mass, x)),
    ]


def _mirrored(matrix: np.ndarray) -> np.ndarray:
    """The lower triangle in both halves, so that the upper one is never computed."""
    return np.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


def _scores(normal: Normal, curvature: np.ndarray, linear: np.ndarray, means: list[np.ndarray]) -> Moments:
    """The derivatives of the integral itself, rather than of the rule. docs/likelihood.md derives them."""
    mean_x, mean_slope, slope_squares, x_squares, parts_curvature = means
    variance = _mirrored(normal.root @ normal.root.T)
    keep = np.eye(len(linear)) - curvature @ variance
    offset = normal.root @ mean_x
    central = linear - curvature @ normal.mean
    slope = central + keep @ mean_slope
    residual = slope_squares - np.outer(mean_slope, mean_slope) + curvature - parts_curvature
    return Moments(
        mean=normal.mean + offset,
        variance=(normal.root @ x_squares * normal.root).sum(axis=1) - offset * offset,
        slope=mean_slope + central - curvature @ offset,
        curvature=parts_curvature,
        covariance_score=_mirrored((np.outer(slope, slope) + keep @ (residual @ keep.T - curvature)) * 0.5),
        anchor_score=curvature @ (offset - variance @ mean_slope),
    )


@Routine
def integrate(
    n: int,
    task: str,
    *,
    coefficients: Reals,
    covariance: Reals,
    weight: Reals,
    uniform: Reals,
    subjects: Subjects,
    rule: Rule,
    parts: Parts,
    nodes: Nodes,
    results: Results,
    moments: Moments,
) -> None:
    """Fill in the group's log-likelihoods, without the events' linear predictors, and what the task adds.

    GRADIENT differentiates the rule exactly, as a sampler needs. SCORES estimates the derivatives of the true
    integral, which stay regular where the covariance is singular.
    """
    effects = [subjects.effect[k] for k in range(n)]
    rows, nodes.vectors[0] = [effect * nodes.stride for effect in effects], rule.vectors
    places = symbols((n, n), (a * nodes.effects + b for a in effects for b in effects))
    square = symbols((n, n), (a * (nodes.effects + 1) + b for a in effects for b in effects))
    for batch in loop(subjects.batches):
        first = subjects.first_slot + batch * LANES
        anchors, shifts = subjects.anchors.after(batch * subjects.first_column[n]), []
        for k in range(n):
            shifts.append(Variable())
            for c in loop(subjects.first_column[k], subjects.first_column[k + 1]):
                shifts[k].add(anchors.vector(c) * coefficients[subjects.coefficient[c]])
        shift = symbols(n, (each.get() for each in shifts))
        prior = symbols((n, n), (covariance[at].spread() for at in places.flat))
        curvature = _mirrored(subjects.curvature.array(batch, n, n))
        linear = subjects.tilt.array(batch, n) - curvature @ shift
        normal = place(prior, curvature, linear)
        normal = normal._replace(root=normal.root @ subjects.rotation.array(batch, n, n))
        excess_events = subjects.events.array(batch, n) - linear

        given = [_Exchange(each.shape, each) for each in (normal.mean, normal.root, excess_events, curvature)]
        terms = _gradient_terms if task == GRADIENT else _score_terms
        shapes = [(n,), (n,), *[(n, n)] * (1 if task == GRADIENT else 3)]
        found = [_Exchange(shape) for shape in shapes]
        for lane in loop(LANES):
            slot = first + lane
            subject = [each.of(lane) for each in given]
            results.log_likelihood[slot] = _weigh_nodes(rule, parts, nodes, slot, rows, subject)
            if task == VALUES:
                _draw(
                    rule,
                    nodes,
                    rows,
                    effects,
                    uniform[slot],
                    results.drawn_odds.after(slot * nodes.effects, 1),
                )
                continue
            for at in square.flat if task == SCORES else ():
                nodes.curvature[at] = 0.0
            for p in loop(parts.size):
                parts.differentiate.call(p, slot)
            means = _means(rule, nodes, rows, terms)
            if task == SCORES:
                means.append(symbols((n, n), (nodes.curvature[at] for at in square.flat)))
            for exchange, values in zip(found, means, strict=True):
                exchange.set(lane, values)
        results.log_likelihood.after(first, 1).add(0, normal.log_mass)
        if task == VALUES or not n:
            continue

        means = [each.batch() for each in found]
        if task == GRADIENT:
            mean_x, mean_slope, slope_by_x = means
            seeds = [
                (normal.log_mass, 1.0),
                *zip(normal.mean, mean_slope, strict=True),
                *zip(normal.root.flat, slope_by_x.flat, strict=True),
                *zip(excess_events, normal.mean + normal.root @ mean_x, strict=True),
            ]
            d_prior, d_shift = pull_back(seeds, (prior, shift))
        else:
            own = _scores(normal, curvature, linear, means)
            for buffer, values in zip(moments, own, strict=True):
                buffer.put_array(batch, values)
            d_prior, d_shift = own.covariance_score, own.anchor_score
        weights = weight.after(first, 1).vector(0)
        for at, value in zip(places.flat, d_prior.flat, strict=True):
            results.d_covariance.add(at, value * weights)
        for k, value in enumerate(d_shift * weights):
            for c in loop(subjects.first_column[k], subjects.first_column[k + 1]):
                results.d_coefficients.add(subjects.coefficient[c], anchors.vector(c) * value)
