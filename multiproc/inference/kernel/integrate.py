"""Integrating the effects out, for a group of subjects who are at risk in the same equations."""

from typing import NamedTuple

import numpy as np

from multiproc.inference.kernel.at_nodes import LARGEST_POWER, Rows, exact, series_gradient, series_value
from multiproc.inference.kernel.curves import ROUGH
from multiproc.inference.kernel.proposal import place_nodes, places, pull_back
from multiproc.inference.kernel.simd import (
    LANES,
    add_to,
    compiled,
    exp,
    full,
    get,
    larger,
    log,
    put,
    smaller,
    sqrt,
    total,
    where_below,
)

REACH = 3.5  # a polynomial must hold up to this many sds above a subject's mean
PART, KIND, EQUATIONS, FIRST_ROW = range(4)  # the columns of Group.parts


class Group(NamedTuple):
    """Subjects in batches of LANES. Arrays by batch end in an axis of lanes."""

    first: int  # the slot of its first subject
    effects: np.ndarray  # the n effects that its subjects touch
    parts: np.ndarray  # a row for each curve; from FIRST_ROW on, each equation's effect, or n for none
    counted: np.ndarray  # (batches, lanes): 1, or 0 for padding
    events: np.ndarray  # (batches, n, lanes)
    anchors: np.ndarray  # (batches, n, lanes, 2): the linear predictors that the quadratic moves with
    curvature: np.ndarray  # (batches, n, n, lanes): W
    tilt: np.ndarray  # (batches, n, lanes): h, were the anchors' linear predictors 0


class Scratch(NamedTuple):
    small: np.ndarray
    z: np.ndarray
    odds: np.ndarray
    d_u: np.ndarray
    value: np.ndarray
    terms: np.ndarray
    d_terms: np.ndarray
    lanes: np.ndarray
    turned: np.ndarray


class Shared(NamedTuple):
    """What the groups read from, and add to, together."""

    eta: np.ndarray
    d_eta: np.ndarray
    degree: int
    terms: np.ndarray  # by curve: where its monomials begin, and how many there are
    weights: np.ndarray  # each monomial's coefficient
    sums: np.ndarray  # (slots, monomials); each is replaced by its gradient
    has_sums: np.ndarray  # by curve
    log_likelihood: np.ndarray  # by slot


@compiled
def _load_quadratic(group: Group, batch: int, eta: np.ndarray, small: np.ndarray) -> None:
    n, anchors, curvature = len(group.effects), group.anchors, group.curvature
    w, h, _, m, _, _, _, _, _ = places(n)
    for i in range(n):
        for lane in range(LANES):
            small[(m + i) * LANES + lane] = eta[anchors[batch, i, lane, 0]] + eta[anchors[batch, i, lane, 1]]
    for i in range(n):
        linear = get(group.tilt, batch * n + i)
        for j in range(n):
            entry = get(curvature, (batch * n + i) * n + j)
            put(small, w + i * n + j, entry)
            linear -= entry * get(small, m + j)
        put(small, h + i, linear)


@compiled
def _move_anchors(group: Group, batch: int, small: np.ndarray, d_eta: np.ndarray) -> None:
    n, anchors = len(group.effects), group.anchors
    w, _, _, _, _, d_m, _, d_h, _ = places(n)
    for i in range(n):
        d_anchor = full(0.0)
        for j in range(n):
            d_anchor -= get(small, w + i * n + j) * get(small, d_h + j)
        put(small, d_m, d_anchor)
        for lane in range(LANES):
            d_eta[anchors[batch, i, lane, 0]] += small[d_m * LANES + lane]
            d_eta[anchors[batch, i, lane, 1]] += small[d_m * LANES + lane]


@compiled
def _turn(n: int, nodes: int, rotation: np.ndarray, rule: np.ndarray, turned: np.ndarray) -> None:
    for j in range(nodes):
        for i in range(n):
            entry = full(0.0)
            for k in range(n):
                entry += get(rotation, i * n + k) * get(rule, k * nodes + j)
            put(turned, i * nodes + j, entry)
        put(turned, n * nodes + j, get(rule, n * nodes + j))


