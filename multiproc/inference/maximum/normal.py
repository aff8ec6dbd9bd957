"""Standard errors from the observed information, under rules that are fine enough for them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from multiproc.inference.maximum.surface import Space, Surface, positive
from multiproc.inference.quadrature.rules import FINEST
from multiproc.progress import Reporter
from multiproc.uncertainty.delta import slopes_of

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
    levels: tuple[int, int] = (0, 0)  # of the rules that measured the plain and the sensitive columns

    @property
    def root(self) -> np.ndarray:
        """A factor of its covariance."""
        entries = self.space.entries
        free = np.append(
            np.ones(self.space.p, bool), ~self.vanished[entries.rows] & ~self.vanished[entries.columns]
        )
        values, vectors = np.linalg.eigh(positive(self.information[np.ix_(free, free)]))
        return np.eye(len(free))[:, free] @ (vectors / np.sqrt(np.abs(values)))

    def jacobian(self) -> np.ndarray:
        """Of the reported quantities, by quantity and coordinate."""

        def reported(x: np.ndarray) -> np.ndarray:
            return self.space.unknowns.reported(self.space.point(x))

        return np.nan_to_num(slopes_of(reported, self.mean, np.full(len(self.mean), 1e-6)))

    def standard_errors(self) -> np.ndarray:
        """Of the reported quantities, by the delta method."""
        return np.linalg.norm(self.jacobian() @ self.root, axis=1)


def vanished_at(space: Space, x: np.ndarray) -> np.ndarray:
    return np.diag(space.entries.matrix(x[space.p :])) < ZERO


def _with_columns(information: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    result = information.copy()
    result[:, columns], result[columns] = values, values.T
    result[np.ix_(columns, columns)] = (values[columns] + values[columns].T) / 2
    return result


class _Columns:
    """A rule's error lies mostly along the covariance and the constants: those columns are `sensitive`."""

    def __init__(self, surface: Surface, x: np.ndarray) -> None:
        self.surface, space, p = surface, surface.space, surface.space.p
        vanished = vanished_at(space, x)
        held = np.append(np.zeros(p, bool), vanished[space.entries.rows] | vanished[space.entries.columns])
        self.at, self.free = space.inside(x, vanished), np.flatnonzero(~held)
        self.constants = np.array(
            [equation.coefficients.start for equation in space.unknowns.design.equations]
        )
        own = len(space.unknowns.design.terms)
        self.plain, self.sensitive = self.free[:own], np.append(self.constants, self.free[own:])
        self.unmeasured = Normal(space, np.where(held, 0.0, x), vanished, np.eye(len(x)), np.inf)

    def measured(
        self, level: int, columns: np.ndarray, onto: np.ndarray, advance: Callable[[], None] | None = None
    ) -> np.ndarray:
        rule = Surface(self.surface.space, replace(self.surface.likelihood, level=level))
        return _with_columns(onto, columns, rule.information(self.at, columns, advance))


def normal_approximation(surface: Surface, x: np.ndarray, reporter: Reporter) -> Normal:
    """The sensitive columns are measured under ever finer rules, and the others only if the constants show
    that the cheap rule is too poor for them."""
    own, p, cheap = _Columns(surface, x), surface.space.p, surface.likelihood.level
    work = len(own.free) + 2 * len(own.sensitive)
    with reporter.stage("Computing standard errors", work, "gradients") as stage:
        level = min(max(cheap, 3), FINEST - 1)
        rough = own.measured(cheap, own.plain, own.unmeasured.information, stage.advance)
        normal = replace(own.unmeasured, information=own.measured(level, own.sensitive, rough, stage.advance))
        while normal.change > MOST_CHANGE and level < FINEST:
            level += 1
            information = own.measured(level, own.sensitive, normal.information, stage.advance)
            errors = np.linalg.solve(positive(information[:p, :p]), (information - rough)[:p, own.constants])
            if np.abs(errors[own.constants]).max() > MOST_CHANGE:
                cheap = level
                information = rough = own.measured(level, own.plain, information, stage.advance)
            finer = replace(normal, information=information)
            with np.errstate(all="ignore"):
                now, before = (
                    np.linalg.norm(surface.space.scale @ each.root, axis=1) for each in (finer, normal)
                )
                ratios = now / before
            normal = replace(finer, change=float(np.nanmax(np.abs(ratios[own.free] - 1))))
            stage.total = stage.done + len(own.sensitive)
    return replace(normal, levels=(min(cheap, level - 1), level - 1))


def information_like(first: Normal, surface: Surface, x: np.ndarray) -> Normal:
    """For another imputation, under the rules that a finer one showed to be enough for the first."""
    own = _Columns(surface, x)
    rough = own.measured(first.levels[0], own.plain, own.unmeasured.information)
    information = own.measured(first.levels[1], own.sensitive, rough)
    return replace(own.unmeasured, information=information, change=first.change, levels=first.levels)
