"""The loadings of common factors, which the draws of the covariance matrix imply."""

import numpy as np
import pandas as pd

from multiproc.results.fitted.contents import Fitted


def principal_axes(covariance: np.ndarray, factors: int) -> np.ndarray:
    """The factor that explains most comes first, and each one's largest loading is positive."""
    values, vectors = np.linalg.eigh(covariance)
    found = (vectors * np.sqrt(values.clip(0))[..., None, :])[..., : -factors - 1 : -1]
    return found * np.sign(np.take_along_axis(found, np.abs(found).argmax(axis=-2, keepdims=True), axis=-2))


def loadings(fit: Fitted) -> pd.DataFrame:
    """Each draw is turned to lie closest to the estimate's principal axes (an orthogonal Procrustes step)."""
    factors, n = fit.spec.factors or 0, len(fit.spec.correlated_groups()[0])
    axes = principal_axes(fit.estimated_covariance()[:n, :n], factors)
    draws = principal_axes(fit.thinned(10**9)[1][:, :n, :n], factors)
    left, _, right = np.linalg.svd(draws.mT @ axes)
    draws = (draws @ left @ right).reshape(len(draws), -1)
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    keys = pd.MultiIndex.from_product(
        [fit.spec.effects()[:n], range(1, factors + 1)], names=["effect", "factor"]
    )
    estimate = draws.mean(axis=0) if fit.bayesian else axes.ravel()
    columns = {"estimate": estimate, "sd": draws.std(axis=0, ddof=1), "lower": lower, "upper": upper}
    return pd.DataFrame(columns, keys).reset_index()
