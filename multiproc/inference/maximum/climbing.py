"""The climb to the maximum, under ever finer rules."""

from dataclasses import dataclass, replace

import numpy as np

from multiproc.inference.checks import MOST_SHIFT
from multiproc.inference.integrals import Integral
from multiproc.inference.maximum.surface import Space, Surface, ascend, positive
from multiproc.inference.mode import find_mode
from multiproc.inference.quadrature.rules import FINEST
from multiproc.model.design import Design
from multiproc.model.priors.resolved import ResolvedPriors
from multiproc.model.structure import Structure
from multiproc.progress import Reporter

TOLERANCE = 1e-3  # of a step, in standard errors
AT_THE_TOP = 0.02  # the length of the next step, in standard errors
_MOST_ROUNDS = 12
_CORRECTING = 3  # the rule that is climbed follows the one this many levels finer
_CHEAP = 4_000_000  # nodes in all times parameters; up to this, a finer rule is used whether needed or not
_SERIES_TOLERANCE = 4e-4  # the series' error counts far more in the information than in the value


@dataclass(frozen=True)
class Summit:
    surface: Surface
    x: np.ndarray
    information: np.ndarray  # roughly
    step: float = np.inf  # the length of the next, in standard errors
    level: int = 0  # of the rule that the surface follows

    def distance(self, x: np.ndarray) -> float:
        return float(np.sqrt((x - self.x) @ self.information @ (x - self.x)))


def start(design: Design, structure: Structure | None) -> Summit:
    """The mode under very wide priors, which lies inside the boundary."""
    p, n = len(design.reported), len(design.spec.effects())
    lengths = [np.abs(np.diag(equation.triangle)) for equation in design.equations]
    sd = np.append(1e4 / np.concatenate(lengths), np.full(p - len(design.terms), 10.0))
    mode = find_mode(
        design, ResolvedPriors(np.zeros(p), sd, np.eye(p), np.full(n, 10.0) / design.sizes, 1.0), structure
    )
    likelihood = mode.rule.likelihood if n else mode.rule.likelihood.exact()  # with one node, that is cheap
    likelihood = replace(likelihood, tolerance=min(likelihood.tolerance, _SERIES_TOLERANCE))
    return _measured(Surface(Space.around(mode.unknowns, likelihood), likelihood))


def _measured(surface: Surface) -> Summit:
    x = surface.space.vector(surface.likelihood.centre.at)
    return Summit(surface, x, positive(surface.information(surface.space.inside(x), np.arange(len(x)))))


def _is_cheap(likelihood: Integral, summit: Summit) -> bool:
    return likelihood.total_nodes * likelihood.layout.effort * len(summit.x) <= _CHEAP


def _climb(summit: Summit, level: int) -> Summit:
    """To the maximum under the rule of `level`, on a cheaper one that is made to follow it."""
    space, likelihood = summit.surface.space, summit.surface.likelihood
    likelihood = replace(likelihood, level=max(likelihood.level, level - _CORRECTING - 1, 1))
    if _is_cheap(fine := replace(likelihood, level=level), summit):
        likelihood = fine
    for _ in range(_MOST_ROUNDS):
        surface = Surface(space, likelihood).following(replace(likelihood, level=level), summit.x)
        x, step = ascend(surface, summit.x, summit.information, TOLERANCE)
        moved, summit = summit.distance(x), Summit(surface, x, summit.information, step, level)
        if moved < 0.2 and step < AT_THE_TOP:  # the plane then still holds
            break
        if summit.distance(space.vector(likelihood.centre.at)) > 2 or step > AT_THE_TOP:
            likelihood = likelihood.recentred(space.point(x))
            summit = (
                replace(summit, information=_measured(Surface(space, likelihood)).information)
                if step > AT_THE_TOP
                else summit
            )
    return summit


def maximise(summit: Summit, allowed_gap: float, reporter: Reporter) -> tuple[Summit, float, float]:
    """Climb under ever finer rules. Also returns how far the last moved an estimate, and the height."""
    summit = _climb(summit, min(summit.surface.likelihood.level + _CORRECTING, FINEST - 1))
    while True:
        space, finer = summit.surface.space, _climb(summit, summit.level + 1)
        moved = (finer.x - summit.x) @ space.scale.T
        shift = float(
            np.abs(
                moved / np.sqrt(np.diag(space.scale @ np.linalg.solve(finer.information, space.scale.T)))
            ).max()
        )
        gap = abs(finer.surface(finer.x)[0] - summit.surface(summit.x)[0])
        strictness = (
            30 if _is_cheap(replace(finer.surface.likelihood, level=finer.level).finer(), finer) else 1
        )
        if finer.level == FINEST or (shift <= MOST_SHIFT / strictness and gap <= allowed_gap / strictness):
            return finer, shift, gap
        if strictness == 1:
            reporter.say("Refining the integration rule")
        summit = finer


def climb_like(summit: Summit, design: Design) -> Summit:
    """To the maximum for another imputation, from this one's and under its rules."""
    space = summit.surface.space
    likelihood = summit.surface.likelihood.on(design, space.point(summit.x))
    return _climb(replace(summit, surface=Surface(space, likelihood)), summit.level)
