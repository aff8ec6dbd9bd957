"""Where a subject's nodes go: the normal that her prior and her stored quadratic make together.

With effects u = L z, and a log-likelihood close to h'u - u'Wu/2, z has precision P = I + L'WL. The nodes
are z = m + T x, where T T' is the inverse of P and m = T T' L'h. Every entry is a vector of subjects, and
all the small matrices lie in one scratch array, n by n, at the offsets that `places` gives.
"""

import numpy as np

from multiproc.inference.kernel.simd import add_to, compiled, full, get, inlined, log, put, sqrt

MATRICES = 14


@inlined
def places(n: int) -> tuple[int, int, int, int, int, int, int, int, int]:
    """Offsets of W, h, T and m; and of the gradients for T, m, L and h; and of the private rest."""
    size = n * n
    return 0, size, 2 * size, 3 * size, 4 * size, 5 * size, 6 * size, 7 * size, 8 * size


@compiled
def place_nodes(n: int, lower: np.ndarray, small: np.ndarray, log_det: np.ndarray) -> None:
    """From W and h, compute T, m and the log determinant of T."""
    w, h, t, m, _, _, _, _, wl = places(n)
    root, b = wl + n * n, wl + 2 * n * n
    for i in range(n):
        for j in range(n):
            entry = full(0.0)
            for k in range(j, n):
                entry += get(small, w + i * n + k) * lower[k, j]
            put(small, wl + i * n + j, entry)
    determinant = full(1.0)
    for j in range(n):  # Cholesky's factor of P, with its diagonal inverted
        for i in range(j, n):
            entry = full(1.0 if i == j else 0.0)
            for k in range(i, n):
                entry += get(small, wl + k * n + j) * lower[k, i]
            for k in range(j):
                entry -= get(small, root + i * n + k) * get(small, root + j * n + k)
            put(
                small, root + i * n + j, 1.0 / sqrt(entry) if i == j else entry * get(small, root + j * n + j)
            )
        determinant *= get(small, root + j * n + j)
    put(log_det, 0, log(determinant))
    for j in range(n):  # T is the transposed inverse of that factor
        put(small, t + j * n + j, get(small, root + j * n + j))
        for i in range(j + 1, n):
            entry = full(0.0)
            for k in range(j, i):
                entry -= get(small, root + i * n + k) * get(small, t + j * n + k)
            put(small, t + j * n + i, entry * get(small, root + i * n + i))
    for i in range(n):
        entry = full(0.0)
        for k in range(i, n):
            entry += get(small, h + k) * lower[k, i]
        put(small, b + i, entry)
    _times_covariance(n, small, t, b, m)


@inlined
def _times_covariance(n: int, small: np.ndarray, t: int, vector: int, result: int) -> None:
    for j in range(n):
        entry = full(0.0)
        for i in range(j + 1):
            entry += get(small, t + i * n + j) * get(small, vector + i)
        put(small, result + j, entry)
    for i in range(n):
        entry = full(0.0)
        for j in range(i, n):
            entry += get(small, t + i * n + j) * get(small, result + j)
        put(small, result + i, entry)


@compiled
def pull_back(n: int, lower: np.ndarray, small: np.ndarray) -> None:
    """From the gradients for T and m, and that of log det T, add to L's gradient and find h's."""
    _, h, t, m, d_t, d_m, d_l, d_h, wl = places(n)
    d_b, upper, product, d_p = wl + 2 * n * n, wl + 3 * n * n, wl + 4 * n * n, wl + 5 * n * n
    _times_covariance(n, small, t, d_m, d_b)
    for i in range(n):
        for j in range(i, n):
            entry = full(1.0 if i == j else 0.0)
            for k in range(i + 1):
                entry += get(small, t + k * n + i) * get(small, d_t + k * n + j)
            put(small, upper + i * n + j, entry * (0.5 if i == j else 1.0))
    for i in range(n):
        for j in range(i, n):
            entry = full(0.0)
            for k in range(i, j + 1):
                entry += get(small, t + i * n + k) * get(small, upper + k * n + j)
            put(small, product + i * n + j, entry)
    for i in range(n):  # minus the gradient for P, plus its transpose
        for j in range(i + 1):
            entry = get(small, d_b + i) * get(small, m + j) + get(small, d_b + j) * get(small, m + i)
            for k in range(i, n):
                entry += get(small, product + i * n + k) * get(small, t + j * n + k)
                entry += get(small, product + j * n + k) * get(small, t + i * n + k)
            put(small, d_p + i * n + j, entry)
            put(small, d_p + j * n + i, entry)
    for i in range(n):
        d_linear = full(0.0)
        for j in range(i + 1):
            entry = get(small, h + i) * get(small, d_b + j)
            for k in range(n):
                entry -= get(small, wl + i * n + k) * get(small, d_p + k * n + j)
            add_to(small, d_l + i * n + j, entry)
            d_linear += get(small, d_b + j) * lower[i, j]
        put(small, d_h + i, d_linear)
