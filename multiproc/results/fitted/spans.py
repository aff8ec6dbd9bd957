"""What each equation's columns span, in a form that a saved fit can keep.

A sketch mixes the subjects' sums of each column at random. Any linear relation among columns holds among
their sketches, and in practice no other does. The mixture is seeded by the records themselves, so fits to
the same records share it, and nobody without them can undo it.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from multiproc.model.design import Design

SPANS = "spans"  # among a fit's tables
_ROWS = 192  # of a sketch. An equation with nearly as many columns is judged by their digests.
_MIXTURES = 6  # that each subject's sums enter
_SPARE = 3  # dimensions beyond a model's columns, without which it would seem to span anything
_SAME = 1e-7  # the relative distance of a column from a span that holds it


def _mixture(rng: np.random.Generator, subjects: int) -> sparse.csr_array:
    rows = rng.integers(_ROWS, size=subjects * _MIXTURES)
    columns = np.repeat(np.arange(subjects), _MIXTURES)
    return sparse.csr_array((rng.standard_normal(len(rows)), (rows, columns)), (_ROWS, subjects))


def sketch_spans(design: Design) -> pd.DataFrame:
    """One column, `value`, with the sketch of each coefficient's column in turn."""
    rng = np.random.default_rng(int(design.fingerprint(SPANS), 16))
    subjects = len(design.subjects)
    of_exposure, of_events = _mixture(rng, subjects), _mixture(rng, subjects)
    sketches = []
    for equation in design.equations:
        places = (design.block(equation.name).subject, equation.row)
        shape = (subjects, len(equation.matrix))
        exposure = sparse.csr_array((equation.exposure / equation.exposure.sum(), places), shape)
        events = sparse.csr_array((equation.events / max(equation.events.sum(), 1), places), shape)
        sketches.append((of_exposure @ exposure + of_events @ events) @ equation.matrix)
    return pd.DataFrame({"value": np.hstack(sketches).T.ravel()})


def sketch_of(spans: pd.DataFrame, places: list[int], subjects: int) -> np.ndarray | None:
    """The sketches of these coefficients, side by side; None if they cannot tell what lies in their span."""
    sketch = spans["value"].to_numpy().reshape(-1, _ROWS)[places].T
    if len(places) + _SPARE > min(_ROWS, subjects):
        return None
    sizes = np.linalg.norm(sketch, axis=0)
    return sketch if sizes.all() and np.linalg.matrix_rank(sketch / sizes) == len(places) else None


def in_terms_of(smaller: np.ndarray, larger: np.ndarray) -> np.ndarray | None:
    """The T for which smaller = larger @ T; None if some column lies outside the span."""
    sizes = np.linalg.norm(larger, axis=0)
    weights = np.linalg.lstsq(larger / sizes, smaller)[0] / sizes[:, None]
    # In an orthonormal basis, so that a large mean does not hide what varies around it.
    basis, own = np.linalg.qr(larger)[0], np.linalg.qr(smaller)[0]
    conditioning = np.linalg.cond(larger / sizes) + np.linalg.cond(smaller / np.linalg.norm(smaller, axis=0))
    distance = np.abs(own - basis @ (basis.T @ own)).max()
    return weights if distance < _SAME + 1e-13 * conditioning else None
