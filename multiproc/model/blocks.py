"""The arrays of one equation, and of the equations that share their records."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from multiproc.model.basis import Basis
from multiproc.model.families.family import Family


@dataclass(frozen=True)
class EquationDesign:
    """One equation. `matrix` holds each distinct covariate row once, and `row` points into it."""

    name: str
    basis: Basis
    matrix: np.ndarray
    row: np.ndarray
    events: np.ndarray
    exposure: np.ndarray
    coefficients: slice  # its place among all the model's coefficients

    @cached_property
    def row_exposure(self) -> np.ndarray:
        return np.bincount(self.row, self.exposure, len(self.matrix))

    @cached_property
    def row_events(self) -> np.ndarray:
        return np.bincount(self.row, self.events, len(self.matrix))

    @cached_property
    def binary(self) -> np.ndarray:
        """Which columns hold only 0 and 1."""
        return ((self.matrix == 0) | (self.matrix == 1)).all(axis=0)

    @cached_property
    def triangle(self) -> np.ndarray:
        """R of the QR decomposition of the design, its rows weighted by their share of the exposure."""
        weighted = self.matrix * np.sqrt(self.row_exposure / self.exposure.sum())[:, None]
        width = self.matrix.shape[1]
        upper = qr(weighted, mode="raw", overwrite_a=True, check_finite=False)[1]
        return np.vstack([upper, np.zeros((width - len(upper), width))])


@dataclass(frozen=True)
class BlockDesign:
    """One binomial or multinomial: equations that share their records."""

    equations: tuple[EquationDesign, ...]
    family: Family
    records: np.ndarray  # positions in the table of records
    subject: np.ndarray
    exposure: np.ndarray
