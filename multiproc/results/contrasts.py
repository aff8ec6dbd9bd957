"""What changes from one fit to another, and which the data prefer."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri

from multiproc.errors import FitError
from multiproc.inference.checks import MaximumChecks
from multiproc.inference.mcmc.importance import RELIABLE_K
from multiproc.model.labels import term_labels
from multiproc.model.parameters import covariance_entries, covariance_keys
from multiproc.results.fitted import Fitted

Fits = Mapping[str, Fitted]


def require_same_records(fits: Fits) -> None:
    (first, base), *others = fits.items()
    for name, fit in others:
        if fit.about.data.fingerprint != base.about.data.fingerprint:
            sizes = [
                f"'{n}' has {f.about.data.subjects:,} subjects and "
                f"{f.tables['equations']['events'].sum():,} events"
                for n, f in ((first, base), (name, fit))
            ]
            raise FitError(
                f"'{first}' and '{name}' were fitted to different records, or to different events or risk "
                f"sets ({'; '.join(sizes)}). Fit both to the same ones to compare them."
            )


def _keyed(fit: Fitted) -> pd.DataFrame:
    """The coefficients, each with the reference category that it is measured from."""
    references = {
        (name, label.term): label.reference or ""
        for name, basis in fit.bases.items()
        for label in term_labels(fit.spec, basis)
    }
    table = fit.tables["coefficients"]
    return table.assign(
        reference=[references[key] for key in zip(table["equation"], table["term"], strict=True)]
    )


def shifts(fits: Fits) -> pd.DataFrame:
    """How far each shared coefficient moves from the first fit to each other, in the other's standard
    errors."""
    (first, base), *others = fits.items()
    tables = []
    for name, fit in others:
        both = _keyed(base).merge(
            _keyed(fit), on=["equation", "term", "reference"], suffixes=("_from", "_to")
        )
        moved = both["estimate_to"] - both["estimate_from"]
        table = both[["equation", "term", "estimate_from", "estimate_to"]].assign(
            shift=moved, shift_in_se=moved / both["sd_to"]
        )
        tables.append(pd.concat([pd.DataFrame({"from": first, "to": name}, table.index), table], axis=1))
    return pd.concat(tables, ignore_index=True)


def _chance_of_positive(entry: pd.Series) -> float:
    """One less the one-sided p of a covariance of 0, read off the limits of its intervals."""
    sign = 1 if entry["estimate"] > 0 else -1
    names = ["estimate", "lower", "lower_99"] if sign > 0 else ["estimate", "upper", "upper_99"]
    limits, z = sign * entry[names].to_numpy(float), ndtri([0.5, 0.975, 0.995])
    k = 1 if limits[1] <= 0 else 2
    with np.errstate(all="ignore"):
        return float(
            ndtr(sign * (z[k - 1] + (z[k] - z[k - 1]) * limits[k - 1] / (limits[k - 1] - limits[k])))
        )


def correlations(fit: Fitted) -> pd.DataFrame:
    """Each correlation, with the probability that it has its estimate's sign (for ML, by the profile
    likelihood)."""
    table, spec = fit.tables["covariance"], fit.spec
    if fit.bayesian:
        positive = (covariance_entries(spec, fit.covariance_draws) > 0).mean(axis=(0, 1))
    else:
        covariances = table[table["kind"] == "covariance"].set_index(["row", "column"])
        positive = np.array(
            [
                _chance_of_positive(covariances.loc[key])
                for key in zip(table["row"], table["column"], strict=True)
            ]
        )
    within = [
        spec.process_of(a) == spec.process_of(b) for a, b in zip(table["row"], table["column"], strict=True)
    ]
    table = table.assign(
        processes=np.where(within, "within", "across"),
        probability_of_sign=np.where(table["estimate"] > 0, positive, 1 - positive),
    )
    columns = ["row", "column", "processes", "estimate", "sd", "lower", "upper", "probability_of_sign"]
    return table.loc[table["kind"] == "correlation", columns].reset_index(drop=True)


def loo(fits: Fits) -> pd.DataFrame:
    """Expected log predictive density for a new subject, and each fit's shortfall from the best."""
    each = {name: fit.tables["loo"] for name, fit in fits.items()}
    best = max(each.values(), key=lambda table: table["elpd"].sum())["elpd"]
    rows = [
        {
            "fit": name,
            "elpd": table["elpd"].sum(),
            "se": table["elpd"].std() * np.sqrt(len(table)),
            "p_loo": table["p"].sum(),
            "difference": (table["elpd"] - best).sum(),
            "difference_se": (table["elpd"] - best).std() * np.sqrt(len(table)),
            "unreliable": int((table["pareto_k"] > RELIABLE_K).sum()),
        }
        for name, table in each.items()
    ]
    return pd.DataFrame(rows)


def _maximum(fit: Fitted) -> MaximumChecks:
    assert isinstance(fit.about.checks, MaximumChecks)
    return fit.about.checks


def _ingredients(fit: Fitted) -> tuple[object, set[object]]:
    """What two nested models must share, and the parts of which the smaller has a subset."""
    spec, effects = fit.spec, fit.spec.effects()
    shared = {frozenset((name, spec.equations[name].link) for name in block) for block in spec.blocks()}
    terms = set(
        zip(
            *(fit.tables["coefficients"][key] for key in ("equation", "term")),
            fit.about.columns,
            strict=True,
        )
    )
    return shared, {*terms, *(frozenset((effects[i], effects[j])) for i, j, _ in covariance_keys(spec))}


def likelihood_tests(fits: Fits) -> pd.DataFrame:
    """AIC, and a likelihood-ratio test against the largest model for each fit that is nested in it."""
    sizes = {name: _maximum(fit).parameters for name, fit in fits.items()}
    largest = fits[max(sizes, key=lambda name: sizes[name])]
    frame, parts = _ingredients(largest)
    rows = []
    for name, fit in fits.items():
        value, (own_frame, own_parts) = _maximum(fit).log_likelihood, _ingredients(fit)
        row = {
            "fit": name,
            "log_likelihood": value,
            "parameters": sizes[name],
            "aic": 2 * (sizes[name] - value),
        }
        if own_frame == frame and own_parts < parts:
            ratio, df = (
                max(0.0, 2 * (_maximum(largest).log_likelihood - value)),
                len(parts - own_parts),
            )
            row |= {"chi_square": ratio, "df": df, "p": chdtrc(df, ratio)}
        rows.append(row)
    return pd.DataFrame(rows, columns=["fit", "log_likelihood", "parameters", "aic", "chi_square", "df", "p"])
