"""The likelihood under a rule, in plain NumPy, one subject and one record at a time.

It is far too slow to fit with. It says what the kernel must compute, and tests hold the kernel to it: change
this first. It takes each subject's stored quadratic and rotation from the `Likelihood`, and all else from the
design.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from multiproc.inference.quadrature import rules
from multiproc.inference.quadrature.kernel.placement import JITTER, LEAST_VARIANCE
from multiproc.inference.quadrature.likelihood import Likelihood
from multiproc.model.blocks import BlockDesign
from multiproc.model.design import Design
from multiproc.model.parameter_layout import Point
from multiproc.model.specification.terms import linear_predictor


class Nodes(NamedTuple):
    effects: np.ndarray  # (nodes, the group's effects)
    log_weights: np.ndarray  # for integrating against the prior


def place_nodes(
    covariance: np.ndarray, curvature: np.ndarray, linear: np.ndarray, rotation: np.ndarray, rule: rules.Nodes
) -> Nodes:
    """With u = L z, the prior and the quadratic h'u - u'Wu/2 make z normal, with precision I + L'WL."""
    x, weights = rule
    lower = np.linalg.cholesky(covariance + np.diag(np.diag(covariance) * JITTER + LEAST_VARIANCE))
    precision = np.eye(len(linear)) + lower.T @ curvature @ lower
    root = np.linalg.inv(np.linalg.cholesky(precision)).T
    z = np.linalg.solve(precision, lower.T @ linear) + x @ (root @ rotation).T
    log_ratio = ((x**2).sum(axis=1) - (z**2).sum(axis=1)) / 2 + np.log(np.diag(root)).sum()
    return Nodes(z @ lower.T, np.log(weights) + log_ratio)


def series(exposure: np.ndarray, x: np.ndarray) -> np.ndarray:
    """What stands for `exposure` @ log(1 + x), for x by record and node."""
    m1, m2, m3 = (exposure @ x**power for power in (1, 2, 3))
    return m1 - m2**2 / (2 * m2 + 4 * m3 / 3 + 1e-300)


def given_effects(
    design: Design, block: BlockDesign, subject: int, coefficients: np.ndarray, u: np.ndarray, by_series: bool
) -> np.ndarray:
    """One block's log-likelihood at each row of effects."""
    own, terms = block.subject == subject, design.spec.random_terms()
    fixed = {
        e.name: (e.matrix[e.row[own]] @ coefficients[e.coefficients])[:, None] + np.zeros(len(u))
        for e in block.equations
    }
    slopes = {name: {term: z[:, None] for term, z in design.slopes(name, own).items()} for name in fixed}
    eta = [
        linear_predictor(each, terms, name, u / design.sizes, None, slopes[name])
        for name, each in fixed.items()
    ]
    events, exposure = [e.events[own, None] for e in block.equations], block.exposure[own]
    value = block.family.log_likelihood(eta, events, exposure[:, None]).sum(axis=0)
    if by_series:
        x = np.exp(eta).sum(axis=0)
        for curve, times in block.family.curves(np.sum(events, axis=0)[:, 0], exposure):
            if curve.series_degree > 1:
                value += times @ np.log1p(x) - series(times, x)
    return value


def _slots(
    design: Design, likelihood: Likelihood, at: Point
) -> Iterator[tuple[int, float, set[int], np.ndarray, np.ndarray]]:
    """For each slot: its subject, sign and blocks, all the effects at its nodes, and their log weights."""
    layout = likelihood.layout
    for group, quadratic in zip(layout.groups, likelihood.centre.quadratics, strict=True):
        blocks, own = {layout.parts[number].block for number in group.parts}, group.effects
        shifting = np.zeros((len(own), quadratic.anchors.shape[1]))
        columns = [(k, c) for k, effect in enumerate(own) for c in layout.columns[effect]]
        for place, (k, column) in enumerate(columns):
            shifting[k, place] = at.coefficients[column]
        owners = layout.subject[group.slots], layout.sign[group.slots]
        members = zip(*owners, group.rotations(), *quadratic, strict=True)
        for subject, sign, rotation, curvature, tilt, anchors in members:
            if subject < len(design.subjects):
                linear = tilt - curvature @ shifting @ anchors
                nodes = place_nodes(
                    at.covariance[np.ix_(own, own)], curvature, linear, rotation, group.rule(likelihood.level)
                )
                u = np.zeros((len(nodes.effects), layout.effects))
                u[:, own] = nodes.effects
                yield subject, sign, blocks, u, nodes.log_weights


def by_subject(design: Design, likelihood: Likelihood, at: Point, by_series: bool = False) -> np.ndarray:
    """Each subject's log-likelihood, with every logit summed exactly or every one by the series."""
    values = np.zeros(len(design.subjects))
    unobserved = [design.with_blocks(design.before_entry.blocks)] if design.before_entry else []
    for subject, sign, blocks, u, log_weights in _slots(design, likelihood, at):
        given = sum(
            given_effects(each, each.blocks[b], subject, at.coefficients, u, by_series)
            for each in ([design, *unobserved] if sign > 0 else unobserved)
            for b in blocks
        )
        values[subject] += sign * logsumexp(log_weights + given)
    return values