@compiled
def _at_nodes(
    n: int, nodes: int, lower: np.ndarray, events: np.ndarray, rule: np.ndarray, scratch: Scratch
) -> None:
    """Place the nodes, and start each one's log-integrand with its weight, the prior and the events."""
    small, z, odds, value = scratch.small, scratch.z, scratch.odds, scratch.value
    _, _, t, m, _, _, _, _, _ = places(n)
    for j in range(nodes):
        put(value, j, get(rule, n * nodes + j))
        put(odds, n * nodes + j, full(1.0))
    for i in range(n):
        for j in range(nodes):
            standard = get(small, m + i)
            for k in range(i, n):
                standard += get(small, t + i * n + k) * get(rule, k * nodes + j)
            put(z, i * nodes + j, standard)
            effect = standard * lower[i, i]
            for k in range(i):
                effect += get(z, k * nodes + j) * lower[i, k]
            add_to(value, j, effect * get(events, i) - standard * standard * 0.5)
            put(odds, i * nodes + j, smaller(larger(effect, -LARGEST_POWER), LARGEST_POWER))
    for j in range(n * nodes):
        put(odds, j, exp(get(odds, j)))


@compiled
def _reach(n: int, lower: np.ndarray, small: np.ndarray, reach: np.ndarray) -> None:
    """Each effect's mean plus REACH sds."""
    _, _, t, m, _, _, _, _, _ = places(n)
    for i in range(n):
        mean, variance = full(0.0), full(0.0)
        for j in range(n):
            entry = full(0.0)
            for k in range(min(i, j) + 1):
                entry += get(small, t + k * n + j) * lower[i, k]
            variance += entry * entry
            mean += get(small, m + j) * lower[i, j]
        put(reach, i, mean + sqrt(variance) * REACH)
    put(reach, n, full(0.0))


@compiled
def _load_series(part: np.ndarray, subject: int, limit: float, shared: Shared, scratch: Scratch) -> bool:
    """Gather a batch's polynomial, if the odds are small enough for it."""
    if limit == 0 or not shared.has_sums[part[PART]]:
        return False
    terms, d_terms, sums = scratch.terms, scratch.d_terms, shared.sums
    at, count = shared.terms[part[PART], 0], shared.terms[part[PART], 1]
    for lane in range(LANES):
        for k in range(at, at + count):
            terms[k * LANES + lane] = sums[subject + lane, k]
    # The root of the sum of the highest powers is no less than the largest odds.
    largest = full(0.0)
    for k in range(part[EQUATIONS]):
        highest = get(terms, at + (shared.degree if k == 0 else count - 1))
        # A cubic is only ever a first approximation, so it may go by the powers' mean, not their sum.
        periods = get(terms, at) + 1e-300 if shared.degree == ROUGH else full(1.0)
        largest += exp(
            log(highest / periods + 1e-300) * (1 / shared.degree) + get(scratch.lanes, part[FIRST_ROW + k])
        )
    for k in range(at, at + count):
        put(terms, k, get(terms, k) * shared.weights[k])
        put(d_terms, k, full(0.0))
    return total(where_below(largest, limit, 0.0, 1.0)) == 0


@compiled
def _node_gradients(n: int, nodes: int, lower: np.ndarray, rule: np.ndarray, scratch: Scratch) -> None:
    """From the gradient for each node's effects, those for T and m, and L's direct part."""
    small, z, d_u, weight = scratch.small, scratch.z, scratch.d_u, scratch.value
    _, _, _, _, d_t, d_m, d_l, _, _ = places(n)
    for i in range(n):
        for k in range(i + 1):
            entry = full(0.0)
            for j in range(nodes):
                entry += get(d_u, i * nodes + j) * get(z, k * nodes + j)
            add_to(small, d_l + i * n + k, entry)
    for i in range(n):
        mean = full(0.0)
        for j in range(nodes):
            d_z = 0.0 - get(weight, j) * get(z, i * nodes + j)
            for k in range(i, n):
                d_z += get(d_u, k * nodes + j) * lower[k, i]
            put(z, i * nodes + j, d_z)
            mean += d_z
        put(small, d_m + i, mean)
        for k in range(i, n):
            entry = full(0.0)
            for j in range(nodes):
                entry += get(z, i * nodes + j) * get(rule, k * nodes + j)
            put(small, d_t + i * n + k, entry)


@compiled
def _normalise(value: np.ndarray, nodes: int, result: np.ndarray) -> None:
    """Turn the log-integrand into weights that sum to 1, and add the log of the integral to `result`."""
    peak, mass = get(value, 0), full(0.0)
    for j in range(nodes):
        peak = larger(peak, get(value, j))
    for j in range(nodes):
        weight = exp(get(value, j) - peak)
        put(value, j, weight)
        mass += weight
    add_to(result, 0, peak + log(mass))
    scale = 1.0 / mass
    for j in range(nodes):
        put(value, j, get(value, j) * scale)


