"""A sparse matrix times a vector."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from multiproc.inference.quadrature.kernel.compiler import Count, Indices, Output, Reals, Routine
from multiproc.inference.quadrature.kernel.tracing import Variable, loop


class Matrix(NamedTuple):
    """Compressed sparse rows."""

    rows: Count
    first: Indices
    column: Indices
    entry: Reals

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Matrix":
        return cls(
            matrix.shape[0], matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        )


@Routine
def multiply(*, matrix: Matrix, vector: Reals, product: Output) -> None:
    for row in loop(matrix.rows):
        subtotal = Variable(width=1)
        for k in loop(matrix.first[row], matrix.first[row + 1]):
            subtotal.add(matrix.entry[k] * vector[matrix.column[k]])
        product[row] = subtotal.get()
