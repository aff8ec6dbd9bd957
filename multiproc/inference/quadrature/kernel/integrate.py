"""Integrating the effects out, for a group of subjects who are at risk in the same blocks.

A subject's likelihood is the mass of her `placement.Normal`, times that normal's mean of exp(r), where
r(u) = (y - h)'u + u'Wu/2 - F(u) is what the quadratic leaves of her log-likelihood. The small matrices are
computed for a batch of LANES subjects at once, and the nodes for one subject at a time.
"""

from typing import Any, NamedTuple

import numpy as np

from multiproc.inference.quadrature.kernel.compiler import (
    Count,
    Indices,
    Output,
    Reals,
    Routine,
)
from multiproc.inference.quadrature.kernel.elementary import log
from multiproc.inference.quadrature.kernel.nodes import Exchange, Parts, Rule, draw, means, weigh_nodes
from multiproc.inference.quadrature.kernel.parts import Nodes
from multiproc.inference.quadrature.kernel.placement import Normal, place
from multiproc.inference.quadrature.kernel.tracing import (
    LANES,
    Index,
    Variable,
    local,
    loop,
    pull_back,
    symbols,
)

VALUES, GRADIENT, SCORES = "values", "gradient", "scores"  # the tasks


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


class Results(NamedTuple):
    log_likelihood: Output  # by slot
    d_covariance: Output  # (effects, effects) vectors, added to; the two triangles belong together
    d_coefficients: Output  # vectors, added to: the gradient through the anchors
    drawn_odds: Output  # (slots, effects), under VALUES: exp(u) at the node that `uniform` picks
    d_offset: Output  # (effects, slots), not weighted


class Moments(NamedTuple):
    """Under SCORES, what her records say of a subject's effects. Each is by batch."""

    mean: Output
    variance: Output
    slope: Output  # the mean gradient of her log-likelihood
    curvature: Output  # the mean of minus its Hessian
    covariance_score: Output
    anchor_score: Output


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


def _scores(normal: Normal, curvature: np.ndarray, linear: np.ndarray, averages: list[np.ndarray]) -> Moments:
    """The derivatives of the integral itself, rather than of the rule. docs/likelihood.md derives them."""
    mean_x, mean_slope, slope_squares, x_squares, parts_curvature = averages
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


def _differentiate(
    task: str,
    rule: Rule,
    parts: Parts,
    nodes: Nodes,
    first: Index,
    lane: Index,
    effects: list[Index],
    found: list[Exchange],
) -> None:
    """Differentiate the parts, and leave in `found` the means over the nodes that the task needs."""
    rows, n = [effect * nodes.stride for effect in effects], len(effects)
    square = [a * (nodes.effects + 1) + b for a in effects for b in effects] if task == SCORES else []
    for _, own in nodes.each():
        for at in square:
            own.curvature[at] = 0.0
    for p in loop(parts.size):
        parts.differentiate.call(p, first + lane)
    for k, own in nodes.each():
        values = means(rule, own, rows, _gradient_terms if task == GRADIENT else _score_terms)
        if task == SCORES:
            values.append(symbols((n, n), (own.curvature[at] for at in square)))
        for exchange, each in zip(found, values, strict=True):
            exchange.set(lane + k, each)


@Routine
def integrate(
    n: int,
    task: str,
    *,
    coefficients: Reals,
    covariance: Reals,
    weight: Reals,
    uniform: Reals,
    offsets: Reals,
    subjects: Subjects,
    rule: Rule,
    parts: Parts,
    nodes: Nodes,
    results: Results,
    moments: Moments,
) -> None:
    """Fill in the group's log-likelihoods, without the events' linear predictors, and what the task adds.

    GRADIENT differentiates the rule exactly, as a sampler needs. SCORES estimates the derivatives of the true
    integral, which stay regular where the covariance is singular. `offsets`, by effect and slot, are added to
    her effects.
    """
    effects = [subjects.effect[k] for k in range(n)]
    rows, nodes.vectors[0] = [effect * nodes.stride for effect in effects], rule.vectors
    places = symbols((n, n), (a * nodes.effects + b for a in effects for b in effects))
    for batch in loop(subjects.batches):
        first = subjects.first_slot + batch * LANES
        anchors, shifts = subjects.anchors.after(batch * subjects.first_column[n]), []
        for e in range(n):
            shifts.append(Variable())
            for c in loop(subjects.first_column[e], subjects.first_column[e + 1]):
                shifts[e].add(anchors.vector(c) * coefficients[subjects.coefficient[c]])
        shift = symbols(n, (each.get() for each in shifts))
        prior = symbols((n, n), (covariance[at].spread() for at in places.flat))
        curvature = _mirrored(subjects.curvature.array(batch, n, n))
        slots = [effect * parts.slots + first for effect in effects]
        offset = symbols(n, (offsets.after(at, 1).vector(0) for at in slots))
        linear = subjects.tilt.array(batch, n) - curvature @ (shift + offset)
        normal = place(prior, curvature, linear)
        normal = normal._replace(root=normal.root @ subjects.rotation.array(batch, n, n))
        events = subjects.events.array(batch, n)
        excess_events = events - linear

        given = [
            Exchange(each.shape, each)
            for each in (normal.mean, normal.root, excess_events, curvature, offset)
        ]
        found = [Exchange(shape) for shape in [(n,), (n,), *[(n, n)] * (1 if task == GRADIENT else 3)]]
        peaks, sums = local(1), local(1)
        for lane in loop(0, LANES, nodes.together):
            weigh_nodes(rule, parts, nodes, first, lane, rows, given, peaks, sums)
            if task == VALUES:
                for k, own in nodes.each():
                    slot = first + lane + k
                    draw(
                        rule,
                        own,
                        rows,
                        effects,
                        uniform[slot],
                        results.drawn_odds.after(slot * nodes.effects, 1),
                    )
            else:
                _differentiate(task, rule, parts, nodes, first, lane, effects, found)
        value = normal.log_mass + peaks.vector(0) + log(sums.vector(0)) + sum(events * offset)
        results.log_likelihood.after(first, 1).put(0, value)
        if task == VALUES or not n:
            continue

        averages = [each.batch() for each in found]
        if task == GRADIENT:
            mean_x, mean_slope, slope_by_x = averages
            mean = normal.mean + normal.root @ mean_x
            seeds = [
                (normal.log_mass, 1.0),
                *zip(normal.mean, mean_slope, strict=True),
                *zip(normal.root.flat, slope_by_x.flat, strict=True),
                *zip(excess_events, mean, strict=True),
            ]
            d_prior, d_shift = pull_back(seeds, (prior, shift))
            slope = mean_slope + linear - curvature @ mean
        else:
            scores = _scores(normal, curvature, linear, averages)
            for buffer, values in zip(moments, scores, strict=True):
                buffer.put_array(batch, values)
            d_prior, d_shift, slope = scores.covariance_score, scores.anchor_score, scores.slope
        for at, value in zip(slots, slope + d_shift, strict=True):
            results.d_offset.after(at, 1).put(0, value)
        weights = weight.after(first, 1).vector(0)
        for at, value in zip(places.flat, d_prior.flat, strict=True):
            results.d_covariance.add(at, value * weights)
        for e, value in enumerate(d_shift * weights):
            for c in loop(subjects.first_column[e], subjects.first_column[e + 1]):
                results.d_coefficients.add(subjects.coefficient[c], anchors.vector(c) * value)