@compiled
def _draw(n: int, nodes: int, scratch: Scratch, uniform: np.ndarray, drawn: np.ndarray) -> None:
    """Pick a node for each subject by its posterior weight, and record its effects."""
    for lane in range(LANES):
        j, passed = 0, scratch.value[lane]
        while passed < uniform[lane] and j < nodes - 1:
            j += 1
            passed += scratch.value[j * LANES + lane]
        for i in range(n):
            drawn[lane, i] = np.log(scratch.odds[(i * nodes + j) * LANES + lane])


@compiled
def integrate(
    group: Group,
    rules: np.ndarray,
    turns: np.ndarray,
    limits: np.ndarray,
    by_series: np.ndarray,
    lower: np.ndarray,
    records: Rows,
    shared: Shared,
    scratch: Scratch,
    d_lower: np.ndarray,
    gradient: bool,
    uniform: np.ndarray,
    drawn: np.ndarray,
) -> None:
    """Fill in the group's log-likelihoods and, if asked, gradients.

    `rules` and `turns` are from `rule_bank`, with each variant flattened. `limits` holds, by batch and curve,
    the largest odds for which to use the polynomial, and `by_series` is set to whether it was used. `lower`
    is Cholesky's factor of the group's covariance. Given `uniform` numbers by slot, it also draws each
    subject's effects.
    """
    n, nodes, parts = len(group.effects), rules.shape[1] // LANES // (len(group.effects) + 1), group.parts
    small, _, odds, d_u, value, terms, d_terms, lanes, turned = scratch
    eta, d_eta, d_sums = shared.eta, shared.d_eta, shared.sums
    _, _, _, _, _, _, d_l, _, _ = places(n)
    for batch in range(len(group.counted)):
        subject, rule, events = group.first + batch * LANES, rules[batch % len(rules)], group.events[batch]
        if len(turns):
            _turn(n, nodes, turns[batch], rule, turned)
            rule = turned
        result = shared.log_likelihood[subject : subject + LANES]
        _load_quadratic(group, batch, eta, small)
        place_nodes(n, lower, small, result)
        _at_nodes(n, nodes, lower, events, rule, scratch)
        _reach(n, lower, small, lanes)
        for p in range(len(parts)):
            by_series[batch, p] = _load_series(parts[p], subject, limits[batch, p], shared, scratch)

        for backwards in range(2 if gradient else 1):
            for p in range(len(parts)):
                at, rows = (
                    shared.terms[parts[p, PART], 0],
                    parts[p, FIRST_ROW : FIRST_ROW + parts[p, EQUATIONS]],
                )
                if not by_series[batch, p]:
                    part, kind = parts[p, PART], parts[p, KIND]
                    exact(
                        records,
                        part,
                        kind,
                        subject,
                        eta,
                        rows,
                        nodes,
                        odds,
                        value,
                        d_u,
                        d_eta,
                        lanes,
                        backwards == 1,
                    )
                elif backwards:
                    series_gradient(terms, d_terms, at, shared.degree, rows, nodes, odds, value, d_u)
                else:
                    series_value(terms, at, shared.degree, rows, nodes, odds, value)
            if not backwards:
                _normalise(value, nodes, result)
                for i in range(n + 1 if gradient else 0):
                    for j in range(nodes):
                        put(d_u, i * nodes + j, get(value, j) * get(events, i) if i < n else full(0.0))
        if len(uniform):
            _draw(n, nodes, scratch, uniform[subject:], drawn[subject:])
        if not gradient:
            continue

        for p in range(len(parts)):
            at, count = shared.terms[parts[p, PART], 0], shared.terms[parts[p, PART], 1]
            for lane in range(LANES):
                for k in range(at, at + count):
                    d_sums[subject + lane, k] = d_terms[k * LANES + lane] if by_series[batch, p] else 0.0
        for i in range(n * n):
            put(small, d_l + i, full(0.0))
        _node_gradients(n, nodes, lower, rule, scratch)
        pull_back(n, lower, small)
        _move_anchors(group, batch, small, d_eta)
        for i in range(n):
            for k in range(i + 1):
                d_lower[i, k] += total(get(small, d_l + i * n + k) * get(group.counted, batch))
