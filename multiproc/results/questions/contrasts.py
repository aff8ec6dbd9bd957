"""What changes from one fit to another, and which the data prefer."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from multiproc.inference.checks import MaximumChecks
from multiproc.model.labels import term_labels
from multiproc.results.checks.leave_one_out import largest_reliable_k
from multiproc.results.fitted.contents import Fitted
from multiproc.results.questions.nesting import Nesting, NotNestedError, nesting
from multiproc.uncertainty.wald import WaldTest
from multiproc.words import count

Fits = Mapping[str, Fitted]


def obstacle(first: Fitted, second: Fitted) -> str:
    """Why two fits share no criterion; empty if they do."""
    if first.about.data.fingerprint != second.about.data.fingerprint:
        sizes = " against ".join(
            f"{count(each.about.data.subjects, 'subject')} and "
            f"{count(each.tables['equations']['events'].sum(), 'event')}"
            for each in (first, second)
        )
        seeds = "; imputations are the same only under the same seed" * (first.about.data.imputations > 1)
        return f"were fitted to different records, events or risk sets ({sizes}{seeds})"
    if (first.method, first.survey) != (second.method, second.survey):
        return "were fitted by different methods, or under different designs"
    if not first.about.data.has_weights(second.about.data.weights):
        return "were fitted with different weights"
    if first.about.data.late_entrants != second.about.data.late_entrants:
        return "do not treat late entry alike"
    return "were fitted to different imputations" * (first.plain != second.plain)


def comparable(fits: Fits) -> list[dict[str, Fitted]]:
    """The fits, in groups that share their criteria."""
    groups: list[dict[str, Fitted]] = []
    for name, fit in fits.items():
        own = next((each for each in groups if not obstacle(next(iter(each.values())), fit)), None)
        if own is None:
            groups.append(own := {})
        own[name] = fit
    return groups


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


def unlike(first: Fitted, second: Fitted) -> list[tuple[str, str]]:
    """The coefficients that have the same name in both, but other knots or another scale."""
    keys = ["equation", "term"]
    shared = first.tables["coefficients"][keys].merge(second.tables["coefficients"][keys])
    return [
        (name, term)
        for name, term in shared.to_numpy()
        if first.bases[name].learned(first.spec, term) != second.bases[name].learned(second.spec, term)
    ]


def shifts(fits: Fits) -> pd.DataFrame:
    """How far each shared coefficient moves from the first fit to each other, in the other's standard
    errors."""
    (first, base), *others = fits.items()
    tables = []
    for name, fit in others:
        both = _keyed(base).merge(
            _keyed(fit), on=["equation", "term", "reference"], suffixes=("_from", "_to")
        )
        both = both[~pd.MultiIndex.from_frame(both[["equation", "term"]]).isin(unlike(base, fit))]
        moved = both["estimate_to"] - both["estimate_from"]
        table = both[["equation", "term", "estimate_from", "estimate_to"]].assign(
            shift=moved, shift_in_se=moved / both["sd_to"]
        )
        tables.append(pd.concat([pd.DataFrame({"from": first, "to": name}, table.index), table], axis=1))
    return pd.concat(tables, ignore_index=True)


def correlations(fit: Fitted) -> pd.DataFrame:
    """Each correlation, with the probability that it has its estimate's sign, which is its covariance's."""
    layout = fit.layout.covariance
    of_covariances = fit.estimates.chance_of_positive()[fit.layout.blocks["covariances"]]
    positive = of_covariances[[layout.covariances.index(pair) for pair in layout.correlations]]
    processes = [fit.spec.process_of(effect) for effect in layout.effects]
    within = [processes[i] == processes[j] for i, j in layout.correlations]

    table = fit.table("covariance").query("kind == 'correlation'").reset_index(drop=True)
    table = table.assign(
        processes=np.where(within, "within", "across"),
        probability_of_sign=np.where(table["estimate"] > 0, positive, 1 - positive),
    )
    return table[["row", "column", "processes", "estimate", "sd", "lower", "upper", "probability_of_sign"]]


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
            "unreliable": int((table["pareto_k"] > largest_reliable_k(fits[name])).sum()),
        }
        for name, table in each.items()
    ]
    return pd.DataFrame(rows)


def _maximum(fit: Fitted) -> MaximumChecks:
    assert isinstance(fit.about.checks, MaximumChecks)
    return fit.about.checks


def _containing(name: str, fits: Fits) -> tuple[str, Nesting] | str:
    """The largest of the other fits in which this one is nested, and how; or else why there is none."""
    size, reasons = fits[name].layout.free_parameters, []
    for other, fit in sorted(fits.items(), key=lambda each: -each[1].layout.free_parameters):
        if other == name or fit.layout.free_parameters < size:
            continue
        try:
            nested = nesting(fits[name], fit)
        except NotNestedError as error:
            reasons.append(f"'{name}' is not nested in '{other}': {error}.")
            continue
        if nested.df:
            return other, nested
        reasons.append(f"'{name}' is the same model as '{other}'.")
    return " ".join(reasons) or f"'{name}' is the largest model."


def wald_tests(fits: Fits) -> pd.DataFrame:
    """For each fit that is nested in others, the test that what the largest of them adds is 0.

    Where there is no test, `reason` says why.
    """
    rows = []
    for name, fit in fits.items():
        row: dict[str, object] = {"fit": name, "parameters": fit.layout.free_parameters}
        found = _containing(name, fits)
        if isinstance(found, str):
            rows.append(row | {"reason": found})
            continue
        larger, nested = found
        test = fits[larger].linearised.combined(nested.restrictions).test()
        reason = (
            f"'{name}' has no test: '{larger}' adds more parameters than the design has degrees of freedom, "
            "or some that have no standard error."
        )
        rows.append(row | test._asdict() | {"against": larger, "reason": reason if np.isnan(test.p) else ""})
    return pd.DataFrame(rows, columns=["fit", "parameters", *WaldTest._fields, "against", "reason"])


def likelihood_tests(fits: Fits) -> pd.DataFrame:
    """AIC, and for each fit that is nested in others a likelihood-ratio test against the largest of them.

    Where there is no test, `reason` says why.
    """
    rows = []
    for name, fit in fits.items():
        own = _maximum(fit)
        row = {
            "fit": name,
            "log_likelihood": own.log_likelihood,
            "parameters": own.parameters,
            "aic": own.aic,
        }
        found = _containing(name, fits)
        if isinstance(found, str):
            rows.append(row | {"reason": found})
            continue
        larger, nested = found
        ratio = max(0.0, 2 * (_maximum(fits[larger]).log_likelihood - own.log_likelihood))
        test = {"chi_square": ratio, "df": nested.df, "p": chdtrc(nested.df, ratio)}
        rows.append(row | test | {"against": larger, "reason": ""})
    columns = ["fit", "log_likelihood", "parameters", "aic", "chi_square", "df", "p", "against", "reason"]
    return pd.DataFrame(rows, columns=columns)
