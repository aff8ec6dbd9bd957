"""The month of an event, given that it happened in a window.

A discrete-time hazard h gives the month m the probability h(m) S(m - 1), times that of all that followed.
Truncated to the window, the logarithm of this is taken to be linear:

    P(m | window) = exp(b(m)' B z) / sum of the same over the window,

where b(m) describes the month and z the union. This is a conditional logit. Its likelihood conditions on
the event, so a date that is known only to lie in its window adds a factor of 1, and the dates that are known
give B without bias, although only events that happened can go missing.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

FEWEST_CASES = 30
BY_COVARIATE = 3  # the first so many terms of b(m) vary with every covariate; all vary with the kind of case
_ALTERNATIVES = 16
_PRIOR_SD = (2.0, 0.3)  # of the terms for a kind of case, and of those for a standardised covariate
_CHUNK = 2_000


@dataclass(frozen=True)
class Windows:
    """One window for each case. `terms` gives b(m), a row for each pair of a case and a month."""

    first: np.ndarray
    last: np.ndarray
    kinds: np.ndarray  # a constant, and flags
    covariates: np.ndarray
    terms: Callable[[np.ndarray, np.ndarray], np.ndarray]


def _design(windows: Windows, months: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each month's regressors less those of its case's first month, and their prior precisions."""
    terms = windows.terms(np.repeat(np.arange(len(months)), months.shape[1]), months.ravel())
    terms = terms.reshape(*months.shape, 1, -1)
    terms = terms - terms[:, :1]
    blocks = [
        (part * traits[:, None, :, None].astype(np.float32)).reshape(*months.shape, -1)
        for part, traits in ((terms, windows.kinds), (terms[..., :BY_COVARIATE], windows.covariates))
    ]
    precision = np.repeat(np.power(_PRIOR_SD, -2), [block.shape[2] for block in blocks])
    return np.concatenate(blocks, axis=2), precision


@dataclass(frozen=True)
class MonthModel:
    """The posterior of B in Laplace's approximation."""

    mode: np.ndarray
    root: np.ndarray  # the upper Cholesky factor of its precision

    @classmethod
    def fit(cls, windows: Windows, observed: np.ndarray, rng: np.random.Generator) -> "MonthModel":
        """Each known month is set against a uniform sample of its window's (McFadden 1978)."""
        others = rng.integers(windows.first, windows.last + 1, (_ALTERNATIVES, len(observed)))
        design, precision = _design(windows, np.vstack([observed, others]).T)

        def evaluate(at: np.ndarray) -> tuple[float, np.ndarray]:
            scores = (design @ at.astype(np.float32)).astype(float)
            total = np.logaddexp.reduce(scores, axis=1, keepdims=True)
            return -total.sum() - precision @ at**2 / 2, np.exp(scores - total).astype(np.float32)

        mode = np.zeros(len(precision))
        value, shares = evaluate(mode)
        for _ in range(50):
            mean = shares[:, None] @ design
            spread = design - mean
            spread *= np.sqrt(shares)[..., None]
            spread = spread.reshape(-1, len(mode))
            root = cholesky(spread.T @ spread + np.diag(precision))
            gradient = -mean.sum(axis=(0, 1), dtype=float) - precision * mode
            step = cho_solve((root, False), gradient)
            if gradient @ step < 0.1:  # the rest of the way is a small part of a standard error
                return cls(mode + step, root)
            while (tried := evaluate(mode + step))[0] < value and np.abs(step).max() > 1e-6:
                step /= 2
            mode, (value, shares) = mode + step, tried
        return cls(mode, root)

    def parameters(self, rng: np.random.Generator) -> np.ndarray:
        return self.mode + solve_triangular(self.root, rng.standard_normal(len(self.mode)))


def _scores(windows: Windows, parameters: np.ndarray, case: np.ndarray, month: np.ndarray) -> np.ndarray:
    terms = windows.terms(case, month)
    by_kind, by_covariate = np.split(parameters, [windows.kinds.shape[1] * terms.shape[1]])
    slopes = windows.kinds @ by_kind.reshape(-1, terms.shape[1])
    slopes[:, :BY_COVARIATE] += windows.covariates @ by_covariate.reshape(-1, BY_COVARIATE)
    return np.einsum("ij,ij->i", terms, slopes.astype(np.float32)[case])


def draw_months(
    windows: Windows,
    parameters: np.ndarray | None,
    rng: np.random.Generator,
    offset: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """One month in each window, uniform without `parameters`; NaN if `offset` rules out all its months."""
    drawn = np.empty(len(windows.first))
    for begin in range(0, len(drawn), _CHUNK):
        cases = np.arange(begin, min(begin + _CHUNK, len(drawn)))
        widths = (windows.last[cases] - windows.first[cases] + 1).astype(np.int64)
        opens, case = np.cumsum(widths) - widths, np.repeat(cases, widths)
        month = windows.first[case] + np.arange(len(case)) - np.repeat(opens, widths)
        scores = rng.gumbel(size=len(case))  # the greatest of the perturbed scores is a draw
        if parameters is not None:
            scores += _scores(windows, parameters, case, month)
        if offset is not None:
            scores += offset(case, month)
        best = np.maximum.reduceat(scores, opens)
        chosen = np.maximum.reduceat(np.where(scores == np.repeat(best, widths), month, -np.inf), opens)
        drawn[cases] = np.where(np.isfinite(best), chosen, np.nan)
    return drawn


class MonthModels:
    """The models of one data set, each fitted when it is first needed."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.fitted: dict[str, MonthModel | None] = {}

    def get(
        self,
        name: str,
        known: np.ndarray,
        wanted: int,
        cases: Callable[[np.ndarray], tuple[Windows, np.ndarray]],
    ) -> MonthModel | None:
        """From the cases `known`; a sample of them will do if it is large beside the dates `wanted`."""
        if name not in self.fitted:
            most = min(max(1_500, 8 * wanted), 20_000)
            chosen = known if len(known) <= most else np.sort(self.rng.choice(known, most, replace=False))
            enough = len(known) >= FEWEST_CASES
            self.fitted[name] = MonthModel.fit(*cases(chosen), self.rng) if enough else None
        return self.fitted[name]
