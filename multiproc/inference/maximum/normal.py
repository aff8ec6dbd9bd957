"""Standard errors from the observed information, under rules that are fine enough for them."""

from dataclasses import dataclass, replace

import numpy as np

from multiproc.inference.estimate import reported
from multiproc.inference.maximum.surface import Space, Surface, positive
from multiproc.inference.quadrature.evaluation import Point
from multiproc.inference.quadrature.rules import FINEST
from multiproc.model.design import Design
from multiproc.model.spec import ModelSpec
from multiproc.progress import Reporter

ZERO = 1e-3  # a variance under this share of its standard error is zero
MOST_CHANGE = 0.01  # of any standard error, under the next finer rule


@dataclass(frozen=True)
class Normal:
    """The normal approximation at a maximum."""

    space: Space
    mean: np.ndarray
    vanished: np.ndarray  # the effects whose variance is zero; their entries are held there
    information: np.ndarray
    change: float = 0.0  # the share by which the last finer rule changed the standard error that changed most

    @property
    def root(self) -> np.ndarray:
        """A factor of its covariance."""
        entries = self.space.entries
        free = np.append(
            np.ones(self.space.p, bool), ~self.vanished[entries.rows] & ~self.vanished[entries.columns]
        )
        values, vectors = np.linalg.eigh(positive(self.information[np.ix_(free, free)]))
        return np.eye(len(free))[:, free] @ (vectors / np.sqrt(np.abs(values)))

    def standard_errors(self, spec: ModelSpec) -> np.ndarray:
        """Of the reported quantities, by the delta method."""
        steps = self.root.T
        sizes = 1e-6 / np.linalg.norm(steps, axis=1, keepdims=True)
        up, down = (reported(spec, self.space.point(self.mean + sign * sizes * steps)) for sign in (1, -1))
        return np.linalg.norm((up - down) / (2 * sizes), axis=0)

    def draws(self, count: int, rng: np.random.Generator) -> Point:
        """Draws as one chain, each covariance matrix moved to the nearest valid one."""
        root = self.root
        found = self.space.point(self.mean + rng.standard_normal((1, count, root.shape[1])) @ root.T)
        values, vectors = np.linalg.eigh(found.covariance)
        return found._replace(covariance=(vectors * values.clip(0)[..., None, :]) @ vectors.swapaxes(-1, -2))


def _with_columns(information: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    result = information.copy()
    result[:, columns], result[columns] = values, values.T
    result[np.ix_(columns, columns)] = (values[columns] + values[columns].T) / 2
    return result


def normal_approximation(design: Design, surface: Surface, x: np.ndarray, reporter: Reporter) -> Normal:
    """A rule's error lies mostly along the covariance and the constants. So those columns are measured under
    ever finer rules, and the others only if the constants show that the cheap rule is too poor for them."""
    space, p = surface.space, surface.space.p
    vanished = np.diag(space.entries.matrix(x[p:])) < ZERO
    held = np.append(np.zeros(p, bool), vanished[space.entries.rows] | vanished[space.entries.columns])
    at, free = space.inside(x, vanished), np.flatnonzero(~held)
    constants = np.array([equation.coefficients.start for equation in design.equations])
    sensitive, cheap = np.append(constants, free[p:]), surface.likelihood
    normal = Normal(space, np.where(held, 0.0, x), vanished, np.eye(len(x)), np.inf)

    def measured(level: int, columns: np.ndarray, onto: np.ndarray) -> np.ndarray:
        rule = Surface(space, replace(cheap, level=level))
        return _with_columns(onto, columns, rule.information(at, columns, stage.advance))

    with reporter.stage("Computing standard errors", len(free) + 2 * len(sensitive), "gradients") as stage:
        level, rough = (
            min(max(cheap.level, 3), FINEST - 1),
            measured(cheap.level, free[:p], normal.information),
        )
        normal = replace(normal, information=measured(level, sensitive, rough))
        while normal.change > MOST_CHANGE and level < FINEST:
            level += 1
            information = measured(level, sensitive, normal.information)
            errors = np.linalg.solve(positive(information[:p, :p]), (information - rough)[:p, constants])
            if np.abs(errors[constants]).max() > MOST_CHANGE:
                information = rough = measured(level, free[:p], information)
            finer = replace(normal, information=information)
            with np.errstate(all="ignore"):
                ratios = finer.standard_errors(design.spec) / normal.standard_errors(design.spec)
            normal = replace(finer, change=float(np.nanmax(np.abs(ratios[free] - 1))))
            stage.total = stage.done + len(sensitive)
    return normal
